//! The events that wait for one client, in the order of their stamps.
//!
//! An event waits for local lag, for the hold on its vector, or because the client cannot keep up.
//! Only in the last case does the dropping policy apply: `obsolete` finds the events that may be
//! dropped, and `deadline` or `dropper` says which to drop. Then `sharing` also lets the client's
//! quieter regions go first.

mod deadline;
mod dropper;
mod entry;
mod held;
mod obsolete;
mod sharing;

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_client::{Kind, Region, Stamped};
use fairlag_core::Instant;

use self::deadline::{Forecast, LoadMeter};
use self::dropper::{DropCount, DropDecision, Dropper};
pub(super) use self::entry::{QueuedEvent, Timing};
use self::held::HeldVectors;
use self::obsolete::{DroppedEvents, Obsolete, find_obsolete};
use crate::context::PollContext;
use crate::counters::Counter;
use crate::region::Regions;
use crate::settings::{Dropping, RelaySettings};

/// A queue is full at this many events, which is half a second of 30,000 events a second.
const MAX_QUEUED: usize = 16_384;

/// A full queue must shrink below this when its obsolete events are dropped. Otherwise it would
/// soon be full again, and the relay would spend its time searching it.
const MAX_QUEUED_AFTER_PURGE: usize = MAX_QUEUED * 3 / 4;

/// A client is too slow if an event has been due for this long. No game is playable by then.
const MAX_WAIT: Duration = Duration::from_secs(10);

/// A search for obsolete events reads the whole queue. After one, the next waits until one event in
/// this many has left, so that searching costs about this many steps for each event sent.
const SEARCH_COST_PER_EVENT: usize = 32;

/// How long a client counts as lagging after the last sign of it. It is short, so that other relays
/// stop batching events soon after the client has caught up.
const LAG_LIFETIME: Duration = Duration::from_millis(100);

/// While the client is behind, its regions share each run of this many events. Dividing a run reads
/// the whole queue, and an event of a quiet region waits for one run at most.
const SHARED_RUN: usize = 32;

/// The client is so far behind that events, or its session, must be given up.
pub(super) struct TooSlow;

/// A sign that the client lags.
#[derive(Clone, Copy)]
struct Lag {
    seen: Instant,
    /// How long the first event had been due by then.
    backlog: Duration,
}

#[derive(Default)]
pub(super) struct EventQueue {
    events: VecDeque<QueuedEvent>,
    /// The events of quiet regions that go before those of `events`. They are all due.
    overtaking: VecDeque<QueuedEvent>,
    pops_until_sharing: usize,
    held: HeldVectors,
    dropped: DroppedEvents,
    dropper: Dropper,
    /// Whether an event that was due has had to wait for the client's window or pace.
    blocked: bool,
    pops_until_search: usize,
    load: LoadMeter,
    /// The policy in force, once one has been chosen.
    policy: Option<Dropping>,
    lag: Option<Lag>,
    /// How many events have been dropped or shed.
    pub(super) drops: u64,
}

impl EventQueue {
    pub(super) fn len(&self) -> usize {
        self.overtaking.len() + self.events.len() + self.held.len()
    }

    /// The events that wait, apart from held vectors.
    pub(super) fn events(&self) -> impl Iterator<Item = &Stamped> {
        self.overtaking
            .iter()
            .chain(&self.events)
            .map(|it| &it.event)
    }

    /// Chooses the policy for a client with this `pace`, by the settings and by its load.
    pub(super) fn choose_policy(&mut self, pace: Duration, settings: &RelaySettings) -> Dropping {
        *self.policy.insert(match settings.dropping {
            Dropping::Deadline if self.load.check_overload(pace) => {
                Dropping::red(settings.threshold)
            }
            policy => policy,
        })
    }

    /// How many events are due.
    pub(super) fn count_due(&self, timing: Timing, cx: &PollContext) -> usize {
        self.overtaking.len() + self.first_not_due(timing, cx)
    }

    fn first_not_due(&self, timing: Timing, cx: &PollContext) -> usize {
        self.events
            .partition_point(|it| it.due(timing, cx) <= cx.now)
    }

    pub(super) fn busiest_region(&self) -> Option<Region> {
        sharing::busiest_region(&self.events)
    }

    /// Gives up all of a region's events.
    pub(super) fn shed(&mut self, region: Region, cx: &mut PollContext) {
        let before = self.events.len();
        self.events.retain(|it| it.event.region() != region);
        self.count_drops(Counter::Shed, before - self.events.len(), cx);
    }

