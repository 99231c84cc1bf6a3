//! `fairlag gateway`: starts the daemon, sleeps between its turns, and answers for it.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use anyhow::bail;
use fairlag_core::Instant;
use fairlag_net::signals::{Signal, Signals};
use fairlag_net::{clock, wait};

use super::directory::Directory;
use super::faults::Task;
use super::settings::GatewayArgs;
use super::state::{Gateway, Wakeups};
use super::{devices, flows, games, sides, status};
use crate::control::{self, Query};
use crate::daemon::{self, Service};

/// While waiting for events fails, the loop looks at everything this often.
const FALLBACK_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// The gateway, until it stops. The control socket's threads read it between two turns.
type Shared = Mutex<Option<Gateway>>;

fn lock(shared: &Shared) -> MutexGuard<'_, Option<Gateway>> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The descriptors that the loop sleeps on. They are duplicates, so that it can sleep without
/// holding the lock.
struct Sources {
    changes: OwnedFd,
    held: OwnedFd,
    reports: OwnedFd,
}

impl Sources {
    fn of(gateway: &Gateway) -> io::Result<Self> {
        Ok(Self {
            changes: gateway.ports.as_fd().try_clone_to_owned()?,
            held: gateway.datapath.held_fd().try_clone_to_owned()?,
            reports: gateway.datapath.reports_fd().try_clone_to_owned()?,
        })
    }
}

/// Runs the gateway until it is told to stop.
pub(crate) fn run(args: &GatewayArgs) -> anyhow::Result<()> {
    args.daemon.start_logging();
    let mut options = args.options()?;
    if args.daemon.check {
        return args.daemon.pass_check();
    }
    if options.lan.is_empty() {
        options.lan = sides::find_lan()?;
    }
    let signals = daemon::take_signals()?;
    let listeners = options.daemon.open()?;
    let gateway = Gateway::start(options, args.daemon.verbose)?;
    let sources = Sources::of(&gateway)?;
    let shared = Arc::new(Mutex::new(Some(gateway)));
    let reader = Arc::clone(&shared);
    let outcome = listeners
        .serve(move |query| answer(&reader, query))
        .map(|service| serve(&shared, &sources, &signals, &service, args));
    // The control threads keep the mutex alive, so the gateway is taken out of it to be dropped.
    if let Some(gateway) = lock(&shared).take() {
        gateway.stop();
    }
    outcome
}

fn serve(
    shared: &Shared,
    sources: &Sources,
    signals: &Signals,
    service: &Service,
    args: &GatewayArgs,
) {
    let mut wakeups = Wakeups {
        deadline: Instant::ZERO,
        on_held: false,
        on_report: false,
    };
    loop {
        let watched = [
            Some(signals.as_fd()),
            Some(sources.changes.as_fd()),
            wakeups.on_held.then(|| sources.held.as_fd()),
            wakeups.on_report.then(|| sources.reports.as_fd()),
        ];
        let woken = wait::readable(watched, Some(wakeups.deadline))
            .map_err(|error| format!("cannot wait for events: {error}"))
            .inspect_err(|_| thread::sleep(FALLBACK_POLL_INTERVAL));
        let mut guard = lock(shared);
        let Some(gateway) = guard.as_mut() else {
            return;
        };
        let woken = gateway.faults.check(Task::Wait, woken);
        let [signalled, changed, ..] = woken.unwrap_or([true; _]);
        match signalled.then(|| signals.take()).flatten() {
            Some(Signal::Stop) => return,
            Some(Signal::Reload) => service.note_reload(gateway.reload(args)),
            None => {}
        }
        if changed {
            gateway.note_changes();
        }
        wakeups = gateway.turn();
    }
}

fn answer(shared: &Shared, query: Query) -> anyhow::Result<String> {
    let guard = lock(shared);
    let Some(gateway) = guard.as_ref() else {
        bail!("the gateway is stopping");
    };
    match query {
        Query::Status => Ok(serde_json::to_string(&status::collect(gateway))?),
        Query::Flows | Query::TopFlows => {
            let table = gateway.datapath.flows();
            let rates = gateway.controller.rates(clock::now());
            // Reading the table takes long enough to matter to held frames.
            drop(guard);
            let mut rows = flows::collect(&table, &rates)?;
            if query == Query::TopFlows {
                flows::keep_top(&mut rows);
            }
            Ok(serde_json::to_string(&rows)?)
        }
        Query::Devices => {
            let table = gateway.datapath.flows();
            let rates = gateway.controller.rates(clock::now());
            let options = gateway.options.clone();
            drop(guard);
            let rows = devices::collect(&table, &rates, &Directory::read(options))?;
            Ok(serde_json::to_string(&rows)?)
        }
        Query::Games => {
            let (journal, options) = (gateway.journal.clone(), gateway.options.clone());
            drop(guard);
            let rows = games::collect(&journal.sessions(), &Directory::read(options));
            Ok(serde_json::to_string(&rows)?)
        }
        Query::Players | Query::History => Ok(control::NO_ROWS.into()),
    }
}
