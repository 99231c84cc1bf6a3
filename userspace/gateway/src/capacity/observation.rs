//! What the capacity estimator is told on each tick.

use std::time::Duration;

use fairlag_common::ip::Address;

use crate::delivery::DeliveryHistory;
use crate::queue_estimator::Queue;

/// What one tick shows of a link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Observation<'a> {
    pub(crate) delivery: &'a DeliveryHistory,
    /// Load that no pace can slow.
    pub(crate) real_time: f64,
    /// The same of other kinds, such as bare acknowledgements.
    pub(crate) unpaced: f64,
    pub(crate) queue: Option<Queue>,
    /// Whether an unloaded round trip has just fallen: a queue that nobody knew of is draining.
    pub(crate) base_rtt_fell: bool,
    /// Whether any flow wants more than its pace allows.
    pub(crate) backlogged: bool,
    /// The server of the largest flow, if most of the load is of flows that wait for
    /// acknowledgements and hide their round trips.
    pub(crate) opaque: Option<Address>,
    /// Whether the delivery is counted by acknowledgements, and not as it comes off the link.
    pub(crate) is_counted_by_acks: bool,
    /// How long a change of pace takes to show.
    pub(crate) lag: Duration,
}
