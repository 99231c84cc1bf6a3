//! The `deadline` policy: it works out when the client will have finished each waiting event, and
//! drops an obsolete one only where that makes no fewer events meet the threshold.
//!
//! An obsolete event that will be late anyway is dropped if one behind it will be late too, since
//! that costs nothing and makes room. One that would be in time is dropped only to save a later one
//! that cannot be dropped.
//!
//! A client that gets more than it can ever work off must lose events in any case. ILA's early drops
//! then do better, since they keep the queue short, so the policy gives way to `red` while that lasts.

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_client::MeshTime;
use fairlag_core::Instant;

use super::entry::QueuedEvent;
use super::obsolete::Obsolete;

/// How many events are read to see whether any will be late. If the last of them is in time, later
/// ones are looked at soon enough.
const LOOK_AHEAD: usize = 64;

/// The time between arrivals is averaged over about this many events, and over half as many at first.
/// That tells a load of 0.95 from one of 1.
const ARRIVAL_SPAN: u32 = 256;

/// An overload begins at a load of 1, and ends below this, so that noise does not end it.
const OVERLOAD_ENDS: f64 = 0.98;

/// Each gap between two departures has a weight of one in this many in the measured work.
const WORK_SPAN: u32 = 16;

/// Gives `sample` a weight of one in `span`. It runs for every delivery, and dividing a `Duration`
/// takes several divisions.
fn moving_mean(mean: Duration, sample: Duration, span: u32) -> Duration {
    let [mean, sample] = [mean, sample].map(|it| it.as_nanos() as u64);
    let sum = mean
        .saturating_mul((span - 1).into())
        .saturating_add(sample);
    Duration::from_nanos(sum / u64::from(span))
}

/// Measures how fast events come for a client, and how fast it takes them.
#[derive(Default)]
pub(super) struct LoadMeter {
    last_arrival: Option<Instant>,
    arrivals: u32,
    arrival_gap: Duration,
    /// When the last event left, if the next one was due by then.
    busy_since: Option<Instant>,
    /// The mean time between two events while they wait for the client.
    departure_gap: Duration,
    is_overloaded: bool,
}

impl LoadMeter {
    /// A pause counts as this long at most, so that it is soon forgotten once play goes on.
    const MAX_GAP: Duration = Duration::from_millis(250);

    pub(super) fn note_arrival(&mut self, now: Instant) {
        if let Some(last) = self.last_arrival.replace(now) {
            self.arrivals = (self.arrivals + 1).min(ARRIVAL_SPAN);
            let gap = (now - last).min(Self::MAX_GAP);
            self.arrival_gap = moving_mean(self.arrival_gap, gap, self.arrivals);
        }
    }

    pub(super) fn note_departure(&mut self, is_next_due: bool, now: Instant) {
        if let Some(since) = self.busy_since {
            self.departure_gap = moving_mean(self.departure_gap, now - since, WORK_SPAN);
        }
        self.busy_since = is_next_due.then_some(now);
    }

    /// The time that the client needs for an event: the `pace` that it asks for, if it does.
    pub(super) fn work(&self, pace: Duration) -> Duration {
        if pace.is_zero() {
            self.departure_gap
        } else {
            pace
        }
    }

    /// Finds out whether events come faster than a client with this `pace` can take them.
    pub(super) fn check_overload(&mut self, pace: Duration) -> bool {
        let limit = if self.is_overloaded {
            OVERLOAD_ENDS
        } else {
            1.0
        };
        self.is_overloaded = self.arrivals >= ARRIVAL_SPAN / 2
            && self.work(pace).as_secs_f64() > self.arrival_gap.as_secs_f64() * limit;
        self.is_overloaded
    }
}

/// When a client will be through with its events.
#[derive(Clone, Copy)]
pub(super) struct Forecast {
    /// When an event that leaves now will reach the client.
    pub(super) arrival: MeshTime,
    /// The time that the client needs for each.
    pub(super) work: Duration,
    pub(super) threshold: Duration,
}

impl Forecast {
    /// By how much an event will miss the threshold, if `ahead` others go before it.
    fn lateness(self, queued: &QueuedEvent, ahead: usize) -> Duration {
        let finished = self.arrival + self.work * (ahead as u32 + 1);
        finished - (queued.event.time() + self.threshold)
    }

    pub(super) fn foresees_lateness(self, queue: &VecDeque<QueuedEvent>) -> bool {
        let mut first = queue.iter().take(LOOK_AHEAD).enumerate();
        first.any(|(ahead, queued)| !self.lateness(queued, ahead).is_zero())
    }

    /// Chooses the events to drop among the `obsolete` ones of `queue`. Both are in queue order.
    pub(super) fn choose(
        self,
        queue: &VecDeque<QueuedEvent>,
        obsolete: Vec<Obsolete>,
    ) -> Vec<Obsolete> {
        let is_late = |ahead: &usize| !self.lateness(&queue[*ahead], *ahead).is_zero();
        let last_late = (0..queue.len()).rfind(is_late).unwrap_or(0);
        let useful = obsolete.into_iter().filter(|it| it.position < last_late);
        let mut obsolete = useful.peekable();
        let mut chosen = Vec::new();
        let mut in_time = VecDeque::new();
        for (position, queued) in queue.iter().enumerate() {
            let lateness = self.lateness(queued, position - chosen.len());
            match obsolete.next_if(|it| it.position == position) {
                Some(found) if lateness.is_zero() => in_time.push_back(found),
                Some(found) => chosen.push(found),
                None if !lateness.is_zero() && lateness <= self.work => {
                    chosen.extend(in_time.pop_front())
                }
                None => {}
            }
        }
        chosen.sort_unstable_by_key(|it| it.position);
        chosen
    }
}
