//! The other members' streams. What arrives is passed on, what is missing is asked for, and a
//! correlated event waits until no stream can bring an earlier one.

use fairlag_client::MeshTime;
use fairlag_client::internal::RelayId;
use fairlag_core::Instant;
use fairlag_core::internal::sooner;

use super::state::{Group, MIN_IDLE_MARK_INTERVAL};
use crate::counters::Counter;
use crate::region::context::GroupContext;
use crate::region::member::Member;
use crate::region::message::{Message, Skip, StreamEvent};
use crate::region::output::{Output, ReadyEvent};

impl Group {
    /// Takes a new event from the member `origin`.
    pub(super) fn accept_from(
        &mut self,
        origin: RelayId,
        event: StreamEvent,
        arrived: Instant,
        cx: &mut GroupContext,
    ) {
        let delay = cx.poll.clock.time(arrived) - event.event.time();
        cx.count(Counter::Received, 1);
        cx.outputs.push(Output::Transit { origin, delay });
        self.accept(event, arrived, cx);
    }

    /// Passes on a new event, ours or a member's. A correlated one must first wait for its turn.
    pub(super) fn accept(&mut self, event: StreamEvent, arrived: Instant, cx: &mut GroupContext) {
        let StreamEvent { event, holds, .. } = event;
        self.record_state(&event, cx);
        if event.kind().is_correlated() {
            self.make_hot(cx.poll.now);
            self.reorder.insert(event, cx.poll.now);
            self.rescind_skips(cx);
        } else {
            cx.outputs.push(Output::Event(ReadyEvent {
                event,
                holds,
                late: false,
                arrived,
            }));
        }
    }

    /// Asks for the skipped events on which a waiting correlated event depends.
    pub(super) fn rescind_skips(&mut self, cx: &mut GroupContext) {
        let is_needed = |skip: &Skip| {
            self.reorder
                .has_correlated_between(skip.time, skip.superseded_at)
        };
        for member in self.members.values_mut() {
            if let Some(inbound) = &mut member.inbound {
                let rescinded = inbound.rescind(is_needed, cx.poll.now);
                cx.count(Counter::Rescinded, rescinded);
            }
        }
    }

    /// Passes on the correlated events whose turn has come. Returns when another's turn may come
    /// without any message arriving. `watermark` is the relay's own, which moves with the clock.
    pub(super) fn release_correlated(
        &mut self,
        watermark: MeshTime,
        cx: &mut GroupContext,
    ) -> Option<Instant> {
        let now = cx.poll.now;
        if !self.is_live() || self.reorder.first().is_none() {
            return None;
        }
        let waited_for = self.members.values().filter(|it| it.is_waited_for(now));
        let streams = waited_for.filter_map(|member| member.inbound.as_ref());
        let complete = streams
            .map(|it| it.complete_until())
            .fold(self.watermark, MeshTime::min);
        self.release_before(complete, cx);

        // The next event may be waiting for our own watermark, or for an unreachable member.
        let time = self.reorder.first()?.time();
        let watermark_passes = (self.watermark <= time).then(|| now + (time.next() - watermark));
        let given_up = self.members.values().filter_map(Member::given_up_at);
        sooner(watermark_passes, given_up.filter(|at| now < *at).min())
    }

    /// Passes on the correlated events that are stamped before `complete`, or can wait no longer.
    pub(super) fn release_before(&mut self, complete: MeshTime, cx: &mut GroupContext) {
        let now = cx.poll.now;
        while let Some(released) = self.reorder.release(complete, now) {
            cx.count(Counter::Late, released.late.into());
            cx.count(Counter::Overdue, released.overdue.into());
            cx.outputs.push(Output::Event(ReadyEvent {
                event: released.event,
                holds: None,
                late: released.late,
                arrived: now,
            }));
        }
    }

    /// Says so if events may have been lost, and returns when an outage will have lasted too long.
    pub(super) fn report_gaps(&mut self, cx: &mut GroupContext) -> Option<Instant> {
        let mut next = None;
        for member in self.members.values_mut() {
            next = sooner(next, member.check_outage(cx.poll.now));
            if std::mem::take(&mut member.has_gap) {
                member.has_lost_states = true;
                self.has_gap = true;
            }
        }
        if std::mem::take(&mut self.has_gap) {
            cx.outputs.push(Output::Gap(self.own.region));
        }
        next
    }

    /// Asks each member for its missing events, and for marks if a correlated event has long waited
    /// for them. Returns when to be called next.
    pub(super) fn send_nacks(&mut self, cx: &mut GroupContext) -> Option<Instant> {
        let now = cx.poll.now;
        let mut next = None;
        for (&relay, member) in &mut self.members {
            let (Some(timeout), Some(inbound)) = (member.timeout(), &mut member.inbound) else {
                continue;
            };
            let lost = inbound.take_lost();
            cx.count(Counter::Lost, lost);
            member.has_gap |= lost > 0;
            let missing = inbound.next_nack(timeout, now);
            if !missing.is_empty() {
                cx.unicast(self.own, relay, &Message::Nack(member.term, missing));
            }
            next = sooner(next, inbound.nack_due());

            // The member may have missed the correlated event, and so not know that marks are due.
            if let Some(waiting) = self.reorder.first()
                && inbound.complete_until() <= waiting.time()
            {
                let mark_timeout = timeout + MIN_IDLE_MARK_INTERVAL;
                let mut due = member.next_request.max(waiting.since + mark_timeout);
                if due <= now {
                    cx.unicast(self.own, relay, &Message::Nack(member.term, Vec::new()));
                    due = now + mark_timeout;
                    member.next_request = due;
                }
                next = sooner(next, Some(due));
            }
        }
        next
    }
}
