//! The fair-order queue. It releases actions so that
//!
//! 1. each player's are in the order that they were sent in,
//! 2. those of one round are in order of reaction time, and
//! 3. those of one round come before those of the next, unless the player was behind and the
//!    other action was faster by the update that both had.
//!
//! The first action in that order is released as soon as every player who is waited for has
//! either been heard from past it, or has timed out. The cost is O(log n) per action, except
//! that one whose player was behind is compared with each player.

mod progress;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use slab::Slab;

use self::progress::Progress;
pub(super) use self::progress::Wait;
use super::message::Seq;
use super::min_tree::MinTree;
use super::place::{NEVER, Place};
use crate::Instant;

/// One player's part of the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LaneId(usize);

/// An action whose turn has come.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Released<T> {
    pub(super) action: T,
    /// It was ordered by an older update than its newest, which another player lacked.
    pub(super) split: bool,
}

struct Held<T> {
    ticket: u64,
    seq: Seq,
    /// An action with no place leaves as soon as its player's earlier ones have.
    place: Option<Place>,
    action: T,
}

struct Lane<T> {
    /// In the order sent.
    held: VecDeque<Held<T>>,
    progress: Progress,
    wait: Wait,
    waited_for: bool,
    /// The first action after those released.
    released: Seq,
    /// Added to the player's numbers, so that they carry on when a player proxy restarts.
    seq_offset: u32,
}

impl<T> Lane<T> {
    fn own(&self, seq: Seq) -> Seq {
        Seq(seq.0.wrapping_add(self.seq_offset))
    }

    fn place_of(&self, ticket: u64) -> Option<&Place> {
        self.held
            .iter()
            .find(|held| held.ticket == ticket)?
            .place
            .as_ref()
    }
}

/// (time, ticket, lane), earliest first. An entry whose action has left is skipped.
type Order = BinaryHeap<Reverse<(Instant, u64, usize)>>;

pub(super) struct FairQueue<T> {
    lanes: Slab<Lane<T>>,
    /// Actions of players who had their latest update, by key.
    current: Order,
    /// Actions of players who were behind, by moment.
    behind: Order,
    /// Lanes whose first action may have no place.
    prompt: VecDeque<usize>,
    /// The frontiers of the players who are waited for.
    frontiers: MinTree,
    tickets: u64,
    last_released: Option<Place>,
    deadline: Option<Instant>,
}

impl<T> FairQueue<T> {
    pub(super) fn new() -> Self {
        Self {
            lanes: Slab::new(),
            current: Order::new(),
            behind: Order::new(),
            prompt: VecDeque::new(),
            frontiers: MinTree::default(),
            tickets: 0,
            last_released: None,
            deadline: None,
        }
    }

    /// Adds a player whose first action will be `first`, and who is not yet waited for.
    pub(super) fn add_lane(&mut self, first: Seq) -> LaneId {
        LaneId(self.lanes.insert(Lane {
            held: VecDeque::new(),
            progress: Progress::new(first),
            wait: Wait::default(),
            waited_for: false,
            released: first,
            seq_offset: 0,
        }))
    }

    /// Removes a player, unless actions of theirs are held. Says whether it did.
    pub(super) fn remove_lane(&mut self, id: LaneId) -> bool {
        let empty = self.lanes[id.0].held.is_empty();
        if empty {
            self.lanes.remove(id.0);
            self.frontiers.set(id.0, NEVER);
        }
        empty
    }

    /// The player's actions are numbered anew, from `first`.
    pub(super) fn renumber(&mut self, id: LaneId, first: Seq) {
        let lane = &mut self.lanes[id.0];
        lane.seq_offset = lane.progress.next().0.wrapping_sub(first.0);
    }

    pub(super) fn set_wait(&mut self, id: LaneId, wait: Wait, waited_for: bool) {
        self.change(id, |lane| (lane.wait, lane.waited_for) = (wait, waited_for));
    }

    /// The player is being sent an update of the round that began at `start`.
    pub(super) fn update_sent(&mut self, id: LaneId, start: Instant) {
        self.change(id, |lane| lane.progress.update_sent(start));
    }

    /// The player's actions from `next` on will not be before `place`.
    pub(super) fn watermark(&mut self, id: LaneId, next: Seq, place: &Place, now: Instant) {
        self.change(id, |lane| {
            lane.progress.watermark(lane.own(next), place);
            lane.progress.settle(lane.wait, now);
        });
    }

    /// Takes note of an action that has arrived, whether or not it is then pushed.
    pub(super) fn arrived(&mut self, id: LaneId, seq: Seq, place: &Place, now: Instant) {
        self.change(id, |lane| {
            lane.progress.action(lane.own(seq), place);
            lane.progress.settle(lane.wait, now);
        });
    }

