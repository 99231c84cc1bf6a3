//! Predicts the queue from the data that senders have been invited to send.
//!
//! A grant arrives one round trip later. When a share moves from a distant flow to a near one,
//! the near flow's data would land on top of what the distant one still has on its way. The
//! forecast sees that coming, and has the near flow wait its turn.

use std::time::Duration;

use super::millis;
use crate::Instant;

const SLOT: Duration = millis(5);

/// Grants that arrive later than this many slots from now count as arriving in the last.
const SLOTS: usize = 80;

/// Reports come in lumps, so this much predicted queue is no cause to slow anyone.
const TOLERANCE: Duration = millis(6);

/// The time in which a predicted queue is to be gone.
const DRAIN_TIME: Duration = millis(40);

/// No flow is slowed below this part of its share.
const LEAST_FACTOR: f64 = 0.2;

#[derive(Debug)]
pub(super) struct Forecast {
    /// The start of the first slot.
    origin: Instant,
    /// Bytes due in each slot.
    booked: [f64; SLOTS],
    /// Bytes that should be in the queue at the origin.
    backlog: f64,
    /// The queue at the end of each slot, in seconds.
    predicted: [f64; SLOTS],
}

fn slot(ahead: Duration) -> usize {
    ((ahead.as_micros() / SLOT.as_micros()) as usize).min(SLOTS - 1)
}

impl Forecast {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            origin: now,
            booked: [0.0; SLOTS],
            backlog: 0.0,
            predicted: [0.0; SLOTS],
        }
    }

    /// Notes `bytes` that arrive evenly in the time `span` that ends at `end`.
    pub(super) fn book(&mut self, end: Instant, span: Duration, bytes: f64) {
        let slots = slot(end - span.min(SLOT * 2) - self.origin)..=slot(end - self.origin);
        let each = bytes / slots.clone().count() as f64;
        self.booked[slots]
            .iter_mut()
            .for_each(|booked| *booked += each);
    }

    /// Moves on to `now`, on a link that serves `rate` to the flows that are booked. `flows` are
    /// their round trips and the rates at which they will go on being granted.
    pub(super) fn advance(
        &mut self,
        now: Instant,
        rate: f64,
        flows: impl Iterator<Item = (Duration, f64)>,
    ) {
        let served = rate * SLOT.as_secs_f64();
        // Reports are up to a tick late, so the slots just past stay open for them.
        let passed = slot(now - SLOT * 2 - self.origin);
        for booked in &self.booked[..passed] {
            self.backlog = (self.backlog + booked - served).max(0.0);
        }
        self.booked.copy_within(passed.., 0);
        self.booked[SLOTS - passed..].fill(0.0);
        self.origin += SLOT * passed as u32;
        if passed == SLOTS - 1 {
            *self = Self::new(now);
        }

        let mut joining = [0.0; SLOTS];
        for (rtt, rate) in flows {
            joining[slot(now + rtt - self.origin)] += rate * SLOT.as_secs_f64();
        }
        let (mut backlog, mut ongoing) = (self.backlog, 0.0);
        for ((predicted, booked), joining) in
            self.predicted.iter_mut().zip(self.booked).zip(joining)
        {
            ongoing += joining;
            backlog = (backlog + booked + ongoing - served).max(0.0);
            *predicted = backlog / rate;
        }
    }

    /// The part of its share that a flow with this round trip should take now.
    pub(super) fn factor(&self, now: Instant, rtt: Duration) -> f64 {
        let queue = self.predicted[slot(now + rtt + SLOT * 2 - self.origin)];
        (1.0 - (queue - TOLERANCE.as_secs_f64()) / DRAIN_TIME.as_secs_f64())
            .clamp(LEAST_FACTOR, 1.0)
    }
}
