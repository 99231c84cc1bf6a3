//! What the controller knows of one flow: its rates, and how much more it wants.

use std::time::Duration;

use fairlag_common::gateway::internal::Route;
use fairlag_common::gateway::{Allowance, Class, Direction, Report, Traffic};
use fairlag_common::ip::{TCP, UDP, V4_MAPPED};
use fairlag_core::{Instant, Rate};

use crate::delay_tracker::DelayTracker;
use crate::share::{Device, Terms};
use crate::units::{millis, smooth, to_rate};

/// Stands in for the round trip of a flow that shows none.
const ASSUMED_RTT: Duration = millis(50);

/// A flow that wants more claims this much of what it has. What it claims and does not use is
/// lost to the others, and if it grows faster, the calendar keeps the link from overflowing.
const GROWTH: f64 = 1.4;

/// It also claims this many bytes for each round trip, so that it can start from nothing.
const LEAST_GROWTH: f64 = 1500.0;

/// A flow has certainly reported once it has moved this many times the bytes between two reports:
/// it may just have made one, and its packets come in bursts.
const REPORTED: f64 = 2.7;

/// A flow below this rate that its pace does not hold back needs no close attention.
const BUSY_RATE: f64 = 25e3;

/// The least memory of the rate that sizes shares.
const MIN_RATE_MEMORY: Duration = millis(60);
/// The memory of real-time load: several video frames.
const REAL_TIME_MEMORY: Duration = millis(150);
/// The memory of the rate that people read.
const DISPLAY_MEMORY: Duration = millis(700);

/// A flow that has not reported for this long has ended or paused, and its displayed rate fades
/// to nothing over the next second.
const DISPLAY_HOLD_SECONDS: f64 = 0.3;

/// A connection that has moved fewer bytes than a TLS handshake takes has not begun its transfer.
const HANDSHAKE_BYTES: u32 = 4000;
/// One that has not begun by this age is a spare, which a browser may never use.
const START_WITHIN: Duration = Duration::from_secs(1);

/// A flow counts as backlogged for so many round trips after its pace last held it back, since a
/// new pace takes one to show. The time between its reports and a few ticks come on top.
const BACKLOG_RTTS: f64 = 1.5;
const BACKLOG_MARGIN: Duration = millis(40);
/// The longest time between two reports that is waited for, in seconds.
const MAX_REPORT_GAP: f64 = 0.5;

/// A backlogged flow that reaches this part of its pace sends as soon as it may, and is trusted
/// to for so many round trips longer.
const FILLED: f64 = 0.7;
const FILLED_RTTS: u32 = 2;

/// A flow's next report is expected within this many seconds at most, since even a thin flow
/// makes one each 200 ms. It may be late by two ticks before the flow counts as slowing down.
const MAX_EXPECTED_SILENCE: f64 = 0.3;
const REPORT_LATENESS: f64 = 0.02;

/// A pace changes once a tick, so a flow with a shorter round trip grows no faster for it.
const MIN_GROWTH_RTT: Duration = millis(10);

/// Acknowledgements take such a part of their data's rate. A stream has less, and a call more.
const ACKNOWLEDGEMENTS: std::ops::Range<f64> = 0.002..0.2;

/// One direction of a flow.
#[derive(Clone, Debug, Default)]
pub(crate) struct Usage {
    /// Data, without bare acknowledgements.
    pub(crate) data: f64,
    pub(crate) acks: f64,
    displayed: f64,
    backlogged_until: Instant,
    fills_pace_until: Instant,
    /// What it would take in the next round trip if it could, as of the last update.
    pub(crate) demand: f64,
    /// The same, but slow to fall.
    pub(crate) claim: f64,
    /// The limits that the internet link and the shared medium set on the last tick.
    pub(crate) link_pace: f64,
    pub(crate) medium_pace: f64,
    /// Its part of its device's and its group's caps. `link_pace` is no higher.
    pub(crate) cap_pace: f64,
}

impl Usage {
    pub(crate) fn pace(&self) -> f64 {
        self.link_pace.min(self.medium_pace)
    }
}

/// A flow's rates, for people to read. Arrays are indexed by [`Direction`].
#[derive(Clone, Copy, Debug, Default)]
pub struct FlowRates {
    /// What it carries.
    pub rate: [Rate; 2],
    /// What it may carry, while it wants more.
    pub share: [Option<Rate>; 2],
}

