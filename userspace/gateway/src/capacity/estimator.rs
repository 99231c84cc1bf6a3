//! The estimator's phases, and what moves it from one to the next.

use std::time::Duration;

use fairlag_common::ip::Address;
use fairlag_core::Instant;

use super::episode::{self, Checkpoint, Episode, Probe};
use super::observation::Observation;
use super::saturation::level_rate;
use super::tuning::*;
use crate::policy::Capacity;
use crate::queue_estimator::Queue;
use crate::reason::Reason;
use crate::units::{bytes_per_second, smooth};

/// A large fall of the estimate, for a queue that only one server has seen.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UnconfirmedFall {
    before: Checkpoint,
    pub(crate) source: Address,
    pub(crate) since: Instant,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    /// There is no queue.
    Clear(Probe),
    /// A queue stands.
    Draining(Episode),
    /// The load is cut, to see whether the round trips fall.
    Testing { before: Checkpoint, until: Instant },
}

/// A load that has kept its level.
#[derive(Clone, Copy, Debug)]
struct Plateau {
    since: Instant,
    level: f64,
    /// How long it must last to be tested.
    needed: Duration,
}

#[derive(Debug)]
pub(crate) struct CapacityEstimator {
    /// The bounds that the user gave.
    least: f64,
    most: f64,
    capacity: f64,
    measured: bool,
    phase: Phase,
    pub(crate) reason: Reason,
    pub(crate) moved: Instant,
    /// The capacity at the end of the last queue.
    settled: f64,
    /// By what part the capacity has been changing from one queue to the next.
    volatility: f64,
    /// The pause between a queue and the next probe.
    rest: Duration,
    /// The delay that false alarms have shown to be no queue.
    noise: Duration,
    unconfirmed: Option<UnconfirmedFall>,
    /// Until this time, a probe needs flows that show their round trips.
    blind_rest: Instant,
    /// When a queue last stood.
    congested: Instant,
    plateau: Plateau,
    /// Whether a scheduler of ours evens out the bursts before they reach the link.
    pub(crate) is_scheduled: bool,
    /// Whether so much of the load is beyond any pace that only this scheduler can cut it.
    pub(crate) needs_scheduler: bool,
    /// How long its data's acknowledgements wait for other frames. The data then comes in one burst.
    pub(crate) ack_gap: Duration,
    /// Set when the flows should take their present delays for the unloaded ones.
    pub(crate) rebase: bool,
}

/// The offer at rest, with a probe to follow.
fn resting_until(starts: Instant) -> Probe {
    let offer = UTILISATION;
    Probe { starts, offer }
}

impl CapacityEstimator {
    pub(crate) fn new(bounds: Capacity, now: Instant) -> Self {
        let least = bytes_per_second(bounds.least);
        let most = bytes_per_second(bounds.most);
        let capacity = FIRST_GUESS.clamp(least, most);
        let is_fixed = least == most;
        Self {
            least,
            most,
            capacity,
            measured: is_fixed,
            phase: Phase::Clear(resting_until(now)),
            reason: match is_fixed {
                true => Reason::Configured,
                false => Reason::Guess,
            },
            moved: now,
            settled: capacity,
            volatility: 0.0,
            rest: Duration::ZERO,
            noise: Duration::ZERO,
            unconfirmed: None,
            blind_rest: Instant::ZERO,
            congested: Instant::ZERO,
            plateau: Plateau {
                since: now,
                level: 0.0,
                needed: PLATEAU,
            },
            is_scheduled: false,
            needs_scheduler: false,
            ack_gap: Duration::ZERO,
            rebase: false,
        }
    }

    pub(crate) fn capacity(&self) -> f64 {
        self.capacity
    }

    pub(crate) fn is_fixed(&self) -> bool {
        self.least == self.most
    }

    /// Whether the capacity is more than a guess. A guess that has reached the bound is as good.
    pub(crate) fn is_known(&self) -> bool {
        self.measured || self.capacity >= self.most
    }

