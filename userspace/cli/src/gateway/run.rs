//! The gateway's run loop: reports in, paces out, and held frames back on time.

use std::os::fd::AsFd;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::bail;
use fairlag_common::gateway::Settings;
use fairlag_engine::Instant;
use fairlag_engine::gateway::{Controller, HeldQueue};
use fairlag_net::gateway::{Datapath, PortState, Ports};
use fairlag_net::signals::{Signal, Signals};
use fairlag_net::{clock, wait};
use tracing::{debug, info, warn};

use super::settings::{GatewayArgs, Options};
use super::wifi::Radios;
use super::{flows, status, sweep};
use crate::control::{self, Query};
use crate::daemon;
use crate::output::printable;

/// Interfaces change in bursts of notices. One look after the burst serves them all.
const SETTLE: Duration = Duration::from_millis(50);

/// A woken controller lets a few reports gather before it ticks.
const WAKE_DELAY: Duration = Duration::from_millis(2);

/// Items taken from a ring in one turn, so that a flood cannot keep the loop from its other work.
const BATCH: usize = 8192;

/// Everything that the run loop owns and the control socket reads.
pub(super) struct Gateway {
    pub(super) options: Options,
    pub(super) ports: Ports,
    pub(super) datapath: Datapath,
    pub(super) controller: Controller,
    pub(super) held: HeldQueue,
    pub(super) radios: Radios,
    /// Entries in the kernel's table at the last sweep.
    pub(super) table_size: Arc<AtomicUsize>,
    pub(super) failed_releases: u64,
    next_tick: Instant,
    next_sync: Option<Instant>,
    /// Whether an urgent report brings the next tick forward.
    idle: bool,
    reports: Reports,
}

/// How the loop learns of reports between two ticks.
#[derive(Clone, Copy, PartialEq)]
enum Reports {
    /// They wake it.
    Announced,
    /// It looks at this time, and so long after that.
    Polled(Instant, Duration),
}

fn lock(gateway: &Mutex<Option<Gateway>>) -> MutexGuard<'_, Option<Gateway>> {
    gateway.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `fairlag gateway`.
pub(crate) fn run(args: &GatewayArgs) -> anyhow::Result<()> {
    args.daemon.start_logging();
    let options = args.options()?;
    if args.daemon.check {
        return args.daemon.pass_check();
    }
    let signals = daemon::take_signals()?;
    let endpoints = options.daemon.open()?;
    let shared = Arc::new(Mutex::new(Some(Gateway::start(
        options,
        args.daemon.verbose,
    )?)));
    let reader = Arc::clone(&shared);
    let outcome = endpoints
        .serve(move |query| answer(&reader, query))
        .and_then(|_service| serve(&shared, args, &signals));
    // The control threads keep the mutex alive, so the gateway is taken out of it to be dropped.
    if let Some(gateway) = lock(&shared).take() {
        gateway.stop();
    }
    outcome
}

fn serve(
    shared: &Mutex<Option<Gateway>>,
    args: &GatewayArgs,
    signals: &Signals,
) -> anyhow::Result<()> {
    let Some((held, reports, changes)) = lock(shared).as_ref().map(|gateway| {
        let Gateway {
            datapath, ports, ..
        } = gateway;
        let own = |fd: std::os::fd::BorrowedFd| fd.try_clone_to_owned();
        (
            own(datapath.held_fd()),
            own(datapath.reports_fd()),
            own(ports.as_fd()),
        )
    }) else {
        return Ok(());
    };
    let (held, reports, changes) = (held?, reports?, changes?);
    let (mut deadline, mut gap, mut announced) = (Instant::ZERO, Duration::ZERO, false);
    loop {
        let sources = [
            Some(signals.as_fd()),
            Some(changes.as_fd()),
            (deadline - clock::now() > gap).then(|| held.as_fd()),
            announced.then(|| reports.as_fd()),
        ];
        let [signalled, changed, ..] = wait::readable(sources, Some(deadline))?;
        let mut guard = lock(shared);
        let Some(gateway) = guard.as_mut() else {
            return Ok(());
        };
        match signalled.then(|| signals.take()).flatten() {
            Some(Signal::Stop) => return Ok(()),
            Some(Signal::Reload) => gateway.reload(args),
            None => {}
        }
        if changed && gateway.ports.take_changes() {
            gateway.next_sync.get_or_insert(clock::now() + SETTLE);
        }
        deadline = gateway.turn()?;
        gap = gateway.held.gap();
        announced = gateway.reports == Reports::Announced;
    }
}

fn answer(shared: &Mutex<Option<Gateway>>, query: Query) -> anyhow::Result<String> {
    let guard = lock(shared);
    let Some(gateway) = guard.as_ref() else {
        bail!("the gateway is stopping");
    };
    match query {
        Query::Status => Ok(serde_json::to_string(&status::collect(gateway))?),
        Query::Flows | Query::TopFlows => {
            let (table, rates) = (
                gateway.datapath.flows(),
                gateway.controller.rates(clock::now()),
            );
            // Reading the table takes long enough to matter to held frames.
            drop(guard);
            let mut rows = flows::collect(&table, &rates)?;
            if query == Query::TopFlows {
                flows::keep_top(&mut rows);
            }
            Ok(serde_json::to_string(&rows)?)
        }
        Query::Players => Ok(control::NO_ROWS.into()),
    }
}

