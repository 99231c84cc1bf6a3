//! The controller: takes the flows' reports, and on each tick plans their paces.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlag_common::gateway::internal::{CARRIER, MAX_LINES, Route, Totals};
use fairlag_common::gateway::{
    Counter, Counters, Direction, FlowKey, Grant, Report, Settings, Tempo,
};
use fairlag_core::{Instant, Rate};
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use crate::allowance::{allowance, is_worth_sending, pace};
use crate::delay_tracker::DelayTracker;
use crate::device_rules::{DeviceRules, TermsTable, apply_caps};
use crate::flow::{FlowRates, TrackedFlow};
use crate::line::Line;
use crate::link::{Link, LinkStatus, Tick};
use crate::medium::{self, Airtime};
use crate::policy::{Capacity, Policy};
use crate::rules::{self, Mac};
use crate::units::{bytes_per_second, millis};

/// The tick while any flow is near its share. It is a small part of most round trips.
const BUSY_TICK: Duration = millis(10);
/// With many flows the tick stretches by this much for each, which bounds the controller's load.
const TICK_PER_FLOW: Duration = Duration::from_micros(100);
/// Beyond so many it stretches twice as fast, since no one flow then moves the others' shares.
const CROWD: usize = 300;
/// The tick otherwise. It only has to renew the leases.
const IDLE_TICK: Duration = millis(200);

/// Up to this many flows, each reports for every few packets, and may wake a sleeping controller.
const FEW_FLOWS: usize = 64;
/// A little under two full segments, which is what one acknowledgement answers.
const LEAST_REPORT_BYTES: u32 = 2_800;
/// With more, the busy ones together make about this many reports a second, and the daemon looks
/// for them on a timer. Their ring holds those of 25,000 flows for the longest wait.
const REPORT_RATE: f64 = 5_000.0;
const MAX_REPORT_WAIT: Duration = millis(50);

/// How long the kernel goes on alone, and how long it goes on handing frames to the daemon.
const LEASE: Duration = millis(800);
const HOLD_LEASE: Duration = millis(300);

/// A flow that has not reported for this long takes no part in ticks.
const DORMANT_AFTER: Duration = millis(1500);
/// Dormant flows whose unloaded delays are remembered, and for how long.
const MAX_DORMANT: usize = 2048;
const FORGET_AFTER: Duration = Duration::from_secs(60);

/// A new connection may start with what the link carries in this time, or with the usual ten
/// segments.
const FIRST_FLIGHT: Duration = millis(8);
const USUAL_FIRST_FLIGHT: f64 = 15_000.0;
/// So many connections may each start with that. Any more share it, since they may start at once.
const FULL_FIRST_FLIGHTS: f64 = 2.0;

/// What the daemon is to tell the kernel.
#[derive(Debug)]
pub struct Plan {
    /// The allowances that have changed.
    pub grants: Vec<Grant>,
    /// The new settings.
    pub settings: Settings,
    /// When to tick next.
    pub next_tick: Instant,
    /// Whether a report that [`Controller::on_report`] calls urgent brings that tick forward.
    pub idle: bool,
    /// How long reports may wait, unless `settings.wake` is set and they announce themselves.
    pub report_wait: Duration,
}

/// Shares each link's capacity among the flows that cross it.
#[derive(Debug)]
pub struct Controller {
    policy: Policy,
    terms: TermsTable,
    /// The internet lines. There is always a first, which has the policy's rates.
    lines: Vec<Line>,
    /// The LAN's shared medium, if it has one.
    medium: Option<Link>,
    airtime: Airtime,
    /// Its order does not depend on the hash, so runs in virtual time repeat.
    active: IndexMap<FlowKey, TrackedFlow, RandomState>,
    dormant: BTreeMap<FlowKey, TrackedFlow>,
    max_flows: usize,
    refused_reports: u64,
    counters: Counters,
    ticked: Instant,
    swept: Instant,
    report_bytes: u32,
}

impl Controller {
    /// A controller that follows up to `max_flows` active flows.
    pub fn new(policy: Policy, max_flows: usize, now: Instant) -> Self {
        Self {
            lines: vec![Line::new([policy.up, policy.down], now)],
            medium: policy.shared.map(|bounds| Link::new(bounds, now)),
            policy,
            terms: TermsTable::default(),
            airtime: Airtime::default(),
            active: IndexMap::default(),
            dormant: BTreeMap::new(),
            max_flows,
            refused_reports: 0,
            counters: Counters::default(),
            ticked: now,
            swept: now,
            report_bytes: LEAST_REPORT_BYTES,
        }
    }