    /// The known capacity, without a fall that is only a test, or may yet prove to be a stall.
    pub(crate) fn lasting_capacity(&self) -> Option<f64> {
        let lasting = match self.phase {
            Phase::Draining(episode) if self.may_be_stall(&episode) => episode.before,
            Phase::Testing { before, .. } => before,
            _ => self.checkpoint(),
        };
        (lasting.measured || lasting.capacity >= self.most).then_some(lasting.capacity)
    }

    /// The least part of that capacity at which a scheduler runs. Above it, it follows the offer.
    pub(crate) fn least_scheduled(&self) -> f64 {
        if self.needs_scheduler {
            LEAST_SCHEDULED
        } else {
            SCHEDULED
        }
    }

    fn may_be_stall(&self, episode: &Episode) -> bool {
        !episode.has_lasted && self.capacity < episode.before.capacity * LARGE_FALL
    }

    /// Whether the capacity is sure enough to drop video for.
    pub(crate) fn is_certain(&self, now: Instant) -> bool {
        self.capacity >= self.most
            || (self.unconfirmed.is_none() && now - self.congested < CERTAIN_FOR)
    }

    /// The delay from which on there is a queue.
    pub(crate) fn threshold(&self) -> Duration {
        let bytes = match (self.is_scheduled, self.needs_scheduler) {
            (false, _) => BURST_BYTES,
            (true, false) => SCHEDULED_BURST_BYTES,
            (true, true) => ACK_BURST_BYTES,
        };
        let burst = Duration::from_secs_f64(bytes / self.capacity);
        MIN_THRESHOLD.max(burst).max(self.noise).max(self.ack_gap)
    }

    pub(crate) fn unconfirmed_fall(&self) -> Option<UnconfirmedFall> {
        self.unconfirmed
    }

    /// Undoes that fall, because other servers see no queue or have yet to be tried.
    pub(crate) fn undo_unconfirmed_fall(&mut self, now: Instant) {
        match self.unconfirmed.take() {
            Some(fall) if fall.before.measured => {
                self.restore(fall.before, Reason::DistantQueue, now);
            }
            // With nothing better to go back to, look for more at once.
            Some(_) => {
                (self.volatility, self.blind_rest) = (MAX_VOLATILITY, now);
                self.phase = Phase::Clear(resting_until(now));
            }
            None => {}
        }
    }