    fn change(&mut self, id: LaneId, change: impl FnOnce(&mut Lane<T>)) {
        let lane = &mut self.lanes[id.0];
        change(lane);
        let frontier = lane.waited_for.then(|| lane.progress.frontier().key());
        self.frontiers.set(id.0, frontier.unwrap_or(NEVER));
    }

    /// Whether an action that should have come after this one has been released.
    pub(super) fn is_late(&self, id: LaneId, seq: Seq, place: &Place) -> bool {
        let lane = &self.lanes[id.0];
        lane.own(seq).since(lane.released) < 0
            || self.last_released.as_ref().is_some_and(|last| {
                place.may_precede(last) && (!place.is_behind() || place.is_faster_than(last))
            })
    }

    /// Queues an action. One with no place waits only for its player's earlier actions.
    pub(super) fn push(&mut self, id: LaneId, seq: Seq, place: Option<Place>, action: T) {
        self.tickets += 1;
        let (ticket, lane) = (self.tickets, &mut self.lanes[id.0]);
        match &place {
            Some(place) if place.is_behind() => {
                self.behind.push(Reverse((place.moment(), ticket, id.0)));
            }
            Some(place) => self.current.push(Reverse((place.key(), ticket, id.0))),
            None => self.prompt.push_back(id.0),
        }
        let seq = lane.own(seq);
        let later = lane
            .held
            .iter()
            .rev()
            .take_while(|held| held.seq.since(seq) > 0);
        let index = lane.held.len() - later.count();
        let held = Held {
            ticket,
            seq,
            place,
            action,
        };
        lane.held.insert(index, held);
    }

    /// The next action, if its turn has come by `now`.
    pub(super) fn pop(&mut self, now: Instant) -> Option<Released<T>> {
        self.deadline = None;
        while let Some(index) = self.prompt.pop_front() {
            let first = self.lanes.get(index).and_then(|lane| lane.held.front());
            if first.is_some_and(|held| held.place.is_none()) {
                return self.release(index, false);
            }
        }
        let (index, place, mut split) =
            Self::first(&self.lanes, &mut self.current, &mut self.behind)?;
        let bound = if place.is_behind() {
            NEVER
        } else {
            place.key()
        };
        self.deadline = self.frontiers.find_map(bound, &mut |other| {
            let Lane { progress, wait, .. } = &self.lanes[other];
            let until = progress.holds_until(place, *wait)?;
            let frontier = progress.frontier();
            split |= frontier.is_behind() && frontier.round() != place.round();
            (now < until).then_some(until)
        });
        match self.deadline {
            Some(_) => None,
            None => self.release(index, split),
        }
    }

    /// After `pop` has given nothing: when it is worth calling again, if nothing else happens.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// The lane and place of the first action in the order, and whether it is overtaking one of
    /// an earlier round.
    fn first<'a>(
        lanes: &'a Slab<Lane<T>>,
        current: &mut Order,
        behind: &mut Order,
    ) -> Option<(usize, &'a Place, bool)> {
        let top = |order: &mut Order| loop {
            let &Reverse((_, ticket, index)) = order.peek()?;
            if let Some(place) = lanes.get(index).and_then(|lane| lane.place_of(ticket)) {
                return Some((index, place, false));
            }
            order.pop();
        };
        let (current, behind) = (top(current), top(behind));
        let (Some((index, ahead, _)), Some((_, lagging, _))) = (current, behind) else {
            return current.or(behind);
        };
        if ahead.key() < lagging.key() {
            return current;
        }
        // Under jitter the comparisons can form a cycle. Conditions 1 and 2 then prevail.
        let first_in_lane = lanes[index]
            .held
            .front()
            .and_then(|held| held.place.as_ref());
        if ahead.is_faster_than(lagging) && !first_in_lane.is_some_and(Place::is_behind) {
            return Some((index, ahead, true));
        }
        behind
    }

    /// Releases the lane's first action, which keeps condition 1 whatever the places say.
    fn release(&mut self, index: usize, split: bool) -> Option<Released<T>> {
        let lane = &mut self.lanes[index];
        let held = lane.held.pop_front()?;
        if held.seq.since(lane.released) >= 0 {
            lane.released = held.seq.next();
        }
        if lane.held.front().is_some_and(|next| next.place.is_none()) {
            self.prompt.push_front(index);
        }
        for order in [&mut self.current, &mut self.behind] {
            if order
                .peek()
                .is_some_and(|Reverse((_, ticket, _))| *ticket == held.ticket)
            {
                order.pop();
            }
        }
        if held.place.is_some() {
            self.last_released = held.place;
        }
        let action = held.action;
        Some(Released { action, split })
    }
}
