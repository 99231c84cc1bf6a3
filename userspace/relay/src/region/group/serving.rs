//! Counts the actions that reach no server.
//!
//! Only the server's own relay knows that it has one. So that relay sends a receipt to the relay
//! that stamped each action, and that one counts the actions for which no receipt comes.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fairlag_client::MeshTime;
use fairlag_client::internal::{EventId, RelayId};
use fairlag_core::Instant;
use fairlag_core::internal::sooner;

use super::state::Group;
use crate::counters::Counter;
use crate::region::context::GroupContext;
use crate::region::message::{Message, Served};

/// How long an action waits for its receipt. It is longer than a relay's death holds one up.
const RECEIPT_TIMEOUT: Duration = Duration::from_secs(4);

/// The most actions that wait, which is that long at 16,000 a second. Further ones are not counted.
const MAX_AWAITED: usize = 65_536;

/// A receipt covers all actions since the server took over, so few are needed. The last is sent this
/// many times, since nothing follows it to make up for its loss.
const RECEIPT_INTERVAL: Duration = Duration::from_millis(250);
const RECEIPT_COPIES: u8 = 3;

#[derive(Default)]
pub(super) struct Actions {
    /// The time of each action that we have stamped, and when it counts as unserved.
    awaited: VecDeque<(MeshTime, Instant)>,
    /// Every action of this stretch of time has gone to a server at this relay.
    run: Option<Served>,
    /// The receipt for each member, and how often it is still to be sent.
    receipts: BTreeMap<RelayId, (Served, u8)>,
    receipts_due: Instant,
}

impl Actions {
    pub(super) fn await_receipt(&mut self, time: MeshTime, now: Instant) {
        if self.awaited.len() < MAX_AWAITED {
            self.awaited.push_back((time, now + RECEIPT_TIMEOUT));
        }
    }

    pub(super) fn take_receipt(&mut self, Served { from, to }: Served) {
        self.awaited.retain(|(time, _)| !(from..=to).contains(time));
    }
}

impl Group {
    /// Notes whether the action whose turn has come was given to a server at this relay.
    pub(in crate::region) fn note_action(
        &mut self,
        id: EventId,
        is_served: bool,
        cx: &mut GroupContext,
    ) {
        let actions = &mut self.actions;
        let run = actions.run.take().filter(|run| run.to <= id.time);
        if !is_served {
            return;
        }
        let served = *actions.run.insert(Served {
            from: run.map_or(id.time, |run| run.from),
            to: id.time,
        });
        if id.origin == cx.mesh.id() {
            actions.take_receipt(served);
        } else if self
            .members
            .get(&id.origin)
            .is_some_and(|it| it.history.is_some())
            && let Some((old, _)) = actions.receipts.insert(id.origin, (served, RECEIPT_COPIES))
            && old.from != served.from
        {
            cx.unicast(self.own, id.origin, &Message::Served(old));
        }
    }

    /// Sends receipts, and counts our actions that got none. Returns when to be called next.
    pub(super) fn poll_actions(&mut self, cx: &mut GroupContext) -> Option<Instant> {
        let now = cx.poll.now;
        while self
            .actions
            .awaited
            .pop_front_if(|it| it.1 <= now)
            .is_some()
        {
            // The server may be at a relay that sends no receipts.
            cx.count(Counter::NoServer, (!self.has_first_release_member()).into());
        }
        let actions = &mut self.actions;
        if !actions.receipts.is_empty() && actions.receipts_due <= now {
            actions.receipts_due = now + RECEIPT_INTERVAL;
            actions.receipts.retain(|relay, (served, copies)| {
                cx.unicast(self.own, *relay, &Message::Served(*served));
                *copies -= 1;
                *copies > 0
            });
        }
        let receipts_due = (!actions.receipts.is_empty()).then_some(actions.receipts_due);
        sooner(receipts_due, actions.awaited.front().map(|it| it.1))
    }
}
