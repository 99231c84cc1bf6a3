//! Who is in a region, and how the members open their streams to one another.
//!
//! A relay that joins a region advertises that, and greets each member that it knows of. It is not
//! *live* until they have all answered. Only then does it publish or confirm a subscription. By
//! then every member waits for its marks, so none can have passed over one of its events.

use std::time::Duration;

use fairlag_client::Region;
use fairlag_client::internal::RelayId;
use fairlag_core::Instant;
use fairlag_core::internal::sooner;

use super::state::{Group, HOT_MARK_INTERVAL, Joining};
use crate::context::PollContext;
use crate::counters::Counter;
use crate::mesh::{LinkStateDb, Mesh, Term};
use crate::region::context::GroupContext;
use crate::region::inbound::InboundStream;
use crate::region::member::Member;
use crate::region::message::{Greeting, Message, RegionTerm};
use crate::region::output::Output;

/// After its advert has left, a relay waits for a round trip of the mesh, and this much more for
/// the pauses in flooding. So of two relays that join at once, at least one hears of the other.
const FLOODING_MARGIN: Duration = Duration::from_millis(75);

/// A relay goes live after this long even if a member has not answered, so that one broken relay
/// cannot close a region. A dead member is given up well before then.
const MAX_JOINING: Duration = Duration::from_secs(5);

/// A newcomer's floor is a round trip away, and this much more for its first marks to be sent.
const FLOOR_MARGIN: Duration = HOT_MARK_INTERVAL.saturating_mul(2);

impl Group {
    /// Begins to join `region`.
    pub(in crate::region) fn new(region: Region, mesh: &mut Mesh, now: Instant) -> Self {
        let (term, advert_leaves) = mesh.join(region);
        let link_state = mesh.link_state();
        let earliest_live = match link_state.farthest() {
            Duration::ZERO => now,
            farthest => now.max(advert_leaves) + farthest * 2 + FLOODING_MARGIN,
        };
        let joining = Joining {
            started: now,
            earliest_live,
        };
        let mut group = Self::empty(RegionTerm { region, term }, joining, mesh.clock().time(now));
        for relay in link_state.members(region) {
            group.read_advert(relay, link_state, now);
        }
        group
    }

    /// Adds, replaces or removes the member `relay` as its advert says. Returns whether it did.
    pub(in crate::region) fn read_advert(
        &mut self,
        relay: RelayId,
        link_state: &LinkStateDb,
        now: Instant,
    ) -> bool {
        let Some(listing) = link_state.listing(relay, self.own.region) else {
            return false;
        };
        let known_term = self.members.get(&relay).map(|member| member.term);
        // A greeting can overtake the advert, so we may know of a later term than this page does.
        let is_outdated = known_term.is_some_and(|term| listing.as_of < term);
        if is_outdated || known_term == listing.term {
            return false;
        }
        if let Some(member) = self.members.remove(&relay) {
            self.has_gap |= member.may_owe_events(now);
        }
        self.route = None;
        if let Some(term) = listing.term {
            self.add_member(relay, term, link_state, now);
        }
        true
    }

    fn add_member(&mut self, relay: RelayId, term: Term, link_state: &LinkStateDb, now: Instant) {
        let member = Member::new(term, self.log.next(), link_state.distance(relay), now);
        if let Some(old) = self.members.insert(relay, member) {
            self.has_gap |= old.may_owe_events(now);
        }
        self.route = None;
    }

    /// Follows a change in the mesh's routes, and removes the members that the mesh has forgotten.
    pub(in crate::region) fn update_routes(
        &mut self,
        link_state: &LinkStateDb,
        cx: &mut PollContext,
    ) {
        self.route = None;
        self.members.retain(|relay, member| {
            member.set_distance(link_state.distance(*relay), cx.now);
            let keep = link_state.knows(*relay) || member.is_waited_for(cx.now);
            if !keep && let Some(inbound) = &member.inbound {
                cx.counters.add(Counter::Lost, inbound.missing());
            }
            keep
        });
    }

