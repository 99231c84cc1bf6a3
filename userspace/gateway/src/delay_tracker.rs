//! Turns one flow's round trips into samples of the queues on its way.
//!
//! The rise of the round trip is the sum of both queues. The server's TCP time stamps split it:
//! against our clock, they show how much longer the way down has become. They also clear a slow
//! sender, whose pauses lengthen the round trip but not the way down.

use std::time::Duration;

use fairlag_common::gateway::{Direction, Report, RttReport};
use fairlag_core::Instant;

/// Time stamps tick each millisecond, so a delay read from them can be that much off.
const STAMP_ERROR_US: i64 = 1_000;

/// An excess this small shows an empty queue, whatever else the sample includes.
const EMPTY_US: i64 = 2 * STAMP_ERROR_US;

/// A least delay that falls by more than this has shed a queue. Less is the luck of sampling.
const FALL_US: i64 = 3_000;

/// The tick of nearly every server's TCP time stamps.
const STAMP_TICK_US: i64 = 1_000;

/// No queue is longer than this, and no clock drifts by more than one part in so many. Stamps
/// that stray further come from a clock with another tick.
const MAX_QUEUE_US: i64 = 2_000_000;
const MAX_DRIFT_ONE_IN: i64 = 1_000;

/// A flow that starts behind a queue takes it for distance. It keeps quiet until the controller
/// has had time to drain it.
const SETTLING: Duration = Duration::from_secs(1);

/// A delay of this many times the longest pause that it can include is mostly a queue.
const TIGHT: u32 = 2;

/// A delay that is the queue's and perhaps more.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UpperBound {
    pub(crate) delay: Duration,
    /// Whether most of it is known to be the queue's.
    pub(crate) is_tight: bool,
}

/// Queueing delays that one report shows.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct QueueDelaySample {
    /// On the internet link, indexed by direction.
    pub(crate) link: [Option<Duration>; 2],
    /// The most that the queue upstream can be, where the far end may have delayed its answer.
    pub(crate) up_at_most: Option<UpperBound>,
    /// Between the gateway and the client.
    pub(crate) lan: Option<Duration>,
    /// Whether the way to the server, and to the client, has just proved shorter than was thought.
    pub(crate) base_rtt_fell: [bool; 2],
}

/// The least that a delay has been.
#[derive(Clone, Copy, Debug, Default)]
struct Baseline {
    least: Option<i64>,
    /// The least at the last time that a fall was reported.
    announced: i64,
    latest: i64,
}

impl Baseline {
    fn excess(&mut self, sample: i64) -> i64 {
        let least = self.least.map_or(sample, |least| least.min(sample));
        self.announced = self.announced.max(least);
        (self.least, self.latest) = (Some(least), sample);
        sample - least
    }

    /// Whether the least has fallen by more than noise since this last said so.
    fn has_fallen(&mut self) -> bool {
        let least = self.least.unwrap_or_default();
        let fallen = self.announced - least > FALL_US;
        if fallen {
            self.announced = least;
        }
        fallen
    }

    fn rebase(&mut self) {
        self.least = self.least.map(|_| self.latest);
    }
}

/// By how much a round trip exceeded the least.
#[derive(Clone, Copy)]
struct Excess {
    us: i64,
    /// Whether the far end answered at once, so that all of the excess is queueing.
    prompt: bool,
}

impl Excess {
    /// The excess as an upper bound for any one queue. By itself that says something only if it
    /// is small.
    fn as_bound(self) -> Option<i64> {
        (self.us < EMPTY_US).then_some(self.us)
    }

    /// The queue that is left once the `known` one is taken off.
    fn less(self, known: i64) -> Option<i64> {
        Some(self.us - known).filter(|&us| self.prompt || us < EMPTY_US)
    }
}

#[derive(Debug)]
pub(crate) struct DelayTracker {
    /// The round trips to the server and to the client.
    rtt: [Baseline; 2],
    downstream: Baseline,
    /// The last time stamp and its arrival, and how far both clocks have run since the first.
    stamp: Option<(u32, u32)>,
    ticks: i64,
    elapsed_us: i64,
    silent_until: Instant,
}

impl DelayTracker {
    pub(crate) fn new(first_seen: Instant, behind_queue: bool) -> Self {
        Self {
            rtt: Default::default(),
            downstream: Baseline::default(),
            stamp: None,
            ticks: 0,
            elapsed_us: 0,
            silent_until: if behind_queue {
                first_seen + SETTLING
            } else {
                first_seen
            },
        }
    }

