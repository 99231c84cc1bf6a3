//! The fair-order queue. It releases actions by three rules:
//!
//! 1. Each player's actions leave in the order that they were sent in.
//! 2. The actions of one round leave in order of reaction time.
//! 3. The actions of one round leave before those of the next, unless the player was behind and
//!    the other action was faster on the update that both had.
//!
//! The first action in that order is released as soon as every player who is waited for has
//! either been heard from past it, or has timed out. The cost is O(log n) per action, and
//! that again for each player who has timed out.

mod frontiers;
mod lane;
mod order;
mod progress;
mod rankings;
mod store;

use std::collections::VecDeque;

use fairlag_core::Instant;
use slab::Slab;

use self::frontiers::{Frontiers, Verdict};
use self::lane::Lane;
use self::order::Order;
pub(crate) use self::progress::WaitTimeouts;
use self::store::{ActionStore, QueuedAction};
use crate::growth::insert_compact;
use crate::message::Seq;
use crate::order_key::OrderKey;

/// Names a *lane*, which is one player's part of the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LaneId(usize);

/// An action whose turn has come.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Released<T> {
    pub(crate) action: T,
    /// It was ordered by an older update than its newest, which another player lacked.
    pub(crate) split: bool,
}

pub(crate) struct FairQueue<T> {
    lanes: Slab<Lane>,
    store: ActionStore<T>,
    /// The actions that have a key.
    order: Order,
    /// The lanes whose first action may have no key, and so be free to leave at once.
    unordered_lanes: VecDeque<usize>,
    frontiers: Frontiers,
    last_released: Option<OrderKey>,
    deadline: Option<Instant>,
}

impl<T> FairQueue<T> {
    pub(crate) fn new() -> Self {
        Self {
            lanes: Slab::new(),
            store: ActionStore::new(),
            order: Order::default(),
            unordered_lanes: VecDeque::new(),
            frontiers: Frontiers::default(),
            last_released: None,
            deadline: None,
        }
    }

    /// Adds a player whose first action will be `first`, and who is not yet waited for.
    pub(crate) fn add_lane(&mut self, first: Seq) -> LaneId {
        LaneId(insert_compact(&mut self.lanes, Lane::new(first)))
    }

    /// Removes a player, unless actions of theirs are held. Says whether it did.
    pub(crate) fn remove_lane(&mut self, id: LaneId) -> bool {
        let is_empty = self.lanes[id.0].actions.is_empty();
        if is_empty {
            self.lanes.remove(id.0);
            self.frontiers.update(&self.lanes, id.0);
        }
        is_empty
    }

    /// Takes note that the player's actions are numbered anew, from `first`.
    pub(crate) fn renumber(&mut self, id: LaneId, first: Seq) {
        self.lanes[id.0].renumber(first);
    }

    /// The player proxy's number for the first action after those that the lane knows of.
    pub(crate) fn next_seq(&self, id: LaneId) -> Seq {
        self.lanes[id.0].next_seq()
    }

    pub(crate) fn timeouts(&self, id: LaneId) -> WaitTimeouts {
        self.lanes[id.0].timeouts
    }

    /// Sets how long, and whether at all, other players' actions wait for this player's.
    pub(crate) fn set_timeouts(&mut self, id: LaneId, timeouts: WaitTimeouts, waited_for: bool) {
        self.change_lane(id, |lane| {
            lane.timeouts = timeouts;
            lane.waited_for = waited_for;
        });
    }

    /// Takes note that the player is being sent an update of the round that began at `start`.
    pub(crate) fn on_update(&mut self, id: LaneId, start: Instant) {
        self.change_lane(id, |lane| lane.progress.on_update(start));
    }

    /// Takes note that the player's actions from `next` on will not be before `key`.
    pub(crate) fn on_watermark(&mut self, id: LaneId, next: Seq, key: &OrderKey, now: Instant) {
        self.change_lane(id, |lane| {
            lane.progress.on_watermark(lane.local_seq(next), key);
            lane.progress.advance_frontier(lane.timeouts, now);
        });
    }

    /// Takes note of an action that has arrived, whether or not it is then pushed.
    pub(crate) fn on_action(&mut self, id: LaneId, seq: Seq, key: &OrderKey, now: Instant) {
        self.change_lane(id, |lane| {
            lane.progress.on_action(lane.local_seq(seq), key);
            lane.progress.advance_frontier(lane.timeouts, now);
        });
    }

    /// Makes a change that may move the lane's frontier.
    fn change_lane(&mut self, id: LaneId, change: impl FnOnce(&mut Lane)) {
        change(&mut self.lanes[id.0]);
        self.frontiers.update(&self.lanes, id.0);
    }

    /// Whether an action that should have come after this one has been released.
    pub(crate) fn is_late(&self, id: LaneId, seq: Seq, key: &OrderKey) -> bool {
        let lane = &self.lanes[id.0];
        if lane.local_seq(seq).since(lane.next_to_release) < 0 {
            return true;
        }
        // An action whose player was behind sorts early, but is rightly passed by a faster one.
        self.last_released.as_ref().is_some_and(|last| {
            key.may_precede(last) && (!key.is_behind() || key.is_faster_than(last))
        })
    }

    /// Queues an action. One with no key waits only for its player's earlier actions.
    pub(crate) fn push(&mut self, id: LaneId, seq: Seq, key: Option<OrderKey>, action: T) {
        let lane = &mut self.lanes[id.0];
        let queued = QueuedAction {
            lane: id.0 as u32,
            seq: lane.local_seq(seq),
            key,
            action,
        };
        let action_id = self.store.insert(&mut lane.actions, queued);
        match &key {
            Some(key) => self.order.push(key, action_id),
            None => self.unordered_lanes.push_back(id.0),
        }
    }

    /// The next action, if its turn has come by `now`.
    pub(crate) fn pop(&mut self, now: Instant) -> Option<Released<T>> {
        self.deadline = None;
        while let Some(lane) = self.unordered_lanes.pop_front() {
            if self.starts_unordered(lane) {
                return self.release(lane, false);
            }
        }
        let head = self.order.head(&self.lanes, &self.store)?;
        match self.frontiers.check(&self.lanes, head.key, now) {
            Verdict::BlockedUntil(deadline) => {
                self.deadline = Some(deadline);
                None
            }
            Verdict::Clear { split } => self.release(head.lane, split || head.overtakes),
        }
    }

    /// After `pop` has given nothing, this is when to call it again if nothing else happens.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Whether there is a lane at `index`, and its first action has no key.
    fn starts_unordered(&self, index: usize) -> bool {
        let lane = self.lanes.get(index);
        let first = lane.and_then(|lane| self.store.first(lane.actions));
        first.is_some_and(|first| first.key.is_none())
    }

    /// Releases the lane's first action, which keeps the first rule whatever the keys say.
    fn release(&mut self, index: usize, split: bool) -> Option<Released<T>> {
        let lane = &mut self.lanes[index];
        let queued = self.store.remove_first(&mut lane.actions)?;
        if queued.seq.since(lane.next_to_release) >= 0 {
            lane.next_to_release = queued.seq.next();
        }
        if self.starts_unordered(index) {
            self.unordered_lanes.push_front(index);
        }
        if queued.key.is_some() {
            self.last_released = queued.key;
        }
        let action = queued.action;
        Some(Released { action, split })
    }
}
