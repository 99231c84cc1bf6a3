//! The life of one queue: what it shows of the capacity, and whether it drains when it should.

use std::time::Duration;

use fairlag_core::Instant;

use super::observation::Observation;
use super::tuning::MAX_PROBE_STEP;
use crate::reason::Reason;
use crate::units::millis;

/// A queue that has been seen has stood for at least this long: its samples span that time.
const LEAST_STANDING: Duration = millis(20);

/// The delivery is measured over the whole time that the queue has stood, up to this. A longer
/// span would average over changes of the link.
const LONGEST_SPAN: Duration = millis(500);

/// It is also measured over the last few ticks, which follow a sudden step in the capacity.
const RECENT_SPAN: Duration = millis(50);

/// A measurement whose error is this part of its rate, or less, replaces the old estimate. A
/// coarser one moves it only in proportion.
const TRUSTED_ERROR: f64 = 0.03;

/// A queue is noticed just after a burst has arrived, so the delivery reads high by about its
/// error divided by this.
const ERROR_PER_BIAS: f64 = 3.0;

/// A queue is shrinking once it is a fifth below its peak. Less is the jitter of its samples.
const SHRINKING_FRACTION: u32 = 5;

/// A queue has moved when it has grown or shrunk by a quarter, and by the error of two time stamps.
const MOVEMENT_FRACTION: u32 = 4;
const MOVEMENT_FLOOR: Duration = millis(2);

/// How long, beyond the lag, a queue may ignore a falling offer before it is taken for distance.
/// That is time for several more samples from a slow flow.
const PATIENCE: Duration = millis(150);

/// The first cut takes longer to show, since senders have yet to use up their unlimited windows.
const FIRST_PATIENCE: Duration = millis(500);

/// By then the estimate must have followed the offer down to this part. A full link would have
/// gone on delivering what it did.
const FOLLOWED_DOWN: f64 = 0.8;

/// Acknowledgements that overflow the link's queue can be counted at several times its capacity.
const FORCED_DOWN: f64 = 0.25;

/// Their count shows no capacity, so the estimate falls until the queue shrinks: each second by this
/// part for each second of delay, up to the maximum. Any faster overshoots before the samples come.
const FALL_PER_DELAY: f64 = 3.0;
const MAX_FALL_PER_SECOND: f64 = 0.25;

/// A queue is drained within two lags and this long. Any faster, and the link would run empty
/// before the samples showed it.
const DRAIN_LAGS: u32 = 2;
const DRAIN_TIME: Duration = millis(80);

/// While a queue does not move, the offer falls by this part of the capacity each second.
const CUT_PER_SECOND: f64 = 0.5;

/// An estimate to go back to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Checkpoint {
    pub(super) capacity: f64,
    pub(super) measured: bool,
    pub(super) reason: Reason,
}

/// The state of a link with no queue.
#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    /// From this time on, flows that want more are offered more.
    pub(super) starts: Instant,
    pub(super) offer: f64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Episode {
    /// The estimate before the queue formed.
    pub(super) before: Checkpoint,
    pub(super) since: Instant,
    /// The probe that the queue broke into.
    pub(super) interrupted: Probe,
    /// Whether it has stood until our cut could show. A stall of the link is over sooner, and a
    /// light load that meets one looks like the load of a slow link.
    pub(super) has_lasted: bool,
    has_cut: bool,
    /// The longest that the queue has been since it last began to grow, or stood still.
    peak: Duration,
    last_movement: Movement,
}

/// The last time that the queue grew or shrank.
#[derive(Clone, Copy, Debug)]
struct Movement {
    time: Instant,
    delay: Duration,
    capacity: f64,
}

impl Episode {
    pub(super) fn new(
        before: Checkpoint,
        interrupted: Probe,
        now: Instant,
        delay: Duration,
        capacity: f64,
    ) -> Self {
        Self {
            before,
            since: now,
            interrupted,
            has_lasted: false,
            has_cut: false,
            peak: delay,
            last_movement: Movement {
                time: now,
                delay,
                capacity,
            },
        }
    }