    /// Takes on a new policy. Links whose bounds stay keep what they have learned.
    pub fn reconfigure(&mut self, policy: Policy, now: Instant) {
        if (policy.up, policy.down) != (self.policy.up, self.policy.down) {
            self.lines[0].set_bounds([policy.up, policy.down], now);
        }
        match (&mut self.medium, policy.shared) {
            (Some(medium), Some(bounds)) => medium.set_bounds(bounds, now),
            (medium, bounds) => *medium = bounds.map(|bounds| Link::new(bounds, now)),
        }
        self.policy = policy;
    }

    /// Gives a line its bounds, by direction. One that `is_another` link than before starts over.
    #[doc(hidden)]
    pub fn set_line(
        &mut self,
        index: usize,
        bounds: [Capacity; 2],
        is_another: bool,
        now: Instant,
    ) {
        let line = self.line_mut(index, now);
        if is_another {
            line.links = bounds.map(|bounds| Link::new(bounds, now));
        }
        line.set_bounds(bounds, now);
    }

    /// A line that nobody has described learns its rates.
    fn line_mut(&mut self, index: usize, now: Instant) -> &mut Line {
        let index = index % MAX_LINES;
        while self.lines.len() <= index {
            self.lines.push(Line::new(Default::default(), now));
        }
        &mut self.lines[index]
    }

    /// Takes on the caps, weights and guaranteed rates of devices and groups.
    pub fn set_device_rules(&mut self, rules: DeviceRules) {
        self.terms.rules = rules;
    }

    /// Takes the radio rates of the Wi-Fi stations, each indexed by direction.
    pub fn set_stations(&mut self, stations: &[(Mac, [Rate; 2])]) {
        self.airtime = Airtime::new(stations);
    }

    /// Takes a report, and tells whether it calls for a tick soon.
    pub fn on_report(&mut self, report: &Report) -> bool {
        self.on_routed_report(report, Route::default())
    }

    /// The same for a flow that takes any route.
    #[doc(hidden)]
    pub fn on_routed_report(&mut self, report: &Report, route: Route) -> bool {
        let now = Instant::from_nanos(report.time_ns);
        let queued = self
            .line_mut(route.line(), now)
            .links
            .iter()
            .any(Link::has_queue);
        let known = self.active.get_index_of(&report.key);
        let Some(index) = known.or_else(|| self.activate(report, queued)) else {
            self.refused_reports += 1;
            return false;
        };
        let flow = &mut self.active[index];
        let links = &mut self.lines[route.line()].links;
        let old = flow.report;
        if std::mem::replace(&mut flow.route, route).line != route.line {
            flow.delay = DelayTracker::new(now, queued);
        }
        flow.update(report, self.report_bytes);
        flow.update_demand(now);
        flow.forced = rules::class_of(&self.policy.rules, &report.key, report.mac, report.dscp);
        flow.terms = self.terms.terms(report);

        // Before any limit is known, a sender that lags cannot be told from one that is queued.
        let guessing = !links[Direction::Down as usize].estimator.is_known();
        let sends_at_once =
            flow.fills_its_pace(Direction::Down, now) || (guessing && flow.is_busy(now));
        let queues = links.each_ref().map(|link| link.queue.unwrap_or_default());
        let sample = flow.delay.sample(&old, report, sends_at_once, queues);
        if !flow.is_local() {
            let [uplink, downlink] = links;
            let (server, fell) = (report.key.server, sample.base_rtt_fell[0]);
            // The way down is timed by a time stamp, which comes with the first segment, and a
            // download's way up by an acknowledgement, which takes no time to send.
            let own = uplink.own_delay() * u32::from(flow.is_upload());
            let [up, down] = sample.link;
            uplink.add_sample(now, server, up.map(|it| it.saturating_sub(own)), fell);
            downlink.add_sample(now, server, down, fell);
            // A server with nothing to send may answer at any time.
            if let Some(mut bound) = sample.up_at_most
                && (bound.is_tight || sends_at_once || flow.is_upload())
            {
                bound.delay = bound.delay.saturating_sub(own);
                uplink.add_upper_bound(now, server, bound);
            }
        }
        if let Some(medium) = self.medium.as_mut().filter(|_| flow.crosses_lan()) {
            medium.add_sample(now, report.key.client, sample.lan, sample.base_rtt_fell[1]);
        }
        let charged = !flow.is_local() || self.medium.is_some();
        charged && (flow.is_busy(now) || flow.has_stale_class())
    }

    /// Starts to follow a flow, and gives its index, unless there are too many.
    fn activate(&mut self, report: &Report, line_has_queue: bool) -> Option<usize> {
        (self.active.len() < self.max_flows).then(|| {
            let queued = line_has_queue || self.medium.iter().any(Link::has_queue);
            let flow = self.dormant.remove(&report.key);
            let flow = flow.unwrap_or_else(|| TrackedFlow::new(report, queued));
            self.active.insert_full(report.key, flow).0
        })
    }