    pub(super) fn push(&mut self, queued: QueuedEvent, cx: &mut PollContext) {
        self.load.note_arrival(cx.now);
        let event = &queued.event;
        if event.kind().is_correlated() {
            self.restore_state_before(event, cx);
        } else if event.kind() == Kind::Superseding {
            if let Some(superseded) = self.held.take_superseded(event) {
                cx.counters.add(Counter::VectorsSkipped, 1);
                self.dropped.remember(superseded, event.time());
            }
            if cx.now < queued.held_until && self.held.has_room_for(event) {
                return self.held.insert(queued);
            }
        }
        self.insert(queued, cx.now);
    }

    /// Puts an event at its place in the order, and ends any hold on it.
    fn insert(&mut self, mut queued: QueuedEvent, now: Instant) {
        queued.held_until = queued.held_until.min(now);
        let id = queued.event.id();
        let is_earlier = |other: &QueuedEvent| other.event.id() < id;
        if self.events.back().is_none_or(is_earlier) {
            self.events.push_back(queued);
        } else {
            let position = self.events.partition_point(is_earlier);
            self.events.insert(position, queued);
        }
    }

    /// Queues the dropped events and held vectors on which a correlated event depends.
    fn restore_state_before(&mut self, correlated: &Stamped, cx: &mut PollContext) {
        let rescinded = self.dropped.rescind(correlated.region(), correlated.time());
        cx.counters.add(Counter::Rescinded, rescinded.len());
        let held = self
            .held
            .take_stamped_by(correlated.region(), correlated.time());
        for queued in rescinded.into_iter().chain(held) {
            self.insert(queued, cx.now);
        }
    }

    /// Queues the vectors whose hold is over by `until`, and returns when the next hold ends.
    pub(super) fn end_holds(&mut self, until: Instant, now: Instant) -> Option<Instant> {
        for queued in self.held.take_due(until) {
            self.insert(queued, now);
        }
        self.held.next_due()
    }

    /// When the first event is to leave.
    pub(super) fn due(&self, timing: Timing, cx: &PollContext) -> Option<Instant> {
        let first = self.overtaking.front().or(self.events.front());
        first.map(|first| first.due(timing, cx))
    }

    /// Notes whether the first event is `blocked`: due, but waiting for the client. Then checks the
    /// limits on the queue, and drops all obsolete events if it is full and the policy allows.
    pub(super) fn check_backlog(
        &mut self,
        blocked: bool,
        timing: Timing,
        regions: &Regions,
        cx: &mut PollContext,
    ) -> Result<(), TooSlow> {
        self.blocked = blocked;
        let oldest_due = self.events.front().map(|it| it.due(timing, cx));
        let backlog = cx.now - oldest_due.unwrap_or(cx.now);
        let may_drop = cx.settings.dropping != Dropping::Off;
        if may_drop && blocked && backlog > cx.settings.threshold {
            self.lag = Some(Lag {
                seen: cx.now,
                backlog,
            });
        }
        let keeps_up = if self.events.len() < MAX_QUEUED {
            backlog < MAX_WAIT
        } else {
            if may_drop {
                self.drop_obsolete(DropCount::All, self.events.len(), regions, cx);
            }
            self.events.len() < MAX_QUEUED_AFTER_PURGE
        };
        keeps_up.then_some(()).ok_or(TooSlow)
    }

    /// How long events wait, if this client is so far behind that it wants no obsolete ones.
    pub(super) fn backlog(&self, now: Instant) -> Option<Duration> {
        let recent = self.lag.filter(|lag| now - lag.seen <= LAG_LIFETIME);
        recent.map(|lag| lag.backlog)
    }

    /// Drops what the policy says, and then takes the first event if it is due.
    pub(super) fn pop(
        &mut self,
        timing: Timing,
        regions: &Regions,
        cx: &mut PollContext,
    ) -> Option<QueuedEvent> {
        self.share_among_regions(timing, cx);
        let queued = self.overtaking.pop_front().or_else(|| {
            self.pops_until_search = self.pops_until_search.saturating_sub(1);
            match self.policy.unwrap_or(cx.settings.dropping) {
                Dropping::Deadline => self.meet_deadlines(timing, regions, cx),
                policy => self.drop_by_age(policy, timing, regions, cx),
            }
            self.events
                .pop_front_if(|first| first.due(timing, cx) <= cx.now)
        });
        let is_next_due = self.due(timing, cx).is_some_and(|due| due <= cx.now);
        self.load.note_departure(is_next_due, cx.now);
        queued
    }

