//! Gets the states that were published before this relay joined, or that it lost in a partition.
//!
//! That is done only when a subscriber asks for them. The member that has been in the region the
//! longest has seen them all, and sends them one page for each request.

use std::time::Duration;

use fairlag_client::internal::RelayId;
use fairlag_client::{Entity, Kind, Stamped};
use fairlag_core::Instant;

use super::state::Group;
use crate::counters::Counter;
use crate::region::context::GroupContext;
use crate::region::member::Member;
use crate::region::message::{Message, StatePage};
use crate::region::output::Output;

/// The bytes of events in a page. One lost fragment loses a whole page, so each timeout halves the
/// size, down to one frame.
const MAX_PAGE: u16 = 16_384;
const MIN_PAGE: u16 = 1024;

/// A member that sends no page for this long is given up, and the state counts as incomplete.
const PATIENCE: Duration = Duration::from_secs(3);

/// The pages that are being fetched from one member.
pub(super) struct Fetch {
    source: RelayId,
    /// The last entity that has come.
    cursor: Option<Entity>,
    page_size: u16,
    /// When the request that is under way is sent again.
    retry_at: Option<Instant>,
    give_up_at: Instant,
}

impl Group {
    pub(super) fn record_state(&mut self, event: &Stamped, cx: &mut GroupContext) {
        let left_out = self.states.record(event, cx.total_states);
        cx.count(Counter::TooManyStates, left_out);
    }

    /// The members that have states which we lack.
    fn better_informed(&self) -> impl Iterator<Item = (RelayId, &Member)> {
        let members = self.members.iter().map(|(relay, member)| (*relay, member));
        members.filter(|(_, member)| {
            let has_older = member.history.is_some_and(|it| it < self.history);
            has_older || (member.has_lost_states && member.history.is_some())
        })
    }

    /// Fetches states while a subscriber waits for them, and returns when to be called next.
    pub(super) fn poll_fetch(&mut self, cx: &mut GroupContext) -> Option<Instant> {
        let now = cx.poll.now;
        if !self.wants_state || !self.is_live() {
            return None;
        }
        if self.fetch.is_none() {
            let reachable = self
                .better_informed()
                .filter(|(_, it)| it.distance().is_some());
            let oldest = reachable.min_by_key(|(_, it)| it.history);
            self.fetch = oldest.map(|(source, _)| Fetch {
                source,
                cursor: None,
                page_size: MAX_PAGE,
                retry_at: None,
                give_up_at: now + PATIENCE,
            });
        }
        if let Some(fetch) = self.fetch.as_mut().filter(|it| now < it.give_up_at)
            && let Some(timeout) = self.members.get(&fetch.source).and_then(|it| it.timeout())
        {
            if fetch.retry_at.take_if(|at| *at <= now).is_some() {
                fetch.page_size = (fetch.page_size / 2).max(MIN_PAGE);
            }
            if fetch.retry_at.is_none() {
                fetch.retry_at = Some(now + timeout);
                let request = Message::StateRequest(fetch.cursor, fetch.page_size);
                cx.unicast(self.own, fetch.source, &request);
            }
            return fetch.retry_at;
        }

        self.fetch = None;
        self.wants_state = false;
        let complete = !self.states.overflowed
            && self.better_informed().next().is_none()
            && !self.has_first_release_member();
        let region = self.own.region;
        cx.outputs.push(Output::StateReady { region, complete });
        None
    }

    /// Sends `relay` about `size` bytes of the states that follow `cursor`.
    pub(super) fn send_state_page(
        &self,
        relay: RelayId,
        cursor: Option<Entity>,
        size: u16,
        cx: &mut GroupContext,
    ) {
        let mut events = Vec::from_iter(self.states.takeover.clone().filter(|_| cursor.is_none()));
        let mut room = usize::from(size.clamp(MIN_PAGE, MAX_PAGE));
        let mut states = self.states.after(cursor).peekable();
        while let Some(event) = states.next_if(|_| room > 0) {
            room = room.saturating_sub(event.as_bytes().len());
            events.push(event.clone());
        }
        let page = StatePage {
            cursor,
            is_last: states.peek().is_none(),
            overflowed: self.states.overflowed,
            events,
        };
        cx.unicast(self.own, relay, &Message::StatePage(page));
    }

    pub(super) fn take_state_page(
        &mut self,
        relay: RelayId,
        page: &StatePage,
        cx: &mut GroupContext,
    ) {
        let is_awaited = |it: &&mut Fetch| it.source == relay && it.cursor == page.cursor;
        let Some(fetch) = self.fetch.as_mut().filter(is_awaited) else {
            return;
        };
        let last = page
            .events
            .iter()
            .rfind(|it| it.kind() == Kind::Superseding);
        let last = last.map(|it| it.entity_key().entity);
        if last > fetch.cursor {
            fetch.cursor = last;
            fetch.retry_at = None;
            fetch.give_up_at = cx.poll.now + PATIENCE;
        }
        for event in &page.events {
            self.record_state(event, cx);
        }
        self.states.overflowed |= page.overflowed;
        if page.is_last
            && let Some(member) = self.members.get_mut(&relay)
        {
            self.fetch = None;
            member.has_lost_states = false;
            self.history = self.history.min(member.history.unwrap_or(self.history));
        }
    }
}