#[derive(Debug)]
pub(crate) struct TrackedFlow {
    pub(crate) report: Report,
    pub(crate) route: Route,
    /// Whether it carries a tunnel whose inner flows have the shares.
    pub(crate) is_carrier: bool,
    pub(crate) usage: [Usage; 2],
    pub(crate) delay: DelayTracker,
    /// The class that a rule gives it.
    pub(crate) forced: Option<Class>,
    /// What its device and its group are due, by direction.
    pub(crate) terms: [Terms; 2],
    /// What the kernel's table holds for it.
    pub(crate) allowance: Allowance,
    /// The part of its average rates that still holds: 1 while it reports, and less in silence.
    pub(crate) activity: f64,
    /// Bytes after which it has certainly reported.
    reported_bytes: f64,
    first_seen: Instant,
}

impl TrackedFlow {
    pub(crate) fn new(report: &Report, behind_queue: bool) -> Self {
        let first_seen = Instant::from_nanos(report.time_ns);
        let unlimited = Usage {
            link_pace: f64::INFINITY,
            medium_pace: f64::INFINITY,
            cap_pace: f64::INFINITY,
            ..Usage::default()
        };
        Self {
            report: *report,
            route: Route::default(),
            is_carrier: false,
            usage: [unlimited.clone(), unlimited],
            delay: DelayTracker::new(first_seen, behind_queue),
            forced: None,
            terms: Default::default(),
            allowance: Allowance::default(),
            activity: 0.0,
            reported_bytes: 0.0,
            first_seen,
        }
    }

    pub(crate) fn seen(&self) -> Instant {
        Instant::from_nanos(self.report.time_ns)
    }

    pub(crate) fn age(&self, now: Instant) -> Duration {
        now - self.first_seen
    }

    /// Whether it is a new connection that has not used its first window yet.
    pub(crate) fn has_unused_first_flight(&self, now: Instant) -> bool {
        let Report {
            traffic,
            closed,
            local,
            ..
        } = self.report;
        let unused = traffic
            .iter()
            .all(|traffic| traffic.bytes < HANDSHAKE_BYTES);
        self.has_round_trip() && unused && closed == 0 && local == 0 && self.age(now) < START_WITHIN
    }

    pub(crate) fn has_round_trip(&self) -> bool {
        self.report.rtt[Direction::Up as usize].unloaded_us != 0
    }

    /// Whether the kernel has yet to learn what the rules say of it.
    pub(crate) fn has_stale_class(&self) -> bool {
        self.forced != Class::from_code(self.report.forced_class)
    }

    /// Whether its share, or that of others, may have to change from one tick to the next.
    pub(crate) fn is_busy(&self, now: Instant) -> bool {
        let busy = |direction| {
            self.is_backlogged(direction, now) || self.usage[direction as usize].demand > BUSY_RATE
        };
        self.is_elastic() && Direction::BOTH.into_iter().any(busy)
    }

    pub(crate) fn class(&self) -> Class {
        self.forced
            .or(Class::from_code(self.report.class))
            .unwrap_or(Class::Other)
    }

    pub(crate) fn is_local(&self) -> bool {
        self.report.local != 0
    }

    /// Whether its data in `direction` is acknowledged, but not so that round trips can be timed.
    pub(crate) fn is_opaque(&self, direction: Direction) -> bool {
        let [data, answers] =
            [direction, direction.reversed()].map(|it| self.usage[it as usize].data);
        self.class() == Class::BulkUdp && ACKNOWLEDGEMENTS.contains(&(answers / data))
    }

    pub(crate) fn is_upload(&self) -> bool {
        self.usage[Direction::Up as usize].data > self.usage[Direction::Down as usize].data
    }

    pub(crate) fn crosses_lan(&self) -> bool {
        self.route.own == 0
    }

    /// All that it carries, both ways.
    pub(crate) fn total_rate(&self) -> f64 {
        let rates = self.usage.iter().map(|usage| usage.data + usage.acks);
        rates.sum::<f64>() * self.activity
    }

    /// Whether a pace can slow it. Fragments without ports pass whatever happens.
    pub(crate) fn is_elastic(&self) -> bool {
        let key = &self.report.key;
        let has_ports = [TCP, UDP].map(u32::from).contains(&key.protocol);
        !(self.class().is_real_time()
            || (has_ports && key.client_port == 0 && key.server_port == 0))
    }

    pub(crate) fn device(&self) -> Device {
        let Report { mac, key, .. } = self.report;
        let by_address = mac == [0; 6] || key.client[..3] == [0, 0, V4_MAPPED];
        Device {
            mac,
            address: by_address.then_some(key.client),
        }
    }

    /// How long a change of pace takes to show.
    pub(crate) fn rtt(&self) -> Duration {
        match self.report.rtt.map(|rtt| u64::from(rtt.unloaded_us)) {
            [0, _] => ASSUMED_RTT,
            [server, client] => Duration::from_micros(server + client),
        }
    }

