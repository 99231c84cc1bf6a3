//! Combines the delay samples of many flows into one estimate of a link's queue.
//!
//! Every packet crosses the link, so its queue is no longer than the least that any flow sees. A
//! sample's *source* is the flow's far end. A source that sees a queue while another sees none is
//! behind a bottleneck of its own, and is ignored.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fairlag_common::ip::Address;
use fairlag_core::Instant;

use crate::delay_tracker::UpperBound;
use crate::units::millis;

/// The estimate is the least of the samples in this time, so that a burst is not a queue.
const WINDOW: Duration = millis(25);
/// On a slow link a burst lasts longer, so the window is at least this many thresholds long.
const WINDOW_THRESHOLDS: u32 = 8;
/// The estimate is also the least of this many, because one sample may be late for other reasons.
const MIN_SAMPLES: usize = 3;
/// Of samples this close together only the least is kept, which bounds their number.
const RESOLUTION: Duration = millis(1);
/// Older samples say nothing about now.
const STALE: Duration = millis(400);

/// Flows with the smallest windows send lone segments, whose answers may be delayed. The least of
/// this many such round trips in a row stands in for a sample. A few flows behind a long queue would
/// take too long over that, so a tight bound ends a row that has lasted for the window.
const BOUNDS_PER_SAMPLE: usize = 8;

/// Sources at different distances see a queue come and go at different times. One counts as
/// distant only if it has seen a queue for this long, and another saw none well within that time.
const DISTANT_AFTER: Duration = millis(400);
const OVERLAP: Duration = millis(150);
/// How long that other source's sample counts. A thin flow has the next by then.
const CLEAR_FOR: Duration = millis(1500);

/// Sources that are told apart. Further ones count, but cannot be found to be distant.
const MAX_SOURCES: usize = 1024;

#[derive(Debug, Default)]
struct Source {
    sampled: Instant,
    queued_since: Option<Instant>,
}

/// The upper bounds that have come since the last sample.
#[derive(Clone, Copy, Debug)]
struct UpperBounds {
    since: Instant,
    count: usize,
    least: (Duration, Address),
}

/// The estimate of the queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Queue {
    pub(crate) delay: Duration,
    /// Whether its samples are new enough to say that it stands now.
    pub(crate) fresh: bool,
    /// The only source, if there is just one.
    pub(crate) sole_source: Option<Address>,
}

#[derive(Debug, Default)]
pub(crate) struct QueueEstimator {
    sources: BTreeMap<Address, Source>,
    samples: VecDeque<(Instant, Duration)>,
    bounds: Option<UpperBounds>,
    /// When any source last saw no queue.
    clear: Instant,
    /// The last two distinct sources whose samples counted, latest first.
    latest: [Option<(Instant, Address)>; 2],
}

impl QueueEstimator {
    /// Takes the `delay` that a flow to `address` saw. From `threshold` on, that is a queue.
    pub(crate) fn add_sample(
        &mut self,
        now: Instant,
        address: Address,
        delay: Duration,
        threshold: Duration,
    ) {
        if self.sources.len() >= MAX_SOURCES && !self.sources.contains_key(&address) {
            return self.record(now, address, delay);
        }
        let source = self.sources.entry(address).or_default();
        if now - std::mem::replace(&mut source.sampled, now) > STALE {
            source.queued_since = None;
        }
        if delay < threshold {
            source.queued_since = None;
            self.clear = now;
        } else {
            source.queued_since.get_or_insert(now);
        }
        if !self.is_distant_queue(address, now) {
            self.record(now, address, delay);
        }
    }

    /// Takes a delay that is the queue's and perhaps more.
    pub(crate) fn add_upper_bound(
        &mut self,
        now: Instant,
        address: Address,
        bound: UpperBound,
        threshold: Duration,
    ) {
        let most = bound.delay;
        self.bounds.take_if(|it| now - it.since > STALE);
        let bounds = self.bounds.get_or_insert(UpperBounds {
            since: now,
            count: 0,
            least: (most, address),
        });
        bounds.count += 1;
        bounds.least = bounds.least.min((most, address));
        let is_due =
            bounds.count >= BOUNDS_PER_SAMPLE || (bound.is_tight && now - bounds.since > WINDOW);
        if let Some(bounds) = self.bounds.take_if(|_| is_due) {
            let (least, address) = bounds.least;
            self.add_sample(now, address, least, threshold);
        }
    }

    fn record(&mut self, now: Instant, address: Address, delay: Duration) {
        self.bounds = None;
        if self.latest[0].is_some_and(|(_, latest)| latest != address) {
            self.latest[1] = self.latest[0];
        }
        self.latest[0] = Some((now, address));
        match self.samples.back_mut() {
            Some((at, least)) if now - *at < RESOLUTION => *least = delay.min(*least),
            _ => self.samples.push_back((now, delay)),
        }
    }

    /// Whether `address` has been found to sit behind a bottleneck of its own.
    pub(crate) fn is_distant_queue(&self, address: Address, now: Instant) -> bool {
        let since = self.sources.get(&address).and_then(|it| it.queued_since);
        since.is_some_and(|since| now - since > DISTANT_AFTER && self.clear > since + OVERLAP)
            && now - self.clear < CLEAR_FOR
    }

    /// The queue now, if there are samples enough to tell.
    pub(crate) fn queue(&mut self, now: Instant, threshold: Duration) -> Option<Queue> {
        self.forget_old(now, WINDOW.max(threshold * WINDOW_THRESHOLDS));
        let delay = self.samples.iter().map(|&(_, delay)| delay).min()?;
        let &(newest, _) = self.samples.back()?;
        let sole_source = match self.latest {
            [_, Some((at, _))] if now - at < STALE => None,
            [latest, _] => latest.map(|(_, address)| address),
        };
        (self.samples.len() >= MIN_SAMPLES).then_some(Queue {
            delay,
            fresh: now - newest <= WINDOW,
            sole_source,
        })
    }

    /// Keeps the samples within `window`, and older ones while they are needed to make enough.
    fn forget_old(&mut self, now: Instant, window: Duration) {
        while let Some(&(at, _)) = self.samples.front() {
            let is_needed = self.samples.len() <= MIN_SAMPLES;
            if now - at <= if is_needed { STALE } else { window } {
                break;
            }
            self.samples.pop_front();
        }
        if self.sources.len() > MAX_SOURCES / 2 {
            self.sources.retain(|_, it| now - it.sampled < CLEAR_FOR);
        }
    }

    /// Forgets the queue, after the flows have taken it for distance.
    pub(crate) fn reset(&mut self) {
        *self = Self::default();
    }
}
