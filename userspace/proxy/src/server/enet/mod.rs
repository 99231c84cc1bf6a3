//! Keeps ENet from taking a hold for congestion.
//!
//! Each end of an ENet connection discards a further sixteenth of its unreliable packets for each
//! round trip that exceeds the lowest mean of the last 5 s by twice the highest deviation. It takes
//! a sixteenth back only for one that is under that mean. So a hold that begins costs packets, and
//! one that grows slowly costs nearly all of them, for as long as it grows.
//!
//! No schedule of holds avoids that, but ENet measures by time stamps that it echoes. These are
//! adjusted here by the time of the hold, as a PTP transparent clock adjusts for its own delay.
//! [`datagram`] finds the stamps, and [`easing`] decides how much of a hold each end is shown.

mod datagram;
mod easing;
#[cfg(test)]
mod tests;

use std::time::Duration;

use fairlag_core::Instant;

use self::datagram::{Format, Sampler};
use self::easing::{Easing, HoldLevel};

/// One player's ENet connection.
pub(super) struct EnetSession {
    format: Format,
    level: HoldLevel,
    client: Easing,
    server: Easing,
}

impl EnetSession {
    /// The connection that `action` opens, if it is ENet's request to connect.
    pub(super) fn opened_by(action: &[u8], hold: Duration, now: Instant) -> Option<Self> {
        Some(Self {
            format: Format::of_connect(action)?,
            level: HoldLevel::new(hold, now),
            client: Easing::default(),
            server: Easing::default(),
        })
    }

    /// Adjusts an action that is leaving for the game, and says whether it changed. `round_trip` is
    /// that of the player's link.
    pub(super) fn adjust(
        &mut self,
        action: &mut [u8],
        hold: Duration,
        round_trip: Duration,
        now: Instant,
    ) -> bool {
        if self.level.record(hold, now) {
            self.client = Easing::START;
            self.server = Easing::START;
        }
        self.format.shift_stamps(action, |sampler| {
            let easing = match sampler {
                Sampler::Client => &mut self.client,
                Sampler::Server => &mut self.server,
            };
            easing.hidden_millis(hold, &self.level, round_trip, now)
        })
    }
}
