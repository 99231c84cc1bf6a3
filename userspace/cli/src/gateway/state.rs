//! The running gateway, and what it does in one turn: reports in, paces out, and held frames
//! back on time. Once it has started, no failure ends it.

use std::collections::BTreeSet;
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail};
use fairlag_common::gateway::internal::MAX_LINES;
use fairlag_common::gateway::{Grant, Settings, SettingsEntry};
use fairlag_core::Instant;
use fairlag_gateway::Controller;
use fairlag_net::clock;
use fairlag_net::gateway::internal::Uplinks;
use fairlag_net::gateway::{Datapath, GatewayError, PortState, Ports};
use tracing::{info, warn};

use super::faults::{Faults, Task};
use super::holds::Holds;
use super::housekeeping::Housekeeping;
use super::journal::Journal;
use super::port_log;
use super::rate_warnings::{self, RateWarnings};
use super::settings::{GatewayArgs, Options};
use super::snapshots::Snapshots;
use super::wan::{self, Wan};
use super::wifi::WifiMonitor;

/// The kernel announces a change to an interface in a burst of notices. Waiting this long lets one
/// sync handle them all.
const SETTLE: Duration = Duration::from_millis(50);

/// The wait before a failed sync of the interfaces is repeated. It is long because each attempt to
/// attach disturbs the interface.
const SYNC_RETRY: Duration = Duration::from_secs(3);

/// A woken controller lets a few reports gather before it ticks.
const WAKE_DELAY: Duration = Duration::from_millis(2);

/// Reports read in one turn, so that a flood cannot keep the loop from its other work.
const REPORT_BATCH: usize = 8192;

/// Long enough for a running program to end, and for a frame that was put back to pass its hook.
const QUIESCE: Duration = Duration::from_millis(5);

/// Everything that the run loop owns and the control socket reads.
pub(super) struct Gateway {
    pub(super) options: Options,
    pub(super) wan: Wan,
    pub(super) ports: Ports,
    pub(super) datapath: Datapath,
    pub(super) controller: Controller,
    pub(super) holds: Holds,
    pub(super) wifi: WifiMonitor,
    pub(super) housekeeping: Housekeeping,
    pub(super) journal: Journal,
    pub(super) faults: Faults,
    /// Grants that the kernel has yet to take.
    unsent: Vec<Grant>,
    rate_warnings: RateWarnings,
    next_tick: Instant,
    snapshots: Snapshots,
    /// Whether an urgent report brings the next tick forward.
    idle: bool,
    reports: Reports,
}

/// How the loop learns of reports between two ticks.
#[derive(Clone, Copy, PartialEq)]
enum Reports {
    /// Each report wakes the loop.
    Announced,
    /// The loop reads the reports at intervals.
    Polled { due: Instant, interval: Duration },
}

/// The events that should start the next turn.
pub(super) struct Wakeups {
    pub(super) deadline: Instant,
    pub(super) on_held: bool,
    pub(super) on_report: bool,
}

impl Gateway {
    pub(super) fn start(options: Options, verbose: bool) -> anyhow::Result<Self> {
        let datapath = Datapath::load(options.max_flows, verbose)?;
        let now = clock::now();
        let mut gateway = Self {
            wan: Wan::default(),
            ports: Ports::new()?,
            controller: Controller::new(options.policy.clone(), options.max_flows as usize, now),
            holds: Holds::default(),
            wifi: WifiMonitor::start(&options)?,
            housekeeping: Housekeeping::default(),
            journal: Journal::start(datapath.flows())?,
            faults: Faults::default(),
            unsent: Vec::new(),
            rate_warnings: RateWarnings::default(),
            next_tick: now,
            snapshots: Snapshots::default(),
            idle: false,
            reports: Reports::Announced,
            datapath,
            options,
        };
        gateway.adopt_device_options();
        (gateway.ports).record_offloads_in(gateway.options.daemon.runtime_directory())?;
        // Tick before attaching. Otherwise the first packets would find no lease, and would pass
        // with unlimited windows.
        gateway.tick(now)?;
        gateway.sync_ports()?;
        for (_, state) in gateway.ports.states() {
            if let PortState::Failed(reason) = state {
                bail!("{reason}");
            }
        }
        gateway.finish_sync(Ok(()), &[]);
        gateway.tick(clock::now())?;
        let directory = gateway.options.daemon.runtime_directory();
        let uplinks = Uplinks::new(&mut gateway.datapath, directory)?;
        gateway.wan.uplinks.start(uplinks, gateway.faults.clone())?;
        gateway
            .wan
            .log_changes(&gateway.ports, &gateway.options, now);
        let table = gateway.datapath.flows();
        let faults = gateway.faults.clone();
        (gateway.housekeeping).start(table, gateway.options.max_flows, faults)?;
        Ok(gateway)
    }

