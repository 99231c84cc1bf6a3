//! Spaces out one player's events, so that no burst and no flood can bury a subscriber.

use std::time::Duration;

use fairlag_core::Instant;

/// The most events that a player publishes at once. A subscriber's backlog is noticed only after a
/// few hundred milliseconds, and these are half a second for one that reads 500 a second.
const BURST: u32 = 256;

/// The same in regions where a subscriber is already behind.
const LIMITED_BURST: u32 = 32;

/// How often a player is told that it is being slowed.
const NOTICE_INTERVAL: Duration = Duration::from_secs(1);

/// How many events a second a player may publish in a region.
#[derive(Clone, Copy)]
pub(crate) enum Allowance {
    /// No subscriber is behind, so this is the relay's `max_rate`.
    Full(u32),
    /// One rate covers all of a player's regions that have such a limit. Otherwise a flood would
    /// only need to be spread over several.
    Limited(u32),
}

/// Two instances of the generic cell rate algorithm, one for each kind of [`Allowance`].
#[derive(Default)]
pub(crate) struct PublishPace {
    paid_until: [Instant; 2],
    next_notice: Instant,
}

impl PublishPace {
    fn terms(&mut self, allowance: Allowance) -> (&mut Instant, Duration, u32) {
        let (index, rate, burst) = match allowance {
            Allowance::Full(rate) => (0, rate, BURST),
            Allowance::Limited(rate) => (1, rate, LIMITED_BURST),
        };
        let gap = Duration::from_secs(1) / rate.max(1);
        (&mut self.paid_until[index], gap, burst)
    }

    /// Whether the player may publish an event now.
    pub(crate) fn is_ready(&mut self, allowance: Allowance, now: Instant) -> bool {
        let (paid_until, gap, burst) = self.terms(allowance);
        *paid_until - now < gap * burst
    }

    pub(crate) fn charge(&mut self, allowance: Allowance, now: Instant) {
        let (paid_until, gap, _) = self.terms(allowance);
        *paid_until = now.max(*paid_until) + gap;
    }

    /// Whether it is time to tell the player again that it is being slowed.
    pub(crate) fn take_notice(&mut self, now: Instant) -> bool {
        let is_due = self.next_notice <= now;
        if is_due {
            self.next_notice = now + NOTICE_INTERVAL;
        }
        is_due
    }
}
