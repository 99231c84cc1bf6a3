//! A proxy's main thread: it starts the workers, answers for them, and follows the signals. It
//! never touches a datagram.

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Context;
use fairlag_core::internal::sooner;
use fairlag_net::signals::Signal;
use tracing::{info, warn};

use super::agones::{Fleet, SharedListing};
use super::names::NameWatch;
use super::plan::Remotes;
use super::pool::WorkerPool;
use super::problems::Problems;
use super::report::Status;
use super::role::Role;
use super::settings::ProxySettings;
use super::tcp::TcpStats;
use super::worker::Worker;
use crate::control::{self, Query};
use crate::daemon::{self, DaemonArgs};
use crate::output::printable;
use crate::udp::{Backend, WorkerHandle, cannot_listen, wait_for_input};

/// The arguments of either proxy.
#[derive(clap::Args)]
pub(crate) struct ProxyArgs<R: clap::Args> {
    #[command(flatten)]
    options: R,
    #[command(flatten)]
    daemon: DaemonArgs,
}

/// Runs a proxy until it is told to stop.
pub(crate) fn run<R: Role>(args: &ProxyArgs<R>) -> anyhow::Result<()> {
    args.daemon.start_logging();
    let config = args.daemon.config()?;
    let daemon_settings = args.daemon.settings(&config, R::NAME);
    let settings = ProxySettings::new(&args.options, config, &Remotes::new())?;
    if args.daemon.check {
        settings.workers()?;
        if let Some(problem) = settings.unresolved.first() {
            anyhow::bail!("{problem}");
        }
        settings.keys.warn_of_readable();
        return args.daemon.pass_check();
    }
    // A taken port is the clearest sign of a second daemon, so it is reported first.
    for plan in &settings.plans {
        UdpSocket::bind(plan.listen).map_err(|error| cannot_listen(plan.listen, &error))?;
    }
    let signals = daemon::take_signals()?;
    let listeners = daemon_settings.open()?;
    let (mut pool, backend) = WorkerPool::start(&settings)?;
    let selection = settings.agones.as_ref().map(|it| it.selection.clone());
    let fleet = (settings.agones.as_ref())
        .map(|it| Fleet::start(&it.selection, it.template.clone(), settings.keys.clone()));
    let mut fleet = fleet.transpose()?;
    let summary = backend.to_string();
    let problems = Problems::default();
    let inspector = Inspector {
        workers: Arc::clone(&pool.workers),
        backend,
        name_problems: problems.clone(),
        tcp: pool.tcp.stats.clone(),
        fleet: (fleet.as_ref()).map(|it| (Arc::clone(&it.shared), it.problems.clone())),
    };
    let service = listeners.serve(move |query| inspector.answer(query))?;
    settings.keys.warn_of_readable();
    info!(
        "{} is up: {}, on {}",
        R::NAME,
        pool.summary(),
        printable(&summary)
    );
    let mut names = NameWatch::new(settings, problems.clone());
    loop {
        let sources = [Some(signals.as_fd()), fleet.as_ref().map(Fleet::changes)];
        let deadline = sooner(names.deadline(), fleet.as_ref().and_then(Fleet::deadline));
        wait_for_input(sources, deadline);
        match signals.take() {
            Some(Signal::Stop) => {
                service.drain(&signals);
                return pool.stop();
            }
            Some(Signal::Reload) => {
                let settings = args.daemon.config().and_then(|config| {
                    daemon_settings.warn_of_change(&args.daemon.settings(&config, R::NAME));
                    ProxySettings::new(&args.options, config, &pool.remotes())
                });
                let outcome = settings.and_then(|settings| {
                    pool.reload(&settings)?;
                    if let (Some(fleet), Some(agones)) = (&mut fleet, &settings.agones) {
                        if selection.as_ref() != Some(&agones.selection) {
                            warn!(
                                "`agones` and `agones-selector` stay as they are until a restart"
                            );
                        }
                        fleet.reconfigure(agones.template.clone(), settings.keys.clone());
                    }
                    names = NameWatch::new(settings, problems.clone());
                    info!("reloaded: {}", pool.summary());
                    Ok(())
                });
                service.note_reload(outcome.context("nothing was reloaded"));
            }
            None => {
                names.poll(&mut pool);
                fleet.iter_mut().for_each(|fleet| fleet.poll(&mut pool));
            }
        }
    }
}

/// What the control socket's threads need to answer for the proxy.
struct Inspector<R: Role> {
    workers: Arc<[WorkerHandle<Worker<R>>]>,
    backend: Backend,
    name_problems: Problems,
    tcp: TcpStats,
    fleet: Option<(Arc<SharedListing>, Problems)>,
}

impl<R: Role> Inspector<R> {
    fn answer(&self, query: Query) -> anyhow::Result<String> {
        Ok(match query {
            Query::Status => serde_json::to_string(&self.status()?)?,
            Query::Players => {
                let rows = self.workers.iter().map(|it| it.call(|it| it.players()));
                let rows: Vec<_> = rows.collect::<anyhow::Result<_>>()?;
                serde_json::to_string(&rows.iter().flatten().collect::<Vec<_>>())?
            }
            _ => control::NO_ROWS.into(),
        })
    }

    fn status(&self) -> anyhow::Result<Status> {
        let paths = |worker: &WorkerHandle<Worker<R>>| {
            Ok((worker.call(|it| it.paths())?, worker.failures()))
        };
        let paths = self
            .workers
            .iter()
            .map(paths)
            .collect::<anyhow::Result<_>>();
        let mut problems = self.name_problems.list();
        problems.extend(self.fleet.iter().flat_map(|(_, problems)| problems.list()));
        problems.extend(self.tcp.problem());
        let backend = self.backend.with(paths?);
        let mut status = Status::new(R::NAME, backend, self.workers.len(), problems);
        status.tcp = self.tcp.counts();
        status.agones_listed = self.fleet.as_ref().map(|(it, _)| it.is_complete());
        for (number, worker) in self.workers.iter().enumerate() {
            status.add(worker.call(move |worker| worker.status(number))?);
        }
        Ok(status)
    }
}
