//! Reliable, ordered multicast within each region in which this relay has subscribers.
//!
//! The relays that are in a region form a `group`. Each of these *members* sends the events that it
//! stamps as one numbered *stream*, and a receiver asks for the numbers that it lacks. An event is
//! passed on once, unless its origin says that it is obsolete. It is lost if a partition outlasts
//! the origin's `resend_log`.
//!
//! Correlated events are passed on in the order of their stamps. Each stream carries *marks*, which
//! promise that no event from before some time is still to come. A correlated event waits in the
//! `reorder` buffer until the marks of every stream have passed its time.

mod context;
mod group;
mod inbound;
mod member;
mod message;
mod output;
mod reorder;
mod resend_log;
mod states;

use std::collections::HashMap;
use std::time::Duration;

use fairlag_client::internal::{EventId, Parsed, RelayId};
use fairlag_client::{MeshTime, Refusal, Region, Stamped};
use fairlag_core::Instant;
use slab::Slab;

use self::context::GroupContext;
use self::group::{Group, LimitSource};
use self::message::Message;
pub(crate) use self::message::StreamEvent;
pub(crate) use self::output::{Output, ReadyEvent};
use crate::context::PollContext;
use crate::dead_reckoning::Feedback;
use crate::mesh::{Mesh, MeshChanges, PageId};
use crate::wake_queue::WakeQueue;

/// The most regions that a relay is in, which is two for each player of a full relay. Even if all
/// of them fall on one page of its adverts, that page fits in a tunnel message.
const MAX_REGIONS: usize = 8192;

#[derive(Default)]
pub(crate) struct Regions {
    groups: Slab<Group>,
    by_region: HashMap<Region, usize>,
    wakeups: WakeQueue,
    pub(crate) outputs: Vec<Output>,
    buffer: Vec<u8>,
    /// How many entities' states all the groups keep.
    total_states: usize,
}

impl Regions {
    pub(crate) fn len(&self) -> usize {
        self.groups.len()
    }

    fn group(&self, region: Region) -> Option<&Group> {
        self.by_region
            .get(&region)
            .map(|index| &self.groups[*index])
    }

    fn group_mut(&mut self, region: Region) -> Option<&mut Group> {
        Some(&mut self.groups[*self.by_region.get(&region)?])
    }

    /// Runs `act` on the group of `region`, if this relay is in it, and has that group polled next.
    fn with_group(
        &mut self,
        region: Region,
        mesh: &mut Mesh,
        cx: &mut PollContext,
        act: impl FnOnce(&mut Group, &mut GroupContext),
    ) {
        if let Some(&index) = self.by_region.get(&region) {
            let mut cx = GroupContext {
                mesh,
                poll: cx,
                outputs: &mut self.outputs,
                buffer: &mut self.buffer,
                total_states: &mut self.total_states,
            };
            act(&mut self.groups[index], &mut cx);
            self.wakeups.wake(index);
        }
    }

    /// Joins a region, unless this relay is in it already. Returns whether the region is live. If
    /// it is not, an [`Output::Live`] will follow.
    pub(crate) fn join(
        &mut self,
        region: Region,
        mesh: &mut Mesh,
        now: Instant,
    ) -> Result<bool, Refusal> {
        if let Some(group) = self.group(region) {
            return Ok(group.is_live());
        }
        if self.groups.len() >= MAX_REGIONS {
            return Err(Refusal::TooManyRegions);
        }
        let index = self.groups.insert(Group::new(region, mesh, now));
        self.by_region.insert(region, index);
        self.wakeups.wake(index);
        Ok(false)
    }

    pub(crate) fn leave(&mut self, region: Region, mesh: &mut Mesh) {
        if let Some(index) = self.by_region.remove(&region) {
            self.total_states -= self.groups.remove(index).states.len();
        }
        mesh.leave(region);
    }

    /// Gives an event its id, and returns the watermark to send with it. The event must be
    /// published before the next `poll`.
    pub(crate) fn assign_id(
        &mut self,
        region: Region,
        origin: RelayId,
        wanted: MeshTime,
        arrived: Instant,
        cx: &PollContext,
    ) -> Option<(EventId, MeshTime)> {
        let group = self.group_mut(region)?;
        Some(group.assign_id(origin, wanted, group.earliest_stamp(arrived, cx)))
    }

    /// The longest one-way delay to this relay's subscribers in `region`.
    pub(crate) fn last_hop(&self, region: Region) -> Duration {
        self.group(region).map_or(Duration::ZERO, |it| it.last_hop)
    }

    /// Sets that delay, so that the region's watermarks leave room to back-date events by it.
    pub(crate) fn set_last_hop(&mut self, region: Region, last_hop: Duration) {
        if let Some(group) = self.group_mut(region) {
            group.last_hop = last_hop;
        }
    }

    /// The most events a second that a player may publish in `region`, if a subscriber is behind.
    pub(crate) fn rate_limit(&self, region: Region) -> Option<u32> {
        self.group(region)?.limits.lowest
    }

    /// Holds the region's players to `rate` for a while, for the sake of the client in `session`.
    pub(crate) fn limit_rate(&mut self, region: Region, session: usize, rate: u32, now: Instant) {
        if let Some(&index) = self.by_region.get(&region) {
            self.groups[index]
                .limits
                .set(LimitSource::Session(session), rate, now);
            self.wakeups.wake(index);
        }
    }

