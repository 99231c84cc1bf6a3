//! One region at one relay. This file hands each message and each poll to one of these parts:
//!
//! - `joining` keeps the list of members, and opens the streams between them.
//! - `sending` sends this relay's stream.
//! - `receiving` takes the other members' streams, and orders the correlated events of all.
//! - `batching` thins the stream to a member that lags.
//! - `limiting` holds players to the rate at which the slowest subscriber reads.
//! - `catching_up` fetches the states that this relay has missed.
//! - `serving` counts the actions that reach no server.

mod batching;
mod catching_up;
mod joining;
mod limiting;
mod receiving;
mod sending;
mod serving;
mod state;

use std::time::Duration;

use fairlag_client::internal::RelayId;
use fairlag_client::{Kind, MeshTime};
use fairlag_core::Instant;

pub(super) use self::limiting::LimitSource;
pub(super) use self::state::Group;
use super::context::GroupContext;
use super::message::{Message, StreamEvent};
use super::output::Output;
use crate::mesh::Term;

/// A group is polled at least this often, so that the log of a quiet region is freed.
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(2);

impl Group {
    /// Sends an event to the members and to our own subscribers. Events must be published in the
    /// order in which their ids were assigned.
    pub(super) fn publish(&mut self, event: StreamEvent, cx: &mut GroupContext) {
        if event.event.kind() == Kind::Action {
            self.actions.await_receipt(event.event.time(), cx.poll.now);
        }
        self.send_event(&event, cx);
        self.accept(event, cx.poll.now, cx);
    }

    /// Takes a message that `relay` sent in its `term`.
    pub(super) fn receive(
        &mut self,
        relay: RelayId,
        term: Term,
        message: Message,
        arrived: Instant,
        cx: &mut GroupContext,
    ) {
        let now = cx.poll.now;
        if let Message::Greeting(greeting) = message {
            return self.take_greeting(relay, term, greeting, cx);
        }
        let Some(member) = self.members.get_mut(&relay).filter(|it| it.term == term) else {
            return;
        };
        match (message, &mut member.inbound) {
            (Message::Event(event), Some(inbound)) => {
                let is_new = inbound.receive(event.event.id().sequence, event.watermark, now);
                if is_new {
                    self.accept_from(relay, event, arrived, cx);
                }
            }
            (Message::Mark(mark), Some(inbound)) => inbound.mark(mark, now),
            (Message::Gone(first), Some(inbound)) => inbound.give_up_before(first),
            (Message::Skip(skip), Some(inbound)) => {
                inbound.skip(skip, now);
                if self
                    .reorder
                    .has_correlated_between(skip.time, skip.superseded_at)
                {
                    self.rescind_skips(cx);
                }
            }
            (Message::Nack(term, missing), _) if term == self.own.term => {
                let lags = member.batch.is_some();
                self.take_nack(relay, &missing, lags, cx);
            }
            (Message::Lagging(interval), _) => self.take_lag_report(relay, interval, now),
            (Message::Feedback(feedback), _) => cx.outputs.push(Output::Feedback(feedback)),
            (Message::Limit(rate), _) => self.limits.set(LimitSource::Member(relay), rate, now),
            (Message::Served(served), _) => self.actions.take_receipt(served),
            (Message::StateRequest(cursor, size), _) => {
                self.send_state_page(relay, cursor, size, cx)
            }
            (Message::StatePage(page), _) => self.take_state_page(relay, &page, cx),
            // It is of a stream that no greeting has opened yet, or about an earlier term of ours.
            _ => {}
        }
    }

    /// Does what is due, and returns when to be called next. Every event that has an id must have
    /// been published.
    pub(super) fn poll(&mut self, cx: &mut GroupContext) -> Instant {
        let watermark = self.earliest_stamp(cx.poll.settled, cx.poll);
        let now = cx.poll.now;
        self.watermark = self.watermark.max(watermark);
        self.log.expire(now);
        let times = [
            self.send_greetings(cx),
            self.try_go_live(cx),
            self.release_correlated(watermark, cx),
            self.poll_marks(cx),
            self.send_nacks(cx),
            self.send_batches(cx),
            self.report_gaps(cx),
            self.poll_limits(cx),
            self.poll_fetch(cx),
            self.poll_actions(cx),
        ];
        times
            .into_iter()
            .flatten()
            .fold(now + MAX_POLL_INTERVAL, Instant::min)
    }

    /// Passes on all that waits, to members and subscribers, and promises that no more will come.
    pub(super) fn withdraw(&mut self, cx: &mut GroupContext) {
        self.flush_batches(cx);
        self.send_mark(MeshTime::NEVER, cx);
        self.release_before(MeshTime::NEVER, cx);
    }
}