    fn share_among_regions(&mut self, timing: Timing, cx: &PollContext) {
        self.pops_until_sharing = self.pops_until_sharing.saturating_sub(1);
        let is_behind =
            |first: &QueuedEvent| cx.now - first.due(timing, cx) > cx.settings.threshold;
        if self.blocked
            && self.pops_until_sharing == 0
            && self.events.front().is_some_and(is_behind)
        {
            let due = self.first_not_due(timing, cx);
            let mut quiet = sharing::take_quiet_regions(&mut self.events, due, SHARED_RUN);
            self.overtaking.append(&mut quiet);
            self.pops_until_sharing = SHARED_RUN;
        }
    }

    fn meet_deadlines(&mut self, timing: Timing, regions: &Regions, cx: &mut PollContext) {
        if !self.blocked || self.pops_until_search > 0 {
            return;
        }
        let forecast = Forecast {
            arrival: cx.time() + timing.last_hop,
            work: self.load.work(timing.pace),
            threshold: cx.settings.threshold,
        };
        if forecast.foresees_lateness(&self.events) {
            let obsolete = find_obsolete(&self.events, self.first_not_due(timing, cx), regions);
            self.remove_obsolete(&forecast.choose(&self.events, obsolete), cx);
            self.pops_until_search = self.events.len() / SEARCH_COST_PER_EVENT;
        }
    }

    /// Applies one of the thesis's policies.
    fn drop_by_age(
        &mut self,
        policy: Dropping,
        timing: Timing,
        regions: &Regions,
        cx: &mut PollContext,
    ) {
        let Some(first) = self.events.front() else {
            return;
        };
        let time = first.event.time();
        let transit = cx.clock.time(first.arrived) - time;
        let backlog = cx.now - first.due(timing, cx);
        let last_hop = regions
            .last_hop(first.event.region())
            .min(timing.delay_bound);
        // The time for which it was held on purpose is left out, since that is no sign of overload.
        let age = transit + backlog + last_hop;
        let decision = self
            .dropper
            .decide(age, time, policy, cx.settings.threshold);
        if self.blocked && self.pops_until_search == 0 && decision != DropDecision::default() {
            if decision.obsolete == DropCount::All {
                self.lag = Some(Lag {
                    seen: cx.now,
                    backlog,
                });
            }
            self.thin(decision, timing, regions, cx);
            self.pops_until_search = self.events.len() / SEARCH_COST_PER_EVENT;
        }
    }

    /// Carries out a decision of the policy. Only events that are due are dropped, since the others
    /// are not yet in anyone's way.
    fn thin(
        &mut self,
        decision: DropDecision,
        timing: Timing,
        regions: &Regions,
        cx: &mut PollContext,
    ) {
        let due = self.first_not_due(timing, cx);
        let obsolete = self.drop_obsolete(decision.obsolete, due, regions, cx);
        if obsolete > 0 {
            self.dropper.obsolete.restart();
        }
        let valid = self.drop_valid(decision.valid, due - obsolete, cx);
        if valid > 0 {
            self.dropper.valid.restart();
        }
    }

    /// Drops the oldest obsolete events among the first `within`, and returns how many it dropped.
    fn drop_obsolete(
        &mut self,
        count: DropCount,
        within: usize,
        regions: &Regions,
        cx: &mut PollContext,
    ) -> usize {
        let mut obsolete = find_obsolete(&self.events, within, regions);
        obsolete.truncate(count.limit());
        self.remove_obsolete(&obsolete, cx);
        obsolete.len()
    }

    /// Drops these events. They are remembered, in case a correlated event turns out to need them.
    fn remove_obsolete(&mut self, obsolete: &[Obsolete], cx: &mut PollContext) {
        if obsolete.is_empty() {
            return;
        }
        let mut to_drop = obsolete.iter().peekable();
        for (position, queued) in std::mem::take(&mut self.events).into_iter().enumerate() {
            match to_drop.next_if(|next| next.position == position) {
                Some(found) => self.dropped.remember(queued, found.superseded_at),
                None => self.events.push_back(queued),
            }
        }
        self.count_drops(Counter::DroppedObsolete, obsolete.len(), cx);
    }

    /// Drops the oldest events that are not correlated among the first `within`, and returns how
    /// many it dropped. They are gone for good.
    fn drop_valid(&mut self, count: DropCount, within: usize, cx: &mut PollContext) -> usize {
        if count == DropCount::None {
            return 0;
        }
        let mut position = 0;
        let mut dropped = 0;
        self.events.retain(|queued| {
            let may_drop = position < within && !queued.event.kind().is_correlated();
            position += 1;
            if may_drop && dropped < count.limit() {
                dropped += 1;
                return false;
            }
            true
        });
        self.count_drops(Counter::DroppedValid, dropped, cx);
        dropped
    }

    fn count_drops(&mut self, counter: Counter, dropped: usize, cx: &mut PollContext) {
        cx.counters.add(counter, dropped);
        self.drops += dropped as u64;
    }
}