impl Gateway {
    fn start(options: Options, verbose: bool) -> anyhow::Result<Self> {
        let datapath = Datapath::load(options.max_flows, verbose)?;
        let now = clock::now();
        let mut gateway = Self {
            ports: Ports::new()?,
            controller: Controller::new(options.policy.clone(), options.max_flows as usize, now),
            held: HeldQueue::default(),
            radios: Radios::watch(&options)?,
            table_size: sweep::start(datapath.flows(), options.max_flows)?,
            failed_releases: 0,
            next_tick: now,
            next_sync: None,
            idle: false,
            reports: Reports::Announced,
            datapath,
            options,
        };
        // The first packet must find a lease, or its window is out before any limit.
        gateway.tick(now)?;
        let Options {
            lan, hook, local, ..
        } = &gateway.options;
        gateway
            .ports
            .sync(&mut gateway.datapath, lan, *hook, local)?;
        for (_, state) in gateway.ports.states() {
            if let PortState::Failed(reason) = state {
                bail!("{reason}");
            }
        }
        gateway.log_ports(&[]);
        gateway.tick(clock::now())?;
        Ok(gateway)
    }

    /// Does what is due, and says when to come back.
    fn turn(&mut self) -> anyhow::Result<Instant> {
        for _ in 0..BATCH {
            let Some(frame) = self.datapath.next_held() else {
                break;
            };
            self.held.push(&frame);
        }
        let now = clock::now();
        self.release(now);
        let polled = match &mut self.reports {
            Reports::Announced => true,
            Reports::Polled(due, wait) => (now >= *due).then(|| *due = now + *wait).is_some(),
        };
        if polled || now >= self.next_tick {
            self.read_reports(now);
        }
        if now >= self.next_tick {
            self.tick(clock::now())?;
        }
        if self.next_sync.take_if(|due| now >= *due).is_some() {
            self.sync();
        }
        let next_poll = match self.reports {
            Reports::Announced => None,
            Reports::Polled(due, _) => Some(due),
        };
        Ok([self.held.next_release(), self.next_sync, next_poll]
            .into_iter()
            .flatten()
            .fold(self.next_tick, Ord::min))
    }

    fn read_reports(&mut self, now: Instant) {
        let mut urgent = false;
        for _ in 0..BATCH {
            let Some(report) = self.datapath.next_report() else {
                break;
            };
            urgent |= self.controller.on_report(&report);
        }
        if urgent && std::mem::take(&mut self.idle) {
            self.next_tick = self.next_tick.min(now + WAKE_DELAY);
            self.reports = Reports::Polled(self.next_tick, WAKE_DELAY);
        }
    }

    fn release(&mut self, until: Instant) {
        while let Some(frame) = self.held.pop(until) {
            if let Err(error) = self.datapath.release(&frame) {
                self.failed_releases += 1;
                debug!("{error}");
            }
        }
    }

    fn tick(&mut self, now: Instant) -> anyhow::Result<()> {
        if let Some(rates) = self.radios.take_rates() {
            self.controller.set_stations(&rates);
        }
        let plan = self.controller.tick(now, &self.datapath.counters());
        self.datapath.apply(&plan.grants, plan.settings)?;
        (self.next_tick, self.idle) = (plan.next_tick, plan.idle);
        self.reports = match plan.settings.wake {
            0 => Reports::Polled(now + plan.report_wait, plan.report_wait),
            _ => Reports::Announced,
        };
        self.datapath.flush_log();
        Ok(())
    }

    fn sync(&mut self) {
        let before = self.ports.states().to_vec();
        let Options {
            lan, hook, local, ..
        } = &self.options;
        if let Err(error) = self.ports.sync(&mut self.datapath, lan, *hook, local) {
            warn!("{error}");
        }
        self.log_ports(&before);
    }

    fn log_ports(&self, before: &[(String, PortState)]) {
        for (name, state) in self
            .ports
            .states()
            .iter()
            .filter(|port| !before.contains(port))
        {
            let line = printable(&format!("{name}: {}", status::describe(state)));
            match state {
                PortState::Missing => {
                    let available = printable(&self.ports.available().join(", "));
                    warn!("{line}; if that is a typo, give --lan one of: {available}");
                }
                PortState::Failed(_) => warn!("{line}"),
                _ => info!("{line}"),
            }
        }
    }

    fn reload(&mut self, args: &GatewayArgs) {
        let mut options = match args.options() {
            Ok(options) => options,
            Err(error) => {
                return warn!(
                    "keeping the old config: {}",
                    printable(&format!("{error:#}"))
                );
            }
        };
        if options.max_flows != self.options.max_flows {
            warn!("`max-flows` changes only with a restart");
        }
        // The old hook would have to go first, and the new one may fail.
        if options.hook != self.options.hook {
            warn!("`hook` changes only with a restart");
        }
        options.hook = self.options.hook;
        self.options.daemon.warn_of_change(&options.daemon);
        (options.max_flows, options.daemon) = (self.options.max_flows, self.options.daemon.clone());
        self.controller
            .reconfigure(options.policy.clone(), clock::now());
        self.radios.reconfigure(&options);
        self.options = options;
        self.sync();
        self.next_tick = Instant::ZERO;
        info!("reloaded the config");
    }

    /// Ends the lease, gives every held frame back, and only then detaches.
    fn stop(mut self) {
        let _ = self.datapath.apply(&[], Settings::default());
        // A program that read the old lease is still running, and a frame that was put back has
        // yet to pass the program that clears its mark.
        for _ in 0..2 {
            while let Some(frame) = self.datapath.next_held() {
                self.held.push(&frame);
            }
            self.release(Instant::from_nanos(u64::MAX));
            thread::sleep(Duration::from_millis(5));
        }
        drop(self);
        info!("detached");
    }
}