    /// Follows the queue's peak. Gives how long the queue has stood still, beyond the time that a
    /// cut needs to reach it and to show.
    pub(super) fn follow(&mut self, now: Instant, delay: Duration, lag: Duration) -> Duration {
        let stalled = (now - self.last_movement.time).saturating_sub(lag + delay);
        self.peak = match stalled.is_zero() {
            true => self.peak.max(delay),
            false => delay,
        };
        stalled
    }

    /// Whether the queue is on its way out. It may then have gone already, and left the link half
    /// idle, so what the link delivers is no longer all that it could.
    pub(super) fn is_shrinking(&self, delay: Duration) -> bool {
        delay * SHRINKING_FRACTION < self.peak * (SHRINKING_FRACTION - 1)
    }

    /// The capacity, by what the link has delivered while the queue stood.
    pub(super) fn measure(&self, now: Instant, seen: &Observation) -> f64 {
        let stood = now - self.since + LEAST_STANDING;
        let whole = seen.delivery.over(stood.min(LONGEST_SPAN));
        let recent = seen.delivery.over(stood.min(RECENT_SPAN));
        let prior = match self.before.measured {
            true => self.before.capacity,
            false => seen.delivery.over(LONGEST_SPAN).rate,
        };
        let weight = (TRUSTED_ERROR * whole.rate / whole.error).min(1.0);
        let bias = match seen.is_counted_by_acks {
            true => 0.0,
            false => whole.error / ERROR_PER_BIAS,
        };
        let blended = prior + (whole.rate - bias - prior) * weight;
        recent.clamp(whole.clamp(blended))
    }

    /// The part of a capacity that is kept after `elapsed`, where the delivery cannot be trusted.
    pub(super) fn kept(&self, delay: Duration, elapsed: Duration) -> f64 {
        let cut = (delay.as_secs_f64() * FALL_PER_DELAY).min(MAX_FALL_PER_SECOND);
        match self.is_shrinking(delay) {
            true => 1.0,
            false => 1.0 - cut * elapsed.min(MAX_PROBE_STEP).as_secs_f64(),
        }
    }

    /// Notes that load is being cut. A fall from a mere guess to `capacity` has followed no cut.
    pub(super) fn note_first_cut(&mut self, now: Instant, capacity: f64) {
        if !self.before.measured && !std::mem::replace(&mut self.has_cut, true) {
            (self.last_movement.time, self.last_movement.capacity) = (now, capacity);
        }
    }

    /// Notes it if the queue has grown or shrunk.
    pub(super) fn note_movement(&mut self, now: Instant, delay: Duration, capacity: f64) {
        let last = self.last_movement.delay;
        if delay.abs_diff(last) > last / MOVEMENT_FRACTION + MOVEMENT_FLOOR {
            self.last_movement = Movement {
                time: now,
                delay,
                capacity,
            };
        }
    }

    /// Whether the delivery, and so the `capacity`, has fallen with the offer. If the delay has
    /// [outlasted](Self::has_outlasted) that, it is a longer route and no queue of ours.
    pub(super) fn has_followed_down(&self, capacity: f64, is_forced: bool) -> bool {
        let part = if is_forced {
            FORCED_DOWN
        } else {
            FOLLOWED_DOWN
        };
        capacity < self.last_movement.capacity * part
    }

    /// Whether a queue would have moved by now.
    pub(super) fn has_outlasted(&self, stalled: Duration, lag: Duration) -> bool {
        stalled
            > lag
                + if self.has_cut {
                    FIRST_PATIENCE
                } else {
                    PATIENCE
                }
    }
}

/// What is left of `offer` while a queue of `delay` drains, which has `stalled` for so long.
pub(super) fn draining(offer: f64, delay: Duration, stalled: Duration, lag: Duration) -> f64 {
    let drain_time = lag * DRAIN_LAGS + DRAIN_TIME;
    offer - delay.as_secs_f64() / drain_time.as_secs_f64() - stalled.as_secs_f64() * CUT_PER_SECOND
}
