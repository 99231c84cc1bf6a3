//! What a relay keeps about another relay in the same region.

use std::time::Duration;

use fairlag_client::MeshTime;
use fairlag_core::Instant;

use super::inbound::InboundStream;
use super::message::Mark;
use crate::mesh::Term;

/// How long an unreachable member is still waited for. It is time for the mesh to add a link.
const UNREACHABLE_GRACE: Duration = Duration::from_secs(1);

/// After an outage this long, a member's events may be lost without a trace. It keeps them for 10 s,
/// and it takes a second to notice the outage and about two to ask for them after it.
const LONG_OUTAGE: Duration = Duration::from_secs(7);

/// How long after an outage its events may still be on their way.
const RECOVERY_TIME: Duration = Duration::from_secs(2);

/// An answer is expected within this many quarters of the one-way delay: a round trip, and an
/// eighth more for jitter.
const TIMEOUT_QUARTERS: u32 = 9;

/// What that timeout allows on top, for the member's own work and for timers.
const TIMEOUT_MARGIN: Duration = Duration::from_millis(10);

/// Something in our stream. An event is named by its sequence number.
#[derive(Clone, Copy)]
pub(super) enum StreamItem {
    Event(u64),
    Mark(Mark),
}

/// The part of our stream that waits for a member that lags. Such a member is taken off the
/// multicast tree and sent batches, so that events have time to become obsolete and can be left
/// out. Each batch still has the newest event of every entity.
pub(super) struct Batch {
    pub(super) items: Vec<StreamItem>,
    pub(super) started: Instant,
    /// The time between batches.
    pub(super) interval: Duration,
    /// When the member goes back on the tree, unless it reports again that it lags.
    pub(super) lag_expires: Instant,
}

impl Batch {
    pub(super) fn due(&self) -> Instant {
        (self.started + self.interval).min(self.lag_expires)
    }
}

#[derive(Clone, Copy)]
enum Reachability {
    Reachable { distance: Duration },
    Unreachable { since: Instant },
}

pub(super) struct Member {
    pub(super) term: Term,
    /// The sequence number of our first event after we learned of the member.
    pub(super) start: u64,
    /// Our greetings tell it to stamp nothing before this time.
    pub(super) floor: MeshTime,
    /// Its stream, once it has greeted us.
    pub(super) inbound: Option<InboundStream>,
    /// Whether it has answered our greeting, and so waits for our marks.
    pub(super) answered: bool,
    /// When it may next be greeted, or asked for marks.
    pub(super) next_request: Instant,
    reachability: Reachability,
    /// This is `Some` while the member lags.
    pub(super) batch: Option<Batch>,
    /// From when it has every state. A relay of the first release keeps none, and knows none of the
    /// later kinds of message.
    pub(super) history: Option<MeshTime>,
    /// Whether some of its events may have been lost, and that has yet to be reported.
    pub(super) has_gap: bool,
    /// Whether some of those may be states that we have not fetched since.
    pub(super) has_lost_states: bool,
    /// Whether its present outage has been reported as a gap.
    is_outage_reported: bool,
    last_outage_ended: Option<Instant>,
}

impl Member {
    pub(super) fn new(term: Term, start: u64, distance: Option<Duration>, now: Instant) -> Self {
        let mut member = Self {
            term,
            start,
            floor: MeshTime::ZERO,
            inbound: None,
            answered: false,
            next_request: now,
            reachability: Reachability::Unreachable { since: now },
            batch: None,
            history: None,
            has_gap: false,
            has_lost_states: false,
            is_outage_reported: false,
            last_outage_ended: None,
        };
        member.set_distance(distance, now);
        member
    }

    /// The cost of the path to the member, if there is a path.
    pub(super) fn distance(&self) -> Option<Duration> {
        match self.reachability {
            Reachability::Reachable { distance } => Some(distance),
            Reachability::Unreachable { .. } => None,
        }
    }

    pub(super) fn set_distance(&mut self, distance: Option<Duration>, now: Instant) {
        if let Some(distance) = distance {
            if self.distance().is_none() && self.is_sending() {
                self.has_gap |= std::mem::take(&mut self.is_outage_reported);
                self.last_outage_ended = Some(now);
            }
            self.reachability = Reachability::Reachable { distance };
        } else if self.distance().is_some() {
            self.reachability = Reachability::Unreachable { since: now };
        }
    }

    /// Whether its stream is open, and it has not said that it is stopping.
    fn is_sending(&self) -> bool {
        let inbound = self.inbound.as_ref();
        inbound.is_some_and(|it| it.complete_until() < MeshTime::NEVER)
    }

    /// Notes a gap if the member has long been unreachable, or returns when that will be so. The end
    /// of such an outage is noted as a gap again.
    pub(super) fn check_outage(&mut self, now: Instant) -> Option<Instant> {
        let Reachability::Unreachable { since } = self.reachability else {
            return None;
        };
        if self.is_outage_reported || !self.is_sending() {
            return None;
        }
        self.is_outage_reported = now - since >= LONG_OUTAGE;
        self.has_gap |= self.is_outage_reported;
        (!self.is_outage_reported).then_some(since + LONG_OUTAGE)
    }

    /// Whether events of its stream might still have come, had it stayed in the region.
    pub(super) fn may_owe_events(&self, now: Instant) -> bool {
        let is_recovering = self
            .last_outage_ended
            .is_some_and(|it| now - it < RECOVERY_TIME);
        let lacks_some = self.inbound.as_ref().is_some_and(|it| it.missing() > 0);
        self.has_gap
            || lacks_some
            || (self.is_sending() && (is_recovering || self.distance().is_none()))
    }

    /// When we stop waiting for the member, if it is unreachable.
    pub(super) fn given_up_at(&self) -> Option<Instant> {
        match self.reachability {
            Reachability::Reachable { .. } => None,
            Reachability::Unreachable { since } => Some(since + UNREACHABLE_GRACE),
        }
    }

    pub(super) fn is_waited_for(&self, now: Instant) -> bool {
        self.given_up_at().is_none_or(|time| now < time)
    }

    /// How long to wait for an answer from the member, if it is reachable.
    pub(super) fn timeout(&self) -> Option<Duration> {
        Some(self.distance()? * TIMEOUT_QUARTERS / 4 + TIMEOUT_MARGIN)
    }
}