    /// Takes in the next report. A busy flow makes one for every `report_bytes`.
    pub(crate) fn update(&mut self, report: &Report, report_bytes: u32) {
        self.reported_bytes = REPORTED * f64::from(report_bytes);
        if report.entry != self.report.entry {
            self.allowance = Allowance::default();
        }
        let now = Instant::from_nanos(report.time_ns);
        let elapsed = now - self.seen();
        if elapsed.is_zero() {
            return;
        }
        let old = std::mem::replace(&mut self.report, *report);
        let rtt = self.rtt();
        let memory = if self.is_elastic() {
            rtt.max(MIN_RATE_MEMORY)
        } else {
            REAL_TIME_MEMORY
        };
        for direction in Direction::BOTH {
            let old = old.traffic[direction as usize];
            let new = report.traffic[direction as usize];
            // A total that went back belongs to a new entry in the kernel's table.
            let added = |total: fn(Traffic) -> u32| {
                f64::from((total(new).wrapping_sub(total(old)) as i32).max(0))
            };
            let rate = |total| added(total) / elapsed.as_secs_f64();
            let (bytes, acks) = (rate(|t| t.bytes), rate(|t| t.ack_bytes));
            let usage = &mut self.usage[direction as usize];
            smooth(&mut usage.data, (bytes - acks).max(0.0), elapsed, memory);
            smooth(&mut usage.acks, acks, elapsed, memory);
            smooth(&mut usage.displayed, bytes, elapsed, DISPLAY_MEMORY);
            if new.throttled != old.throttled {
                // A flow with a tiny share is heard from less often than once a round trip.
                let report_gap = (self.reported_bytes / usage.pace()).min(MAX_REPORT_GAP);
                let report_gap = Duration::from_secs_f64(report_gap);
                usage.backlogged_until =
                    now + rtt.mul_f64(BACKLOG_RTTS) + report_gap + BACKLOG_MARGIN;
                if usage.data > FILLED * usage.pace() {
                    usage.fills_pace_until = usage.backlogged_until + rtt * FILLED_RTTS;
                }
            }
        }
    }

    /// Brings its activity and its demands up to date. It reports after each few packets, so
    /// silence bounds its rate.
    pub(crate) fn update_demand(&mut self, now: Instant) {
        let rate: f64 = self.usage.iter().map(|usage| usage.data + usage.acks).sum();
        let expected = (self.reported_bytes / rate).min(MAX_EXPECTED_SILENCE) + REPORT_LATENESS;
        let silent = (now - self.seen()).as_secs_f64();
        self.activity = match self.report.closed {
            0 => (expected / silent).min(1.0),
            _ => 0.0,
        };
        for direction in Direction::BOTH {
            let mut demand = self.usage[direction as usize].data * self.activity;
            if self.is_backlogged(direction, now) {
                demand =
                    GROWTH * demand + LEAST_GROWTH / self.rtt().max(MIN_GROWTH_RTT).as_secs_f64();
            }
            self.usage[direction as usize].demand = demand;
        }
    }

    /// Raises its claims to its demands, or lets them fade to the part that is `kept`. Only what
    /// it has used for a while lingers, so a short transfer leaves nothing behind.
    pub(crate) fn renew_claims(&mut self, kept: [f64; 2]) {
        for (usage, kept) in self.usage.iter_mut().zip(kept) {
            let kept = if self.report.closed == 0 { kept } else { 0.0 };
            usage.claim = usage
                .demand
                .max((usage.claim * kept).min(usage.displayed * GROWTH));
        }
    }

    /// Whether its pace has held it back of late.
    pub(crate) fn is_backlogged(&self, direction: Direction, now: Instant) -> bool {
        now < self.usage[direction as usize].backlogged_until && self.report.closed == 0
    }

    /// Whether its sender has of late used all that it was allowed, as soon as it was allowed.
    pub(crate) fn fills_its_pace(&self, direction: Direction, now: Instant) -> bool {
        now < self.usage[direction as usize].fills_pace_until
    }

    pub(crate) fn rates(&self, now: Instant) -> FlowRates {
        let fade = 1.0 - ((now - self.seen()).as_secs_f64() - DISPLAY_HOLD_SECONDS).clamp(0.0, 1.0);
        let usage = |direction: Direction| &self.usage[direction as usize];
        FlowRates {
            rate: Direction::BOTH.map(|direction| to_rate(usage(direction).displayed * fade)),
            share: Direction::BOTH.map(|direction| {
                let pace = usage(direction).pace();
                (self.is_backlogged(direction, now) && pace.is_finite()).then(|| to_rate(pace))
            }),
        }
    }
}
