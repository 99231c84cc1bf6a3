//! Follows the names of a running proxy's matches: starts a match once its name resolves, and
//! moves one whose name has moved.

use std::collections::HashMap;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fairlag_core::Instant;
use fairlag_net::clock;
use fairlag_proxy::MatchReport;
use tracing::info;

use super::plan::MatchKey;
use super::pool::WorkerPool;
use super::problems::Problems;
use super::resolve::Answers;
use super::role::Role;
use super::settings::ProxySettings;
use crate::output::printable;

/// Two of these pass at most between a server's move and the match's, which is about the shortest
/// time to live of DNS records.
const LOOK_UP_INTERVAL: Duration = Duration::from_secs(10);

/// How often the main thread asks whether a look-up has ended.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct NameWatch<R: Role> {
    settings: ProxySettings<R>,
    problems: Problems,
    due: Instant,
    /// A resolver may take many seconds, in which signals must still be handled.
    look_up: Option<JoinHandle<Answers>>,
    /// Each match's report at the last look-up.
    reports: HashMap<MatchKey, MatchReport>,
}

impl<R: Role> NameWatch<R> {
    /// Watches the matches of `settings`, which have just been applied.
    pub(super) fn new(settings: ProxySettings<R>, problems: Problems) -> Self {
        problems.set(settings.unresolved.clone());
        Self {
            settings,
            problems,
            due: clock::now() + LOOK_UP_INTERVAL,
            look_up: None,
            reports: HashMap::new(),
        }
    }

    /// When [`Self::poll`] is due, unless every match has an address in place of a name.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.settings.named().next().map(|_| self.due)
    }

    pub(super) fn poll(&mut self, pool: &mut WorkerPool<R>) {
        let now = clock::now();
        if self.deadline().is_none_or(|due| now < due) {
            return;
        }
        self.due = now + POLL_INTERVAL;
        if let Some(finished) = self.look_up.take_if(|it| it.is_finished()) {
            self.due = now + LOOK_UP_INTERVAL;
            self.follow(&finished.join().unwrap_or_default(), pool);
        } else if self.look_up.is_none() {
            let names = Vec::from_iter(self.settings.named().map(|it| it.remote.clone()));
            let builder = thread::Builder::new().name("resolver".into());
            // If no thread can be started, the next poll tries again.
            self.look_up = builder.spawn(move || Answers::look_up(&names)).ok();
        }
    }

    fn follow(&mut self, answers: &Answers, pool: &mut WorkerPool<R>) {
        let running = pool.remotes();
        let before = std::mem::replace(&mut self.reports, pool.reports());
        let mut problems = Vec::new();
        for wanted in Vec::from_iter(self.settings.named().cloned()) {
            let current = running.get(&wanted.key).copied();
            let is_in_play = (self.reports.get(&wanted.key))
                .is_some_and(|report| is_in_play(report, before.get(&wanted.key)));
            let outcome = answers.choose(&wanted.remote, current).and_then(|address| {
                if Some(address) != current && !is_in_play {
                    pool.replace(wanted.plan(address, &mut self.settings.keys)?)?;
                    let name = printable(&wanted.remote.to_string());
                    info!("{} now leads to {name}, at {address}", wanted.key.listen);
                }
                Ok(())
            });
            problems.extend(outcome.err().map(|it| wanted.describe_failure(&it)));
        }
        self.problems.set(problems);
    }
}

/// Whether players are being served at the old address. Moving would end their game, and a name may
/// give another of its addresses at each look-up.
fn is_in_play(report: &MatchReport, before: Option<&MatchReport>) -> bool {
    let is_unanswered =
        before.is_some_and(|it| it.updates == report.updates && it.actions < report.actions);
    report.players > 0 && report.links > 0 && !is_unanswered
}