    fn adopt_device_options(&mut self) {
        let devices = &self.options.devices;
        devices.warn_of_unreadable_leases();
        self.controller.set_device_rules(devices.rules.clone());
    }

    /// Does what is due.
    pub(super) fn turn(&mut self) -> Wakeups {
        self.holds.collect(&mut self.datapath);
        let now = clock::now();
        self.holds.release(now, &mut self.datapath, &self.faults);
        let polled = match &mut self.reports {
            Reports::Announced => true,
            Reports::Polled { due, .. } if now < *due => false,
            Reports::Polled { due, interval } => {
                *due = now + *interval;
                true
            }
        };
        if polled || now >= self.next_tick {
            self.read_reports(now);
        }
        if now >= self.next_tick {
            let outcome = self.tick(clock::now());
            self.faults.check(Task::Pace, outcome);
            self.wan.log_changes(&self.ports, &self.options, now);
        }
        self.follow_host(now);
        self.wakeups()
    }

    fn wakeups(&self) -> Wakeups {
        let now = clock::now();
        let next_poll = match self.reports {
            Reports::Announced => None,
            Reports::Polled { due, .. } => Some(due),
        };
        let others = [
            self.holds.next_release(),
            self.snapshots.deadline(now),
            next_poll,
        ];
        let deadline = others.into_iter().flatten().fold(self.next_tick, Ord::min);
        Wakeups {
            deadline,
            on_held: deadline - now > self.holds.queue.gap(),
            on_report: next_poll.is_none(),
        }
    }

    fn read_reports(&mut self, now: Instant) {
        let mut urgent = false;
        for record in std::iter::from_fn(|| self.datapath.next_routed_report()).take(REPORT_BATCH) {
            urgent |= self
                .controller
                .on_routed_report(&record.report, record.route);
            self.journal.note_report(&record);
        }
        if urgent && std::mem::take(&mut self.idle) {
            self.next_tick = self.next_tick.min(now + WAKE_DELAY);
            self.reports = Reports::Polled {
                due: self.next_tick,
                interval: WAKE_DELAY,
            };
        }
    }

    /// While this fails the lease is not renewed, so the programs soon leave traffic alone.
    fn tick(&mut self, now: Instant) -> Result<(), GatewayError> {
        if let Some(rates) = self.wifi.take_rates() {
            self.controller.set_stations(&rates);
        }
        let totals = self.datapath.totals();
        self.housekeeping.lock().counters = totals.counters;
        let mut plan = self.controller.tick_lines(now, &totals);
        let mut further = wan::further_lines(&self.controller, &self.options);
        if self.holds.is_suspended(now) {
            plan.settings.hold_lease_ns = 0;
            further
                .iter_mut()
                .for_each(|it| it.settings.hold_lease_ns = 0);
        }
        self.next_tick = plan.next_tick;
        self.idle = plan.idle;
        self.reports = match plan.settings.wake {
            0 => Reports::Polled {
                due: now + plan.report_wait,
                interval: plan.report_wait,
            },
            _ => Reports::Announced,
        };
        self.rate_warnings.log_new(self.rates_too_high());
        self.journal.note_links(now, &self.controller);
        self.datapath.flush_log();
        self.queue_grants(plan.grants);
        let link = wan::link_layer(&self.controller, &self.options, 0);
        self.datapath.set_link_layer(link);
        self.datapath.apply(&self.unsent, plan.settings)?;
        self.unsent.clear();
        self.wan
            .schedule(&self.ports, &mut self.controller, &self.options);
        self.datapath.apply_further_lines(&further)
    }

    pub(super) fn rates_too_high(&self) -> Vec<(String, String)> {
        rate_warnings::current(&self.controller, self.ports.lines(), &self.options)
    }

