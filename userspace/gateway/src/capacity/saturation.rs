//! Finds the capacity from flows that hide their round trips, as QUIC and tunnels do.
//!
//! Such a sender speeds up until something stops it. If the gateway is not holding it back, and
//! what it delivers has yet stopped growing and does not waver, then the link is full.

use std::time::Duration;

use crate::delivery::DeliveryHistory;
use crate::units::millis;

/// The rate must be level over this many spans. Within one round trip even slow start is.
const SPANS: u32 = 3;

/// A span covers a round trip, and so many bytes that a burst more or less matters little. All the
/// spans must fit into the memory of the delivery.
const SPAN_BYTES: f64 = 150e3;
const SHORTEST_SPAN: Duration = millis(40);
const LONGEST_SPAN: Duration = millis(320);

/// The most by which level rates differ from their mean, as a part of it.
const TOLERANCE: f64 = 0.025;

/// No flow would show an estimate to be too high, so this part of the level rate is taken.
const TRUSTED: f64 = 0.985;

/// Under half a Mbit/s, a level rate is more likely a stream's than a link's.
const LEAST_RATE: f64 = 60e3;

/// The rate that the link has delivered without a change, if it has.
pub(super) fn level_rate(delivery: &DeliveryHistory, lag: Duration) -> Option<f64> {
    let rough = delivery.over(SHORTEST_SPAN * SPANS).rate;
    if rough < LEAST_RATE {
        return None;
    }
    let span = Duration::from_secs_f64(SPAN_BYTES / rough).max(lag);
    let span = span.clamp(SHORTEST_SPAN, LONGEST_SPAN);
    let mean = delivery.over(span * SPANS).rate;
    let is_level = |index| {
        let sample = delivery.between(span * (index + 1), span * index);
        (sample.rate - mean).abs() <= (mean * TOLERANCE).max(sample.error / 2.0)
    };
    (0..SPANS).all(is_level).then_some(mean * TRUSTED)
}