    /// Plans the paces until the next tick, given the kernel's `counters`.
    pub fn tick(&mut self, now: Instant, counters: &Counters) -> Plan {
        let mut totals = Totals {
            counters: *counters,
            ..Totals::default()
        };
        totals.lines[0].delivered =
            [Counter::DeliveredUp, Counter::DeliveredDown].map(|it| counters[it as usize]);
        self.tick_lines(now, &totals)
    }

    /// The same for all lines. The plan has the settings of the first.
    #[doc(hidden)]
    pub fn tick_lines(&mut self, now: Instant, totals: &Totals) -> Plan {
        let before = std::mem::replace(&mut self.counters, totals.counters);
        let added = |counter: Counter| {
            totals.counters[counter as usize].saturating_sub(before[counter as usize]) as f64
        };
        let elapsed = now - std::mem::replace(&mut self.ticked, now);
        let mut grants = self.retire(now);
        self.allot_lines(now, elapsed, totals);
        let tick = Tick {
            now,
            elapsed,
            delivered: added(Counter::DeliveredLan),
            booked: 0.0,
            unaccounted: 0.0,
        };
        let flows = self.active.values_mut().collect();
        medium::allot(self.medium.as_mut(), &self.airtime, tick, flows);

        let medium_pace = self
            .medium
            .as_ref()
            .map_or(f64::INFINITY, |medium| medium.default_pace);
        let default_pace =
            |line: &Line| (line.links.each_ref()).map(|link| link.default_pace.min(medium_pace));
        let mut busy = false;
        // The next connection to open is one of them.
        let mut starting = [1; MAX_LINES];
        for (&key, flow) in &mut self.active {
            let defaults = if flow.is_local() {
                [medium_pace; 2]
            } else {
                default_pace(&self.lines[flow.route.line()])
            };
            let allowance = allowance(flow, defaults);
            if is_worth_sending(allowance, flow, now) {
                flow.allowance = allowance;
                grants.push(Grant { key, allowance });
            }
            starting[flow.route.line()] += usize::from(flow.has_unused_first_flight(now));
            busy |= flow.is_busy(now) && (!flow.is_local() || self.medium.is_some());
        }

        let few = self.active.len() <= FEW_FLOWS;
        let mut delivered = added(Counter::DeliveredUp) + added(Counter::DeliveredDown);
        if self.medium.is_some() {
            delivered = added(Counter::DeliveredLan);
        }
        let spaced = delivered / elapsed.max(BUSY_TICK).as_secs_f64() / REPORT_RATE;
        self.report_bytes = LEAST_REPORT_BYTES.max(if few { 0 } else { spaced as u32 });
        let stretched =
            TICK_PER_FLOW * (self.active.len() + self.active.len().saturating_sub(CROWD)) as u32;
        let tick = if busy {
            stretched.clamp(BUSY_TICK, IDLE_TICK)
        } else {
            IDLE_TICK
        };
        let known = |link: &Link| link.estimator.is_known();
        let guessing =
            |link: &Link| u8::from(!known(link) && !self.medium.as_ref().is_some_and(known));
        for (line, starting) in self.lines.iter_mut().zip(starting) {
            line.settings = Settings {
                lease_ns: (now + LEASE).as_nanos(),
                hold_lease_ns: (now + HOLD_LEASE).as_nanos(),
                report_bytes: self.report_bytes,
                newcomers: 0,
                default_pace: default_pace(line).map(pace),
                first_flight: line.links.each_ref().map(|link| {
                    let alone = (link.bookable.min(medium_pace) * FIRST_FLIGHT.as_secs_f64())
                        .max(USUAL_FIRST_FLIGHT);
                    (alone / (starting as f64 / FULL_FIRST_FLIGHTS).max(1.0)) as u32
                }),
                tempo: (line.links.each_ref())
                    .map(|link| Tempo::new((link.bookable + link.overbooked) as u32)),
                local_pace: pace(medium_pace),
                overhead: self.policy.overhead,
                wake: (few && !busy).into(),
                mark: self.policy.mark.into(),
                guessing: guessing(&line.links[0]) | guessing(&line.links[1]) << 1,
            };
        }
        Plan {
            grants,
            settings: self.lines[0].settings,
            next_tick: now + tick,
            idle: !busy,
            report_wait: stretched.clamp(BUSY_TICK, MAX_REPORT_WAIT),
        }
    }

