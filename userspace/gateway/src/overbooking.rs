//! Makes up for bookings whose data never comes.
//!
//! The last acknowledgements of a transfer book the link like any others. Among many short
//! transfers that is half of all bookings, and the link would idle while flows wait for it.

use std::time::Duration;

use crate::units::{millis, smooth};

/// Long enough to span several transfers, and short enough to forget a page that has loaded.
const MEMORY: Duration = Duration::from_secs(1);

/// Data comes a round trip after its booking, and after a wait of up to about this long.
const USUAL_WAIT: Duration = millis(40);

/// Follows the rate that is booked and not used.
#[derive(Debug, Default)]
pub(crate) struct Overbooking {
    unused: f64,
}

impl Overbooking {
    /// Takes the elastic bytes that were `booked` and `delivered` in the time `elapsed`.
    pub(crate) fn update(&mut self, elapsed: Duration, booked: f64, delivered: f64) {
        if !elapsed.is_zero() {
            let rate = (booked - delivered) / elapsed.as_secs_f64();
            smooth(&mut self.unused, rate, elapsed, MEMORY);
            self.unused = self.unused.max(0.0);
        }
    }

    /// What may be booked beyond the rate `spare`. Flows that have just started are ahead with
    /// their bookings by what is in flight, and that is not unused.
    pub(crate) fn extra(&self, spare: f64, round_trip: Duration) -> f64 {
        let in_flight = spare * (round_trip + USUAL_WAIT).as_secs_f64();
        (self.unused - in_flight / MEMORY.as_secs_f64())
            .min(spare)
            .max(0.0)
    }
}
