//! Wakes a thread on time. A sleeping core takes tens of microseconds to wake, so the timer is set
//! early by the usual delay, and the thread spins for whatever time is left.

use std::time::Duration;

use fairlag_core::Instant;

/// The lead moves by this much at each wake-up, and so settles at the median delay.
const STEP: Duration = Duration::from_micros(2);

/// A longer delay means that the machine is busy, and spinning would only make it busier.
const MAX_LEAD: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(super) struct EarlyWakeup {
    lead: Duration,
}

impl EarlyWakeup {
    /// The time to set the timer to, for `deadline`. Work that is due on a half beat is routine and
    /// may be a little late, so it gets no lead.
    pub(super) fn time_for(&self, deadline: Instant) -> Instant {
        match deadline.last_half_beat() == deadline {
            true => deadline,
            false => deadline - self.lead,
        }
    }

    /// Learns from how late the thread woke after its timer.
    pub(super) fn record_delay(&mut self, late_by: Duration) {
        self.lead = match late_by > self.lead {
            true => MAX_LEAD.min(self.lead + STEP),
            false => self.lead.saturating_sub(STEP),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lead_follows_the_usual_delay_but_not_stalls_and_spares_beats() {
        let mut wakeup = EarlyWakeup::default();
        let beat = Instant::ZERO.next_beat();
        let deadline = beat + Duration::from_micros(500);
        for late_by in [40, 40, 9000].repeat(100) {
            wakeup.record_delay(Duration::from_micros(late_by));
        }
        assert!((38..=44).contains(&(deadline - wakeup.time_for(deadline)).as_micros()));
        (0..100).for_each(|_| wakeup.record_delay(Duration::from_secs(1)));
        assert_eq!(
            (wakeup.time_for(deadline), wakeup.time_for(beat)),
            (deadline - MAX_LEAD, beat)
        );
    }
}