    /// Sets quiet flows aside, and gives the allowances that end with that.
    fn retire(&mut self, now: Instant) -> Vec<Grant> {
        let mut ended = Vec::new();
        if now - self.swept < IDLE_TICK {
            return ended;
        }
        self.swept = now;
        self.dormant
            .retain(|_, flow| now - flow.seen() < FORGET_AFTER);
        for (key, mut flow) in self
            .active
            .extract_if(.., |_, flow| now - flow.seen() > DORMANT_AFTER)
        {
            // The class outlasts the paces.
            let was_carrier = std::mem::take(&mut flow.is_carrier);
            flow.allowance.class &= !CARRIER;
            if std::mem::take(&mut flow.allowance.pace) != [0; 2] || was_carrier {
                let allowance = flow.allowance;
                ended.push(Grant { key, allowance });
            }
            if flow.has_round_trip() && flow.report.closed == 0 && self.dormant.len() < MAX_DORMANT
            {
                self.dormant.insert(key, flow);
            }
        }
        ended
    }

    fn allot_lines(&mut self, now: Instant, elapsed: Duration, totals: &Totals) {
        let kept = |line: &Line| line.links.each_ref().map(|link| link.claim_kept(elapsed));
        let kept = Vec::from_iter(self.lines.iter().map(kept));
        for flow in self.active.values_mut() {
            flow.update_demand(now);
            flow.renew_claims(kept[flow.route.line()]);
            if flow.is_local() || flow.is_carrier {
                (flow.usage.iter_mut()).for_each(|usage| usage.link_pace = f64::INFINITY);
            }
        }
        for direction in Direction::BOTH {
            apply_caps(self.active.values_mut(), direction);
        }
        for (index, line) in self.lines.iter_mut().enumerate() {
            let flows = self.active.values_mut();
            let flows = flows.filter(|it| !it.is_local() && it.route.line() == index);
            line.allot(now, elapsed, &totals.lines[index], flows.collect());
        }
    }

    /// The state of one direction of the internet link, or of the first if there are several.
    pub fn link(&self, direction: Direction) -> LinkStatus {
        self.lines[0].links[direction as usize].status()
    }

    /// The same for any line, by direction.
    #[doc(hidden)]
    pub fn line(&self, index: usize) -> Option<[LinkStatus; 2]> {
        Some(self.lines.get(index)?.links.each_ref().map(Link::status))
    }

    /// Each line's settings, as of the last tick.
    #[doc(hidden)]
    pub fn line_settings(&self) -> impl Iterator<Item = Settings> {
        self.lines.iter().map(|line| line.settings)
    }

    /// Says whether a scheduler of ours is at work on a line's uplink.
    #[doc(hidden)]
    pub fn set_scheduled(&mut self, index: usize, is_scheduled: bool) {
        if let Some(line) = self.lines.get_mut(index) {
            line.links[Direction::Up as usize].estimator.is_scheduled = is_scheduled;
        }
    }

    /// Whether a line's uplink is so idle that acknowledgements may go past its scheduler.
    #[doc(hidden)]
    pub fn is_uplink_idle(&self, index: usize) -> bool {
        let line = self.lines.get(index);
        line.is_some_and(|it| it.links[Direction::Up as usize].is_idle())
    }

    /// Whether a line's scheduler has so many acknowledgements that those it drops matter.
    #[doc(hidden)]
    pub fn needs_thinned(&self, index: usize) -> bool {
        let line = self.lines.get(index);
        line.is_some_and(|it| it.links[Direction::Up as usize].has_many_acks)
    }

    /// Gives the rate of the acknowledgements that this scheduler is dropping as needless.
    #[doc(hidden)]
    pub fn set_thinned(&mut self, index: usize, rate: Rate) {
        if let Some(line) = self.lines.get_mut(index) {
            line.links[Direction::Up as usize].thinned = bytes_per_second(rate);
        }
    }

    /// What [`Self::set_scheduled`] has said.
    #[doc(hidden)]
    pub fn is_scheduled(&self, index: usize) -> bool {
        let line = self.lines.get(index);
        line.is_some_and(|it| it.links[Direction::Up as usize].estimator.is_scheduled)
    }

    /// The rate for the scheduler on a line's uplink, if it is to have one.
    #[doc(hidden)]
    pub fn uplink_rate(&self, index: usize) -> Option<Rate> {
        self.lines.get(index)?.links[Direction::Up as usize].scheduler_rate()
    }

    /// The state of the shared medium, if there is one.
    pub fn shared(&self) -> Option<LinkStatus> {
        self.medium.as_ref().map(Link::status)
    }

    /// The rates of the active flows.
    pub fn rates(&self, now: Instant) -> BTreeMap<FlowKey, FlowRates> {
        self.active
            .iter()
            .map(|(key, flow)| (*key, flow.rates(now)))
            .collect()
    }

    /// How many flows are active.
    pub fn active_flows(&self) -> usize {
        self.active.len()
    }

    /// Reports that were ignored because too many flows were active.
    pub fn refused_reports(&self) -> u64 {
        self.refused_reports
    }
}
