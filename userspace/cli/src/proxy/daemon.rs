//! A proxy's main thread: it starts the workers, answers for them, and follows the signals. It
//! never touches a datagram.

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Context;
use fairlag_net::signals::Signal;
use tracing::info;

use super::names::{NameWatch, Problems};
use super::plan::Remotes;
use super::pool::WorkerPool;
use super::report::Status;
use super::role::Role;
use super::settings::ProxySettings;
use super::worker::Worker;
use crate::control::{self, Query};
use crate::daemon::{self, DaemonArgs};
use crate::output::printable;
use crate::udp::{Backend, WorkerHandle, cannot_listen, wait_for_signal};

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
    let workers = Arc::clone(&pool.workers);
    let summary = backend.to_string();
    let problems = Problems::default();
    let listed = problems.clone();
    let service = listeners.serve(move |query| answer(&workers, &backend, &listed, query))?;
    settings.keys.warn_of_readable();
    info!(
        "{} is up: {}, on {}",
        R::NAME,
        pool.summary(),
        printable(&summary)
    );
    let mut names = NameWatch::new(settings, problems.clone());
    loop {
        wait_for_signal(signals.as_fd(), names.deadline());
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
                    names = NameWatch::new(settings, problems.clone());
                    info!("reloaded: {}", pool.summary());
                    Ok(())
                });
                service.note_reload(outcome.context("nothing was reloaded"));
            }
            None => names.poll(&mut pool),
        }
    }
}

fn answer<R: Role>(
    workers: &[WorkerHandle<Worker<R>>],
    backend: &Backend,
    problems: &Problems,
    query: Query,
) -> anyhow::Result<String> {
    Ok(match query {
        Query::Status => {
            let paths = |worker: &WorkerHandle<Worker<R>>| {
                Ok((worker.call(|it| it.paths())?, worker.failures()))
            };
            let backend = backend.with(workers.iter().map(paths).collect::<anyhow::Result<_>>()?);
            let mut status = Status::new(R::NAME, backend, workers.len(), problems.list());
            for (number, worker) in workers.iter().enumerate() {
                let (counters, matches) = worker.call(move |worker| worker.status(number))?;
                status.add(counters, matches);
            }
            serde_json::to_string(&status)?
        }
        Query::Players => {
            let rows = workers
                .iter()
                .map(|worker| worker.call(|worker| worker.players()));
            let rows: Vec<_> = rows.collect::<anyhow::Result<_>>()?;
            serde_json::to_string(&rows.iter().flatten().collect::<Vec<_>>())?
        }
        _ => control::NO_ROWS.into(),
    })
}
