//! The rate to which each player in the region is held, for the sake of subscribers that are behind.
//! Each such subscriber names a rate, at whichever relay it is, and the lowest holds.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlag_client::internal::RelayId;
use fairlag_core::Instant;

use super::state::Group;
use crate::region::context::GroupContext;
use crate::region::message::Message;

/// How long a rate holds unless it is named again. A client whose window is full sends only twice a
/// second, and one of its frames may be lost.
const LIFETIME: Duration = Duration::from_millis(1200);

/// How often the lowest rate is found again, and ours is sent to the members.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// Who has named a rate.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::region) enum LimitSource {
    /// A client of this relay, by the index of its session.
    Session(usize),
    /// The slowest subscriber at another relay.
    Member(RelayId),
}

#[derive(Default)]
pub(in crate::region) struct RateLimits {
    /// Each rate, and when it lapses.
    named: BTreeMap<LimitSource, (u32, Instant)>,
    pub(in crate::region) lowest: Option<u32>,
    review_due: Instant,
}

impl RateLimits {
    pub(in crate::region) fn set(&mut self, source: LimitSource, rate: u32, now: Instant) {
        self.named.insert(source, (rate, now + LIFETIME));
        self.lowest = Some(self.lowest.map_or(rate, |lowest| lowest.min(rate)));
    }
}

impl Group {
    /// Forgets the rates that have lapsed, and tells the members of ours. Returns when to be called
    /// next.
    pub(super) fn poll_limits(&mut self, cx: &mut GroupContext) -> Option<Instant> {
        let now = cx.poll.now;
        let limits = &mut self.limits;
        limits.lowest?;
        if limits.review_due <= now {
            limits.review_due = now + REVIEW_INTERVAL;
            limits.named.retain(|_, (_, lapses)| now < *lapses);
            limits.lowest = limits.named.values().map(|(rate, _)| *rate).min();
            let ours = limits.named.range(..LimitSource::Member(RelayId(0)));
            if let Some(rate) = ours.map(|(_, (rate, _))| *rate).min() {
                for (&relay, _) in self.members.iter().filter(|(_, it)| it.history.is_some()) {
                    cx.unicast(self.own, relay, &Message::Limit(rate));
                }
            }
        }
        Some(limits.review_due)
    }
}