    /// Takes the present delay to the server or the client for the unloaded one.
    pub(crate) fn rebase(&mut self, toward: Direction) {
        self.rtt[toward as usize].rebase();
        if toward == Direction::Up {
            self.downstream.rebase();
        }
    }

    /// The excess on the way down, if the server's clock ticks in milliseconds, as nearly all do.
    fn downstream(&mut self, report: &Report) -> Option<i64> {
        if report.stamp_seen_us == 0 {
            return None;
        }
        let (stamp, seen) = self.stamp.replace((report.stamp, report.stamp_seen_us))?;
        self.ticks += i64::from(report.stamp.wrapping_sub(stamp) as i32);
        self.elapsed_us += i64::from(report.stamp_seen_us.wrapping_sub(seen) as i32);
        let lag = self
            .elapsed_us
            .saturating_sub(self.ticks.saturating_mul(STAMP_TICK_US));
        if lag.abs() > MAX_QUEUE_US + self.elapsed_us / MAX_DRIFT_ONE_IN {
            return None;
        }
        self.downstream.least.get_or_insert(0);
        Some(self.downstream.excess(lag))
    }

    /// The excess in a new sample of the round trip, if there is one.
    fn round_trip(&mut self, toward: Direction, old: &Report, new: &Report) -> Option<Excess> {
        let RttReport {
            samples,
            latest_us,
            unloaded_us,
            prompt,
            ..
        } = new.rtt[toward as usize];
        let was = old.rtt[toward as usize];
        let baseline = &mut self.rtt[toward as usize];
        if unloaded_us != 0 && (baseline.least.is_none() || unloaded_us < was.unloaded_us) {
            baseline.excess(unloaded_us.into());
        }
        (samples != was.samples).then(|| Excess {
            us: baseline.excess(latest_us.into()),
            prompt: prompt != 0,
        })
    }

    /// Reads the report `new`. `sends_at_once` says that the server sends as soon as it is allowed to,
    /// and `queues` are the best estimates so far, by direction.
    pub(crate) fn sample(
        &mut self,
        old: &Report,
        new: &Report,
        sends_at_once: bool,
        queues: [Duration; 2],
    ) -> QueueDelaySample {
        let [up_queue, down_queue] = queues.map(|queue| queue.as_micros() as i64);
        let downstream = self.downstream(new);
        let fresh_stamp = new.stamp != old.stamp;
        let server = self.round_trip(Direction::Up, old, new);
        let client = self.round_trip(Direction::Down, old, new);
        let (up, down) = match (server, downstream) {
            (Some(whole), Some(mut down)) => {
                // A part cannot exceed the whole. This also takes out the drift of the clocks.
                if down > whole.us + STAMP_ERROR_US && fresh_stamp {
                    self.downstream.least = Some(self.downstream.latest - whole.us);
                    down = whole.us;
                }
                (whole.less(down), Some(down))
            }
            (None, Some(down)) => (None, fresh_stamp.then_some(down)),
            // Without time stamps, the excess is put down to the way that the data takes.
            (Some(whole), None) if whole.prompt => (whole.less(down_queue), whole.as_bound()),
            (Some(whole), None) if sends_at_once => (whole.as_bound(), Some(whole.us - up_queue)),
            (Some(whole), None) => (whole.as_bound(), whole.as_bound()),
            (None, None) => (None, None),
        };
        let unsure = server.filter(|_| up.is_none());
        let up_at_most = unsure.map(|whole| whole.us - down.unwrap_or(down_queue));
        // A server that stamps its data has not paused for longer than the flow went unreported.
        let unreported = Duration::from_nanos(new.time_ns.saturating_sub(old.time_ns));
        let is_tight = |most: &Duration| downstream.is_some() && *most > unreported * TIGHT;
        let lan = client.and_then(|excess| excess.less(0));
        let base_rtt_fell = self.rtt.each_mut().map(Baseline::has_fallen);
        let settled = Instant::from_nanos(new.time_ns) >= self.silent_until;
        let queue = |excess: Option<i64>| {
            excess
                .filter(|_| settled)
                .map(|us| Duration::from_micros(us.max(0) as u64))
        };
        QueueDelaySample {
            link: [queue(up), queue(down)],
            up_at_most: queue(up_at_most).map(|delay| UpperBound {
                delay,
                is_tight: is_tight(&delay),
            }),
            lan: queue(lan),
            base_rtt_fell,
        }
    }
}
