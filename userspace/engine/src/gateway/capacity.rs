//! Estimates a link's capacity from the traffic that crosses it, with no probes of its own.
//!
//! While a queue stands the link is full, so what it delivers is its capacity. The estimator takes
//! that, drains the queue, rests, and then offers more until a queue forms again. A queue that
//! does not drain when the load is cut is not ours, and what was concluded from it is undone.

use std::fmt;
use std::time::Duration;

use fairlag_common::ip::Address;

use super::policy::Capacity;
use super::queue::Queue;
use super::{bytes_per_second, millis, smooth};
use crate::Instant;

/// The part of the capacity that is handed out. The rest drains what bursts leave behind.
pub(super) const UTILISATION: f64 = 0.96;

/// The guess before anything is known, in bytes per second. It stays ahead of the load.
const FIRST_GUESS: f64 = 2.5e6;

/// Less delay than this is the noise of time stamps, schedulers and bursts.
const MIN_THRESHOLD: Duration = millis(3);
/// False alarms raise the threshold, up to this.
const MAX_THRESHOLD: Duration = millis(30);
/// On a slow link, this many bytes in the queue are still just a burst.
const BURST_BYTES: f64 = 3000.0;

/// The longest rest between two probes of a link that keeps its capacity.
const MAX_REST: Duration = Duration::from_secs(3);

/// The growth per second of a probe on a steady link. It overshoots by a few milliseconds.
const CREEP: f64 = 0.04;

/// A steady load this long, with no queue in sight, may be a queue that was there from the start.
const PLATEAU: Duration = millis(800);
/// A load below this, in bytes per second, is not worth testing.
const MIN_PLATEAU: f64 = 60e3;

/// Why the estimate last moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// It is the rate that the user gave.
    Configured,
    /// The link has not been full yet.
    Guess,
    /// A queue formed at this rate.
    Queue,
    /// The link carried this rate without a queue.
    Carried,
    /// The delay stayed when the load was cut, so the estimate went back.
    LongerPath,
    /// Only one server saw the queue, so the estimate went back.
    DistantQueue,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Configured => "configured",
            Self::Guess => "not measured yet: the link has not been full",
            Self::Queue => "a queue formed at this rate",
            Self::Carried => "the link carried this rate without a queue",
            Self::LongerPath => "restored: the delay did not come from the load",
            Self::DistantQueue => "restored: only one server saw the queue",
        })
    }
}

/// What one tick shows of a link.
#[derive(Clone, Copy, Debug)]
pub(super) struct Observation {
    pub(super) delivered: f64,
    /// Load that no pace can slow.
    pub(super) real_time: f64,
    pub(super) queue: Option<Queue>,
    /// Whether an unloaded round trip has just fallen: a queue that nobody knew of is draining.
    pub(super) shortened: bool,
    /// Whether any flow wants more.
    pub(super) hungry: bool,
    /// How long a change of pace takes to show.
    pub(super) lag: Duration,
}

/// An estimate to go back to.
#[derive(Clone, Copy, Debug)]
struct Saved {
    capacity: f64,
    measured: bool,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// No queue. From `probe_at` on, hungry flows are offered more.
    Clear { probe_at: Instant, offer: f64 },
    /// A queue stands. It was `mark` long at `progress_at`, when it last grew or shrank.
    Draining {
        before: Saved,
        since: Instant,
        mark: Duration,
        progress_at: Instant,
    },
    /// The load is cut, to see whether the round trips fall.
    Testing { before: Saved, until: Instant },
}

#[derive(Debug)]
pub(super) struct Estimator {
    least: f64,
    most: f64,
    capacity: f64,
    measured: bool,
    phase: Phase,
    pub(super) reason: Reason,
    pub(super) moved: Instant,
    /// The delivered rate, averaged over a few round trips.
    delivered: f64,
    /// The capacity at the end of the last queue.
    settled: f64,
    /// By what part the capacity has been changing from one queue to the next.
    volatility: f64,
    rest: Duration,
    noise: Duration,
    /// The estimate from before a fall that a single server vouches for.
    provisional: Option<(Saved, Address)>,
    plateau: (Instant, f64),
    plateau_needed: Duration,
    /// Set when the flows should take today's delays for the unloaded ones.
    pub(super) rebase: bool,
}

