//! An event in a client's queue, and when it is due to leave.

use std::time::Duration;

use fairlag_client::{PlayerId, Stamped};
use fairlag_core::Instant;

use crate::context::PollContext;
use crate::region::ReadyEvent;

#[derive(Clone)]
pub(crate) struct QueuedEvent {
    pub(crate) event: Stamped,
    /// The event is correlated, and comes after one that it should have preceded.
    pub(crate) late: bool,
    /// The event has a vector whose arrival the client is to report.
    pub(crate) wants_report: bool,
    /// When it reached this relay.
    pub(crate) arrived: Instant,
    /// When its vector's hold ends. Without a hold, that is when it arrived.
    pub(super) held_until: Instant,
}

impl QueuedEvent {
    /// The copy of `ready` for the queue of `receiver`.
    pub(crate) fn new(ready: &ReadyEvent, receiver: PlayerId) -> Self {
        let holds = ready.holds.as_deref().unwrap_or_default();
        let hold = holds.iter().find(|hold| hold.player == receiver);
        Self {
            event: ready.event.clone(),
            late: ready.late,
            wants_report: ready.holds.is_some() && receiver != ready.event.sender(),
            arrived: ready.arrived,
            held_until: ready.arrived + hold.map_or(Duration::ZERO, |hold| hold.duration),
        }
    }

    /// When the event is to leave: once both its hold and the local lag are over.
    pub(super) fn due(&self, timing: Timing, cx: &PollContext) -> Instant {
        match timing.lag {
            Some(lag) => self
                .held_until
                .max(cx.clock.instant(self.event.time() + lag)),
            None => self.held_until,
        }
    }
}

/// How one client's events are timed. The default adds no delay.
#[derive(Clone, Copy, Default)]
pub(crate) struct Timing {
    /// With local lag, how long after its stamp an event is to leave.
    pub(crate) lag: Option<Duration>,
    /// The one-way delay to the client.
    pub(crate) last_hop: Duration,
    /// The time that the client says it needs for an event, or zero.
    pub(crate) pace: Duration,
    /// The most that ILA adds to an event's age for the way that it has yet to go.
    pub(crate) delay_bound: Duration,
}