    fn set(&mut self, capacity: f64, reason: Reason, now: Instant) {
        self.capacity = capacity.clamp(self.least, self.most);
        self.reason = reason;
        self.moved = now;
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            capacity: self.capacity,
            measured: self.measured,
            reason: self.reason,
        }
    }

    fn restore(&mut self, checkpoint: Checkpoint, reason: Reason, now: Instant) {
        self.measured = checkpoint.measured;
        let reason = if self.measured { reason } else { Reason::Guess };
        self.set(checkpoint.capacity, reason, now);
        self.settled = self.capacity;
        self.phase = Phase::Clear(resting_until(now + self.rest));
    }

    /// Gives the rate that may be handed out until the next tick.
    pub(crate) fn update(&mut self, now: Instant, elapsed: Duration, seen: &Observation) -> f64 {
        if self.is_fixed() {
            return self.capacity * self.fixed_offer(seen);
        }
        self.needs_scheduler = self.is_scheduled && seen.unpaced > self.capacity * MUCH_UNPACED;
        let faded = elapsed.as_secs_f64() / NOISE_MEMORY.as_secs_f64();
        self.noise = self.noise.mul_f64((1.0 - faded).max(0.0));
        let queue = seen.queue.filter(|queue| queue.delay >= self.threshold());
        self.note_saturation(now, seen);
        self.note_refutation(now, seen);
        let offer = match (self.phase, queue) {
            (Phase::Clear(_), None) if !self.measured => self.guess(now, seen),
            (Phase::Clear(_), None) if seen.base_rtt_fell && seen.backlogged => {
                self.keep_testing(now, seen)
            }
            (Phase::Clear(probe), None) => self.probe(now, elapsed, seen, probe),
            (Phase::Testing { before, until }, None) => self.test(now, seen, before, until),
            (Phase::Draining(episode), None) => self.settle(now, seen, &episode),
            (_, Some(queue)) => self.drain(now, elapsed, seen, queue),
        };
        // The margin is whole at rest, and gone by the time that a probe offers all the capacity.
        let resting = ((1.0 - offer) / (1.0 - UTILISATION)).clamp(0.0, 1.0);
        let most = if self.is_scheduled {
            0.0
        } else {
            SLOW_LINK_MARGIN
        };
        let margin = most.min(self.capacity * MAX_MARGIN) * resting;
        (self.capacity * offer - margin).min(self.most * UTILISATION)
    }

    /// A link that delivers all that it can has a queue, which the usual offer drains too slowly.
    fn fixed_offer(&self, seen: &Observation) -> f64 {
        let span = FULL_SPAN_BURSTS * BURST_BYTES / self.capacity;
        let span = Duration::from_secs_f64(span.clamp(MIN_FULL_SPAN, MAX_FULL_SPAN));
        let most = self.capacity * if self.is_scheduled { SCHEDULED } else { 1.0 };
        let is_full = seen.delivery.over(span).rate > most * FULL;
        if is_full { TEST_OFFER } else { UTILISATION }
    }

    /// Gives up an estimate that elastic flows have plainly exceeded, as one from an outage is.
    fn note_refutation(&mut self, now: Instant, seen: &Observation) {
        let span = seen.lag + PROBE_SPAN;
        let carried = seen.delivery.over(span).at_least() - seen.real_time;
        let is_clear =
            seen.queue.is_some_and(|it| it.delay < MIN_THRESHOLD) && now - self.congested > span;
        if self.measured && is_clear && carried > self.capacity * REFUTED {
            self.set(carried, Reason::Guess, now);
            (self.measured, self.unconfirmed) = (false, None);
            self.phase = Phase::Clear(resting_until(now));
        }
    }

    /// Takes a level rate for the capacity, where no flow could show a queue.
    fn note_saturation(&mut self, now: Instant, seen: &Observation) {
        let (Phase::Clear(probe), None, Some(source)) = (self.phase, seen.queue, seen.opaque)
        else {
            return;
        };
        let is_links = |rate: &f64| {
            let unslowed = *rate < self.capacity * probe.offer * UNDER_OFFER;
            !self.measured || (unslowed && *rate > self.capacity * NEAR_CAPACITY)
        };
        let Some(rate) = level_rate(seen.delivery, seen.lag).filter(is_links) else {
            return;
        };
        let before = self.checkpoint();
        let mut drain = BLIND_DRAIN;
        if !std::mem::replace(&mut self.measured, true) {
            drain = FIRST_BLIND_DRAIN;
            self.unconfirmed = Some(UnconfirmedFall {
                before,
                source,
                since: now,
            });
        }
        let crossed = if seen.is_counted_by_acks {
            CROSSED
        } else {
            1.0
        };
        self.set(rate * crossed, Reason::Saturated, now);
        (self.volatility, self.blind_rest) = (FIRST_VOLATILITY, now + BLIND_REST);
        self.phase = Phase::Testing {
            before: self.checkpoint(),
            until: now + seen.lag + drain,
        };
    }

    /// Offers more and more while there is no queue, and believes what the link then carries.
    fn probe(&mut self, now: Instant, elapsed: Duration, seen: &Observation, probe: Probe) -> f64 {
        let mut offered = probe.offer * self.capacity;
        let delivered = seen.delivery.over(seen.lag + PROBE_SPAN);
        // Real-time flows are never slowed, so they can show more capacity than was offered.
        let carried = delivered.at_least().min(offered.max(seen.real_time));
        if carried > self.capacity {
            self.set(carried, Reason::Carried, now);
            (self.unconfirmed).take_if(|fall| carried > fall.before.capacity * RECOVERED);
        }
        if !seen.backlogged || delivered.at_most() < offered * TAKEN {
            let at_rest = self.capacity * UTILISATION;
            smooth(&mut offered, at_rest, elapsed, UNTESTED_MEMORY);
        } else if now >= probe.starts && (seen.queue.is_some() || now >= self.blind_rest) {
            let step = elapsed.min(MAX_PROBE_STEP).as_secs_f64();
            let taken = offered.min(delivered.at_least() * OFFER_LEAD);
            offered *= 1.0 + self.growth_per_second(taken, self.blind_time(seen)) * step;
        }
        let offer = (offered.min(self.most) / self.capacity).max(UTILISATION);
        self.phase = Phase::Clear(Probe { offer, ..probe });
        offer
    }

    /// How long a probe runs on before the queue that it has made is noticed.
    fn blind_time(&self, seen: &Observation) -> Duration {
        let noisy = match seen.is_counted_by_acks {
            true => NOISY_BURSTS * seen.delivery.burst / self.capacity,
            false => 0.0,
        };
        seen.lag + DETECTION_TIME + Duration::from_secs_f64(noisy.min(MAX_NOISY_SECONDS))
    }

    fn growth_per_second(&self, taken: f64, blind: Duration) -> f64 {
        let excess = (taken / self.settled - ESTIMATE_ERROR).max(0.0);
        let wanted =
            BASE_GROWTH + GROWTH_PER_VOLATILITY * self.volatility + GROWTH_PER_EXCESS * excess;
        wanted.min(MAX_BLIND_GROWTH / blind.as_secs_f64())
    }

    /// Stays ahead of the load until a queue shows, or until a steady load invites a test.
    fn guess(&mut self, now: Instant, seen: &Observation) -> f64 {
        let ahead = GUESS_LEAD * seen.delivery.over(GUESS_SPAN).at_least();
        if ahead > self.capacity {
            self.set(ahead, Reason::Guess, now);
        }
        let delivered = seen.delivery.over(PLATEAU_SPAN).rate;
        let has_moved = (delivered / self.plateau.level - 1.0).abs() > PLATEAU_TOLERANCE;
        if has_moved || delivered - seen.real_time < MIN_PLATEAU {
            self.plateau.since = now;
            self.plateau.level = delivered;
        } else if now - self.plateau.since > self.plateau.needed && seen.queue.is_some() {
            self.phase = Phase::Testing {
                before: self.checkpoint(),
                until: now + seen.lag * TEST_LAGS + TEST_TIME,
            };
            self.measured = true;
            self.set(seen.delivery.over(PLATEAU).rate, Reason::Queue, now);
        }
        UTILISATION
    }

    /// Keeps the load cut. If no round trip has fallen by the end, there was no hidden queue.
    fn test(
        &mut self,
        now: Instant,
        seen: &Observation,
        before: Checkpoint,
        until: Instant,
    ) -> f64 {
        if seen.base_rtt_fell {
            return self.keep_testing(now, seen);
        }
        if now >= until {
            self.plateau.needed = (self.plateau.needed * PLATEAU_BACKOFF).min(MAX_PLATEAU);
            self.plateau.since = now;
            self.restore(before, self.reason, now);
        }
        TEST_OFFER
    }

    /// The link was full at the present estimate, and is until the round trips stop falling.
    fn keep_testing(&mut self, now: Instant, seen: &Observation) -> f64 {
        self.phase = Phase::Testing {
            before: self.checkpoint(),
            until: now + seen.lag + TEST_EXTENSION,
        };
        TEST_OFFER
    }

    /// A queue stands. Measures the capacity by it, and offers less until it has gone.
    fn drain(&mut self, now: Instant, elapsed: Duration, seen: &Observation, queue: Queue) -> f64 {
        let mut episode = self.episode(now, queue);
        let stalled = episode.follow(now, queue.delay, seen.lag);

        episode.has_lasted |= queue.fresh && now - episode.since > seen.lag.max(BLIP);
        let can_cut = seen.backlogged || self.needs_scheduler;
        if queue.fresh && (can_cut || queue.delay > self.threshold() * LONG_QUEUE_THRESHOLDS) {
            let mut capacity = episode.measure(now, seen);
            if episode.is_shrinking(queue.delay) {
                capacity = capacity.max(self.capacity);
            }
            // Unpaced load is counted before the link, with all that the queue gains or drops.
            if self.needs_scheduler {
                capacity = capacity.min(self.capacity * episode.kept(queue.delay, elapsed));
            }
            self.measured = true;
            self.set(capacity, Reason::Queue, now);
        }
        if can_cut {
            episode.note_first_cut(now, self.capacity);
        }
        self.note_sources(now, queue, episode.before);
        episode.note_movement(now, queue.delay, self.capacity);

        let has_followed = episode.has_followed_down(self.capacity, self.needs_scheduler)
            || self.capacity < self.least * AT_LOWER_BOUND;
        if has_followed && episode.has_outlasted(stalled, seen.lag) {
            self.accept_longer_path(now, queue, episode.before);
            return UTILISATION;
        }
        self.phase = Phase::Draining(episode);
        self.congested = now;
        episode::draining(UTILISATION, queue.delay, stalled, seen.lag).max(MIN_OFFER)
    }

    /// The episode that is under way, or a new one.
    fn episode(&self, now: Instant, queue: Queue) -> Episode {
        let (before, interrupted) = match self.phase {
            Phase::Draining(episode) => return episode,
            Phase::Testing { before, .. } => (before, resting_until(now)),
            Phase::Clear(probe) => (self.checkpoint(), probe),
        };
        Episode::new(before, interrupted, now, queue.delay, self.capacity)
    }

    /// A queue that a single server sees may be at that server's end. A second one confirms it.
    fn note_sources(&mut self, now: Instant, queue: Queue, before: Checkpoint) {
        let Some(source) = queue.sole_source else {
            self.unconfirmed = None;
            return;
        };
        let is_noted = self.unconfirmed.is_some_and(|fall| fall.source == source);
        if self.capacity < before.capacity * LARGE_FALL && !is_noted {
            self.unconfirmed = Some(UnconfirmedFall {
                before,
                source,
                since: now,
            });
        }
    }

    /// Takes the delay for distance or noise, and undoes what was concluded from it.
    fn accept_longer_path(&mut self, now: Instant, queue: Queue, before: Checkpoint) {
        if queue.delay < MAX_THRESHOLD {
            self.raise_noise(NOISE_PER_FALSE_ALARM);
        }
        self.rebase = true;
        self.unconfirmed = None;
        self.restore(before, Reason::LongerPath, now);
    }

    fn raise_noise(&mut self, factor: f64) {
        self.noise = self.threshold().mul_f64(factor).min(MAX_THRESHOLD);
    }

    /// The queue has gone. Plans the next probe by how far the capacity has changed.
    fn settle(&mut self, now: Instant, seen: &Observation, episode: &Episode) -> f64 {
        if self.may_be_stall(episode) {
            self.unconfirmed.take_if(|fall| fall.since >= episode.since);
            self.restore(episode.before, episode.before.reason, now);
            return UTILISATION;
        }
        let change = (self.capacity / self.settled).ln().abs();
        self.settled = self.capacity;
        if !episode.before.measured && self.measured {
            self.volatility = FIRST_VOLATILITY;
            // The first queue may be the top of one that was there before the flows were seen.
            return self.keep_testing(now, seen);
        }
        let probe = episode.interrupted;
        if now - episode.since < BLIP && change < NO_CHANGE && probe.offer < 1.0 {
            // It was too short to measure anything by, and no probe caused it: the path is noisy.
            self.raise_noise(NOISE_PER_BLIP);
            self.phase = Phase::Clear(probe);
            return probe.offer;
        }
        if probe.starts > now && change < NO_CHANGE && seen.backlogged {
            self.set(self.capacity * TRIM, Reason::Queue, now);
        }
        let real_change = (change - VOLATILITY_DEADBAND).clamp(0.0, MAX_VOLATILITY);
        self.volatility += (real_change - self.volatility) * VOLATILITY_GAIN;
        self.rest = match change < STEADY_CHANGE {
            true => (self.rest * 2 + REST_STEP).min(MAX_REST),
            false => Duration::ZERO,
        };
        self.phase = Phase::Clear(resting_until(now + self.rest));
        UTILISATION
    }
}