impl Estimator {
    pub(super) fn new(bounds: Capacity, now: Instant) -> Self {
        let (least, most) = (
            bytes_per_second(bounds.least),
            bytes_per_second(bounds.most),
        );
        let capacity = FIRST_GUESS.clamp(least, most);
        Self {
            least,
            most,
            capacity,
            measured: least == most,
            phase: Phase::Clear {
                probe_at: now,
                offer: UTILISATION,
            },
            reason: if least == most {
                Reason::Configured
            } else {
                Reason::Guess
            },
            moved: now,
            delivered: 0.0,
            settled: capacity,
            volatility: 0.0,
            rest: Duration::ZERO,
            noise: Duration::ZERO,
            provisional: None,
            plateau: (now, 0.0),
            plateau_needed: PLATEAU,
            rebase: false,
        }
    }

    pub(super) fn capacity(&self) -> f64 {
        self.capacity
    }

    pub(super) fn is_fixed(&self) -> bool {
        self.least == self.most
    }

    /// Whether the capacity is more than a guess. A guess that has reached the bound is as good.
    pub(super) fn is_known(&self) -> bool {
        self.measured || self.capacity >= self.most
    }

    /// The delay from which on there is a queue.
    pub(super) fn threshold(&self) -> Duration {
        let burst = Duration::from_secs_f64(BURST_BYTES / self.capacity);
        MIN_THRESHOLD.max(burst).max(self.noise)
    }

    /// The server on whose word alone the estimate fell.
    pub(super) fn sole_witness(&self) -> Option<Address> {
        self.provisional.map(|(_, witness)| witness)
    }

    /// Undoes that fall, because other servers see no queue or have yet to be asked.
    pub(super) fn acquit(&mut self, now: Instant) {
        if let Some((before, _)) = self.provisional.take() {
            self.restore(before, Reason::DistantQueue, now);
        }
    }

    fn set(&mut self, capacity: f64, reason: Reason, now: Instant) {
        self.capacity = capacity.clamp(self.least, self.most);
        (self.reason, self.moved) = (reason, now);
    }

    fn restore(&mut self, saved: Saved, reason: Reason, now: Instant) {
        self.set(
            saved.capacity,
            if saved.measured {
                reason
            } else {
                Reason::Guess
            },
            now,
        );
        (self.measured, self.settled) = (saved.measured, self.capacity);
        self.phase = Phase::Clear {
            probe_at: now + self.rest,
            offer: UTILISATION,
        };
    }

    fn saved(&self) -> Saved {
        Saved {
            capacity: self.capacity,
            measured: self.measured,
        }
    }

    /// Gives the rate that may be handed out until the next tick.
    pub(super) fn update(&mut self, now: Instant, elapsed: Duration, seen: &Observation) -> f64 {
        if self.is_fixed() {
            return self.capacity * UTILISATION;
        }
        smooth(&mut self.delivered, seen.delivered, elapsed, millis(120));
        self.noise = self
            .noise
            .mul_f64((1.0 - elapsed.as_secs_f64() / 120.0).max(0.0));
        let queue = seen.queue.filter(|queue| queue.delay >= self.threshold());
        let offer = match (self.phase, queue) {
            (Phase::Clear { probe_at, offer }, None) => {
                self.probe(now, elapsed, seen, probe_at, offer)
            }
            (Phase::Testing { before, until }, None) => self.test(now, seen, before, until),
            (Phase::Draining { before, .. }, None) => self.settle(now, seen, before),
            (_, Some(queue)) => self.drain(now, seen, queue),
        };
        (self.capacity * offer).min(self.most * UTILISATION)
    }

    fn probe(
        &mut self,
        now: Instant,
        elapsed: Duration,
        seen: &Observation,
        probe_at: Instant,
        offer: f64,
    ) -> f64 {
        if !self.measured {
            return self.guess(now, seen);
        }
        // Real-time flows are never slowed, so they can show more capacity than was offered.
        let carried = self
            .delivered
            .min(offer * self.capacity)
            .max(seen.real_time);
        let mut rate = offer * self.capacity;
        if carried > self.capacity * 1.01 {
            self.set(carried, Reason::Carried, now);
            self.provisional
                .take_if(|(before, _)| carried > before.capacity * 0.85);
        }
        if !seen.hungry || self.delivered < rate * 0.7 {
            // The offer is not being taken, so it proves nothing.
            smooth(&mut rate, self.capacity * UTILISATION, elapsed, millis(300));
        } else if now >= probe_at {
            // The further the link has come past its old capacity, the bolder the next step,
            // up to what one round trip of blindness may cost.
            let beyond = (rate / self.settled - 1.02).max(0.0);
            let boldest = 0.1 / (seen.lag + millis(40)).as_secs_f64();
            let growth = (CREEP + 4.0 * self.volatility + 4.0 * beyond).min(boldest);
            rate *= 1.0 + growth * elapsed.as_secs_f64().min(0.05);
        }
        let offer = (rate.min(self.most) / self.capacity).max(UTILISATION);
        self.phase = Phase::Clear { probe_at, offer };
        offer
    }

