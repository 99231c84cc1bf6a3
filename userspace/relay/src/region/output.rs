//! What the regions produce for the rest of the relay.

use std::time::Duration;

use fairlag_client::internal::RelayId;
use fairlag_client::{Region, Stamped};
use fairlag_core::Instant;

use crate::dead_reckoning::{Feedback, VectorHolds};

pub(crate) enum Output {
    /// An event for this relay's subscribers.
    Event(ReadyEvent),
    /// This relay has finished joining the region, so its subscriptions can begin.
    Live(Region),
    /// Events of the region may have been lost to this relay.
    Gap(Region),
    /// The region's states are as up to date as they can be made.
    StateReady { region: Region, complete: bool },
    /// An event from the relay `origin` arrived this long after its stamp.
    Transit { origin: RelayId, delay: Duration },
    /// A vector that this relay stamped has reached a player.
    Feedback(Feedback),
}

/// An event that need not wait for any other.
pub(crate) struct ReadyEvent {
    pub(crate) event: Stamped,
    pub(crate) holds: Option<VectorHolds>,
    /// The event is correlated, and comes after one that it should have preceded.
    pub(crate) late: bool,
    /// When it reached this relay or, if it is correlated, when its turn came.
    pub(crate) arrived: Instant,
}