    /// Keeps each flow's latest grant, for no more flows than the kernel's table has room for.
    fn queue_grants(&mut self, grants: Vec<Grant>) {
        let older = std::mem::replace(&mut self.unsent, grants);
        if !older.is_empty() {
            let renewed = BTreeSet::from_iter(self.unsent.iter().map(|grant| grant.key));
            let still_due = older.into_iter().filter(|it| !renewed.contains(&it.key));
            self.unsent.extend(still_due);
            self.unsent.truncate(self.options.max_flows as usize);
        }
    }

    /// Looks at the interfaces soon, if the kernel has told of a change.
    pub(super) fn note_changes(&mut self) {
        if self.ports.take_changes() {
            self.snapshots.plan(clock::now() + SETTLE);
        }
    }

    /// Starts a look at the interfaces and routes if one is due, and acts on one that is ready.
    fn follow_host(&mut self, now: Instant) {
        let Options {
            lan, hook, local, ..
        } = &self.options;
        let Some(snapshot) = self.snapshots.poll(now, || self.ports.request(lan, local)) else {
            return;
        };
        let before = self.ports.states().to_vec();
        let outcome =
            snapshot.and_then(|it| Ok(self.ports.sync_with(&mut self.datapath, it, *hook)?));
        self.finish_sync(outcome, &before);
    }

    /// Does both at once, for the start and for a reload.
    fn sync_ports(&mut self) -> anyhow::Result<()> {
        let Options {
            lan, hook, local, ..
        } = &self.options;
        self.snapshots.abandon();
        self.ports.use_internet_links(self.options.wan_names());
        Ok(self.ports.sync(&mut self.datapath, lan, *hook, local)?)
    }

    /// Logs what a sync has done, and plans another if it has left anything undone.
    fn finish_sync(&mut self, outcome: anyhow::Result<()>, before: &[(String, PortState)]) {
        port_log::log_changes(&self.ports, before);
        (self.wan).sync(
            &self.ports,
            &mut self.controller,
            &self.options,
            clock::now(),
        );
        let error = outcome.err().map(|error| format!("{error:#}"));
        let error = error.or_else(|| self.ports.shortfall().map(ToString::to_string));
        let mut complete = (self.faults.check(Task::Sync, error.map_or(Ok(()), Err))).is_some();
        let mut attached = Vec::new();
        for (name, state) in self.ports.states() {
            match state {
                PortState::Attached { .. } => attached.push(name.clone()),
                PortState::Failed(_) => complete = false,
                PortState::Covered(_) | PortState::Missing => {}
            }
        }
        self.housekeeping.note_sync(attached);
        if !complete {
            self.snapshots.plan(clock::now() + SYNC_RETRY);
        }
    }

    pub(super) fn reload(&mut self, args: &GatewayArgs) -> anyhow::Result<()> {
        let mut options = args.options().context("keeping the old config")?;
        // A new guess could go wrong while the WAN is down.
        if options.lan.is_empty() {
            options.lan = self.options.lan.clone();
        }
        if options.max_flows != self.options.max_flows {
            warn!("`max-flows` changes only with a restart");
        }
        // The old hook would have to go first, and the new one may fail.
        if options.hook != self.options.hook {
            warn!("`hook` changes only with a restart");
        }
        options.hook = self.options.hook;
        self.options.daemon.warn_of_change(&options.daemon);
        options.max_flows = self.options.max_flows;
        options.daemon = self.options.daemon.clone();
        self.controller
            .reconfigure(options.policy.clone(), clock::now());
        self.wifi.reconfigure(&options);
        self.options = options;
        self.adopt_device_options();
        let before = self.ports.states().to_vec();
        let outcome = self.sync_ports();
        self.finish_sync(outcome, &before);
        self.next_tick = Instant::ZERO;
        info!("reloaded the config");
        Ok(())
    }

    /// Ends the lease, gives every held frame back, and only then detaches.
    pub(super) fn stop(mut self) {
        let _ = self.datapath.apply(&[], Settings::default());
        let _ = (self.datapath).apply_further_lines(&[SettingsEntry::default(); MAX_LINES - 1]);
        // A program that read the old lease may hold one more frame.
        for _ in 0..2 {
            self.holds.flush(&mut self.datapath);
            thread::sleep(QUIESCE);
        }
        drop(self);
        info!("detached");
    }
}