    /// Takes a greeting that `relay` sent in its `term`. It opens that relay's stream, and is
    /// answered unless it is an answer itself.
    pub(super) fn take_greeting(
        &mut self,
        relay: RelayId,
        term: Term,
        greeting: Greeting,
        cx: &mut GroupContext,
    ) {
        self.add_if_new(relay, term, cx.mesh.link_state(), cx.poll.now);
        let we_are_live = self.is_live();
        let Some(member) = self.members.get_mut(&relay) else {
            return;
        };
        // A greeting may be left over from an earlier term, either the sender's or ours.
        if member.term != term || greeting.answers.is_some_and(|ours| ours != self.own.term) {
            return;
        }

        if member.inbound.is_none() {
            // A newcomer cannot publish before it has our answer. So we forbid it to stamp anything
            // before its first marks can reach us, and correlated events need not wait for them.
            if we_are_live && !greeting.live {
                let round_trip = member.distance().unwrap_or_default() * 2;
                member.floor = cx.poll.time() + round_trip + FLOOR_MARGIN;
            }
            member.inbound = Some(InboundStream::new(greeting.start, member.floor));
            // Both of us have played on without the other, so there was a partition.
            member.has_gap = we_are_live && greeting.start > 0;
            member.history = greeting.history;
        }
        member.answered |= greeting.answers.is_some();

        // The sender may have set such a floor for us. We keep to it, and go live no sooner.
        self.watermark = self.watermark.max(greeting.floor);
        if let Some(joining) = &mut self.joining {
            let floor = cx.poll.clock.instant(greeting.floor);
            joining.earliest_live = joining.earliest_live.max(floor);
        }
        if greeting.hot {
            self.make_hot(cx.poll.now);
        }
        if greeting.answers.is_none() {
            self.greet(relay, Some(term), cx);
        }
    }

    /// Makes a relay a member on the strength of its greeting, which can overtake its advert. That
    /// is not done if we know of this term or a later one, or if an advert shows that it has ended.
    fn add_if_new(&mut self, relay: RelayId, term: Term, link_state: &LinkStateDb, now: Instant) {
        let is_new = self
            .members
            .get(&relay)
            .is_none_or(|known| known.term < term);
        let listing = link_state.listing(relay, self.own.region);
        let has_ended = listing.is_some_and(|it| term <= it.as_of && it.term != Some(term));
        if is_new && !has_ended {
            self.add_member(relay, term, link_state, now);
        }
    }

    fn greet(&self, relay: RelayId, answers: Option<Term>, cx: &mut GroupContext) {
        let member = &self.members[&relay];
        let greeting = Greeting {
            answers,
            live: self.is_live(),
            hot: self.is_hot(cx.poll.now),
            start: member.start.max(self.log.first()),
            floor: member.floor,
            history: Some(self.history),
        };
        cx.unicast(self.own, relay, &Message::Greeting(greeting));
    }

    /// Greets the members that have yet to answer, and returns when to be called next.
    pub(super) fn send_greetings(&mut self, cx: &mut GroupContext) -> Option<Instant> {
        let now = cx.poll.now;
        let we_are_live = self.is_live();
        let mut to_greet = Vec::new();
        let mut next = None;
        for (&relay, member) in &mut self.members {
            // Once we are live, all that we need from a member is the start of its stream.
            if member.answered || (we_are_live && member.inbound.is_some()) {
                continue;
            }
            if member.next_request <= now
                && let Some(timeout) = member.timeout()
            {
                member.next_request = now + timeout;
                to_greet.push(relay);
            }
            let look_again = member.given_up_at().unwrap_or(member.next_request);
            if now < look_again {
                next = sooner(next, Some(look_again));
            }
        }
        for relay in to_greet {
            self.greet(relay, None, cx);
        }
        next
    }

    /// Goes live if it is time. Otherwise it returns when that will be, if nothing else happens.
    pub(super) fn try_go_live(&mut self, cx: &mut GroupContext) -> Option<Instant> {
        let now = cx.poll.now;
        let joining = self.joining?;
        let deadline = joining.started + MAX_JOINING;
        let owes_answer = |member: &Member| !member.answered && member.is_waited_for(now);
        let due = match self.members.values().any(owes_answer) {
            true => deadline,
            false => deadline.min(joining.earliest_live),
        };
        if now < due {
            return Some(due);
        }
        self.joining = None;
        cx.outputs.push(Output::Live(self.own.region));
        None
    }
}
