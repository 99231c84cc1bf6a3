//! What a worker tells the other threads of its matches.

use fairlag_core::Event;
use fairlag_net::clock;
use fairlag_net::io::PathReport;
use fairlag_proxy::MatchReport;

use super::{Match, MatchId, Worker};
use crate::proxy::report::{MatchStatus, PlayerRow, WorkerStatus};
use crate::proxy::role::Role;

impl<R: Role> Worker<R> {
    pub(in crate::proxy) fn paths(&self) -> PathReport {
        self.ports.io.paths()
    }

    pub(in crate::proxy) fn report(&self, id: MatchId) -> MatchReport {
        R::report(&self.matches[id.0].proxy, clock::now())
    }

    /// The state of this worker, whose number is `worker`.
    pub(in crate::proxy) fn status(&self, worker: usize) -> WorkerStatus {
        let now = clock::now();
        let status = |served: &Match<R>| {
            let details = R::details(&served.proxy);
            let names = Event::ALL.iter().map(|event| event.name());
            let counts = names.zip(served.stats.counts).chain(details.counts);
            MatchStatus {
                name: served.stats.name.clone(),
                listen: self.listen_ports[served.listen_port].address,
                remote: served.remote,
                worker,
                report: R::report(&served.proxy, now),
                events: counts.map(|(name, count)| (name.into(), count)).collect(),
                game_fault: R::game_fault(&served.proxy, now),
                observed: details.observed,
            }
        };
        let matches = || self.matches.iter().map(|(_, served)| served);
        WorkerStatus {
            counters: self.ports.io.counters(),
            port_counts: self.port_counts,
            matches: matches().map(status).collect(),
            problems: matches().filter_map(|it| it.problem(now)).collect(),
        }
    }

    pub(in crate::proxy) fn players(&self) -> Vec<PlayerRow> {
        let rows = self.matches.iter().flat_map(|(_, served)| {
            let mut observed = R::observed_players(&served.proxy).into_iter();
            let reports = R::players(&served.proxy, clock::now()).into_iter();
            reports.map(move |report| PlayerRow {
                role: R::NAME.into(),
                name: served.stats.name.clone(),
                report,
                observed: observed.next(),
            })
        });
        rows.collect()
    }
}