    /// Asks for the region's states to be brought up to date. An [`Output::StateReady`] follows.
    pub(crate) fn want_state(&mut self, region: Region) {
        if let Some(&index) = self.by_region.get(&region) {
            self.groups[index].wants_state = true;
            self.wakeups.wake(index);
        }
    }

    /// Each entity's latest superseding event.
    pub(crate) fn states(&self, region: Region) -> impl Iterator<Item = &Stamped> {
        let group = self.group(region).into_iter();
        group.flat_map(|it| it.states.after(None))
    }

    pub(crate) fn latest_takeover(&self, region: Region) -> Option<&Stamped> {
        self.group(region)?.states.takeover.as_ref()
    }

    /// Notes whether an action went to a server at this relay.
    pub(crate) fn note_action(
        &mut self,
        action: &Stamped,
        is_served: bool,
        mesh: &mut Mesh,
        cx: &mut PollContext,
    ) {
        self.with_group(action.region(), mesh, cx, |group, cx| {
            group.note_action(action.id(), is_served, cx)
        });
    }

    pub(crate) fn publish(&mut self, event: StreamEvent, mesh: &mut Mesh, cx: &mut PollContext) {
        self.with_group(event.event.region(), mesh, cx, |group, cx| {
            group.publish(event, cx)
        });
    }

    /// Takes a routed message from `origin`.
    pub(crate) fn receive(
        &mut self,
        origin: RelayId,
        bytes: &[u8],
        arrived: Instant,
        mesh: &mut Mesh,
        cx: &mut PollContext,
    ) -> Parsed<()> {
        let (sender, message) = Message::parse(bytes)?;
        self.with_group(sender.region, mesh, cx, |group, cx| {
            group.receive(origin, sender.term, message, arrived, cx)
        });
        Ok(())
    }

    /// Whether a correlated event with a time from `from` to `to` still waits for its turn here.
    pub(crate) fn has_correlated_between(
        &self,
        region: Region,
        from: MeshTime,
        to: MeshTime,
    ) -> bool {
        self.group(region)
            .is_some_and(|it| it.reorder.has_correlated_between(from, to))
    }

    /// Tells the region's other relays that all its subscribers here lag, if `backlog` finds that
    /// they do. It is a closure because it reads every subscriber, and a report is seldom due.
    pub(crate) fn report_lag(
        &mut self,
        region: Region,
        backlog: impl FnOnce() -> Option<Duration>,
        mesh: &mut Mesh,
        cx: &mut PollContext,
    ) {
        let is_due = self
            .group(region)
            .is_some_and(|it| it.may_report_lag(cx.now));
        if is_due && let Some(backlog) = backlog() {
            self.with_group(region, mesh, cx, |group, cx| group.report_lag(backlog, cx));
        }
    }

    /// Tells the relay that stamped a vector when it reached a player.
    pub(crate) fn send_feedback(
        &mut self,
        origin: RelayId,
        feedback: Feedback,
        mesh: &mut Mesh,
        cx: &mut PollContext,
    ) {
        if origin == mesh.id() {
            return self.outputs.push(Output::Feedback(feedback));
        }
        let message = Message::Feedback(feedback);
        self.with_group(feedback.key.region, mesh, cx, |group, cx| {
            cx.unicast(group.own, origin, &message)
        });
    }

    /// Tells each group of the changes in the mesh that concern it.
    pub(crate) fn apply_changes(
        &mut self,
        changes: &MeshChanges,
        mesh: &Mesh,
        cx: &mut PollContext,
    ) {
        if !changes.routes && changes.pages.is_empty() {
            return;
        }
        for (index, group) in &mut self.groups {
            let mut changed = changes.routes;
            if changes.routes {
                group.update_routes(mesh.link_state(), cx);
            }
            for page in &changes.pages {
                if *page == PageId::of(page.relay, group.own.region) {
                    changed |= group.read_advert(page.relay, mesh.link_state(), cx.now);
                }
            }
            if changed {
                self.wakeups.wake(index);
            }
        }
    }

    /// Lets the groups do what is due.
    pub(crate) fn poll(&mut self, mesh: &mut Mesh, cx: &mut PollContext) {
        self.wakeups.wake_expired(cx.now);
        while let Some(index) = self.wakeups.pop() {
            if let Some(group) = self.groups.get_mut(index) {
                let mut cx = GroupContext {
                    mesh,
                    poll: cx,
                    outputs: &mut self.outputs,
                    buffer: &mut self.buffer,
                    total_states: &mut self.total_states,
                };
                let due = group.poll(&mut cx);
                self.wakeups.wake_at(index, due);
            }
        }
    }

    /// Tells every region that nothing more will come from here, so that nobody waits for it.
    pub(crate) fn withdraw(&mut self, mesh: &mut Mesh, cx: &mut PollContext) {
        for region in Vec::from_iter(self.by_region.keys().copied()) {
            self.with_group(region, mesh, cx, Group::withdraw);
        }
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        match self.outputs.is_empty() {
            true => self.wakeups.next_due(),
            false => Some(Instant::ZERO),
        }
    }
}
