//! The state of a group, and the timing of marks, on which all its parts depend.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlag_client::MeshTime;
use fairlag_client::internal::RelayId;
use fairlag_core::Instant;

use super::catching_up::Fetch;
use super::limiting::RateLimits;
use super::serving::Actions;
use crate::context::PollContext;
use crate::mesh::Route;
use crate::region::member::Member;
use crate::region::message::RegionTerm;
use crate::region::reorder::ReorderBuffer;
use crate::region::resend_log::ResendLog;
use crate::region::states::States;

/// A region is *hot* for this long after a correlated event. Such events come in runs, and the next
/// one will wait for every member's marks.
const HOT_PERIOD: Duration = Duration::from_secs(2);

/// In a hot region, a stream with no events sends a mark this often. That adds about half a frame
/// at 60 Hz to the wait of a correlated event.
pub(super) const HOT_MARK_INTERVAL: Duration = Duration::from_millis(8);

/// At other times, marks serve only to reveal that a stream's last event was lost. The time between
/// them doubles from the first of these to the second, so that a loss is found soon and a quiet
/// region costs little.
pub(super) const MIN_IDLE_MARK_INTERVAL: Duration = Duration::from_millis(50);
pub(super) const MAX_IDLE_MARK_INTERVAL: Duration = Duration::from_millis(800);

/// The progress of a relay that has yet to go live in a region.
#[derive(Clone, Copy)]
pub(super) struct Joining {
    pub(super) started: Instant,
    /// It should not go live before this, even if every known member has answered.
    pub(super) earliest_live: Instant,
}

pub(in crate::region) struct Group {
    /// The region, and this relay's term in it.
    pub(in crate::region) own: RegionTerm,
    /// This is `None` once the region is live.
    pub(super) joining: Option<Joining>,
    /// The other relays in the region.
    pub(super) members: BTreeMap<RelayId, Member>,
    /// The tree to the members that do not lag. It is `None` when it must be computed again.
    pub(super) route: Option<Route>,
    pub(super) log: ResendLog,
    /// The next event's sequence number. It is ahead of the log while events wait to be signed.
    pub(super) next_sequence: u64,
    /// This relay will stamp no event of the region before this time.
    pub(super) watermark: MeshTime,
    /// When our stream last carried an event or a mark.
    pub(super) last_sent: Instant,
    pub(super) idle_mark_interval: Duration,
    hot_until: Instant,
    pub(super) last_lag_report: Instant,
    pub(in crate::region) reorder: ReorderBuffer,
    /// The longest one-way delay to a subscriber at this relay.
    pub(in crate::region) last_hop: Duration,
    pub(in crate::region) states: States,
    /// `states` covers every event that was published from this time on.
    pub(super) history: MeshTime,
    /// Whether a subscriber waits for the states.
    pub(in crate::region) wants_state: bool,
    pub(super) fetch: Option<Fetch>,
    /// Whether events may have been lost of which the subscribers have not been told.
    pub(super) has_gap: bool,
    pub(in crate::region) limits: RateLimits,
    pub(super) actions: Actions,
}

impl Group {
    /// A group with no members yet.
    pub(super) fn empty(own: RegionTerm, joining: Joining, time: MeshTime) -> Self {
        Self {
            own,
            joining: Some(joining),
            members: BTreeMap::new(),
            route: None,
            log: ResendLog::default(),
            next_sequence: 0,
            watermark: MeshTime::ZERO,
            last_sent: joining.started,
            idle_mark_interval: MIN_IDLE_MARK_INTERVAL,
            hot_until: Instant::ZERO,
            last_lag_report: Instant::ZERO,
            reorder: ReorderBuffer::default(),
            last_hop: Duration::ZERO,
            states: States::default(),
            history: time,
            wants_state: false,
            fetch: None,
            has_gap: false,
            limits: RateLimits::default(),
            actions: Actions::default(),
        }
    }

    pub(in crate::region) fn is_live(&self) -> bool {
        self.joining.is_none()
    }

    /// The earliest stamp that an event can need if it arrives at `arrived` or later.
    pub(in crate::region) fn earliest_stamp(&self, arrived: Instant, cx: &PollContext) -> MeshTime {
        cx.clock.time(arrived) - self.last_hop.min(cx.settings.max_backdate)
    }

    /// Whether a member knows only the messages of the first release.
    pub(super) fn has_first_release_member(&self) -> bool {
        let mut members = self.members.values();
        members.any(|it| it.inbound.is_some() && it.history.is_none())
    }

    pub(super) fn is_hot(&self, now: Instant) -> bool {
        now < self.hot_until
    }

    pub(super) fn make_hot(&mut self, now: Instant) {
        self.hot_until = now + HOT_PERIOD;
    }
}