    /// Stays ahead of the load until a queue shows, or until a steady load invites a test.
    fn guess(&mut self, now: Instant, seen: &Observation) -> f64 {
        let ahead = 2.0 * seen.delivered.min(self.delivered * 2.0);
        if ahead > self.capacity {
            self.set(ahead, Reason::Guess, now);
        }
        let (since, level) = self.plateau;
        let elastic = self.delivered - seen.real_time;
        if (self.delivered / level - 1.0).abs() > 0.15 || elastic < MIN_PLATEAU {
            self.plateau = (now, self.delivered);
        } else if now - since > self.plateau_needed && seen.queue.is_some() {
            let before = self.saved();
            self.phase = Phase::Testing {
                before,
                until: now + seen.lag * 2 + millis(200),
            };
            self.measured = true;
            self.set(self.delivered, Reason::Queue, now);
        }
        UTILISATION
    }

    fn test(&mut self, now: Instant, seen: &Observation, before: Saved, until: Instant) -> f64 {
        if seen.shortened {
            // The link was full, and is until the round trips stop falling.
            let until = now + seen.lag + millis(60);
            self.phase = Phase::Testing {
                before: self.saved(),
                until,
            };
        } else if now >= until {
            self.plateau_needed = (self.plateau_needed * 4).min(Duration::from_secs(60));
            self.plateau.0 = now;
            self.restore(before, Reason::Queue, now);
        }
        0.75
    }

    fn drain(&mut self, now: Instant, seen: &Observation, queue: Queue) -> f64 {
        let (before, since, mut mark, mut progress_at) = match self.phase {
            Phase::Draining {
                before,
                since,
                mark,
                progress_at,
            } => (before, since, mark, progress_at),
            Phase::Testing { before, .. } => (before, now, queue.delay, now),
            Phase::Clear { .. } => (self.saved(), now, queue.delay, now),
        };
        let margin = mark / 4 + millis(2);
        if queue.delay > mark + margin || queue.delay + margin < mark {
            (mark, progress_at) = (queue.delay, now);
        }
        if now - progress_at > (seen.lag + queue.delay) * 2 + millis(300) {
            if queue.delay < MAX_THRESHOLD {
                self.noise = (self.threshold() * 3 / 2).min(MAX_THRESHOLD);
            }
            self.rebase = true;
            self.restore(before, Reason::LongerPath, now);
            return UTILISATION;
        }
        self.phase = Phase::Draining {
            before,
            since,
            mark,
            progress_at,
        };

        // The slow average is the more exact, and the quick one follows a step.
        let delivered = self
            .delivered
            .clamp(seen.delivered * 0.9, seen.delivered * 1.1);
        // A sender that has slowed by itself, or paused, leaves a stale queue and a low rate.
        let busy = seen.hungry || queue.delay > self.threshold() * 3;
        if busy && delivered > self.least / 2.0 {
            self.measured = true;
            self.set(delivered, Reason::Queue, now);
        }
        match queue.sole_witness {
            Some(witness) if self.capacity < before.capacity * 0.8 => {
                self.provisional.get_or_insert((before, witness));
            }
            Some(_) => {}
            None => self.provisional = None,
        }
        let drain_time = (seen.lag * 2 + millis(80)).as_secs_f64();
        (UTILISATION - queue.delay.as_secs_f64() / drain_time).max(0.4)
    }

    /// The queue has gone.
    fn settle(&mut self, now: Instant, seen: &Observation, before: Saved) -> f64 {
        if !before.measured && self.measured {
            // The first queue may be the top of one that was there before the flows were seen.
            let until = now + seen.lag + millis(60);
            self.phase = Phase::Testing {
                before: self.saved(),
                until,
            };
            self.settled = self.capacity;
            return UTILISATION;
        }
        let change = (self.capacity / self.settled).ln().abs();
        self.volatility += ((change - 0.05).clamp(0.0, 0.5) - self.volatility) / 3.0;
        self.rest = if change < 0.07 {
            (self.rest * 2 + millis(200)).min(MAX_REST)
        } else {
            Duration::ZERO
        };
        self.settled = self.capacity;
        self.phase = Phase::Clear {
            probe_at: now + self.rest,
            offer: UTILISATION,
        };
        UTILISATION
    }
}
