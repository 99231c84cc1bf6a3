//! Sends each action a second time, so that one lost frame loses no action.
//!
//! The copy rides at the front of the next frame, which is the one that would tell the server proxy
//! of the gap. So it costs bytes, but seldom a datagram, and nobody waits longer for it. Asking for
//! a lost action would take a round trip, which the farthest player does not have to spare.

use std::time::Duration;

use fairlag_core::internal::Bucket;
use fairlag_core::{Host, Instant};
use fairlag_tunnel::internal::Dialer;

use crate::message::Head;

/// If no frame leaves within this time, the copies get one of their own. It is a little over a
/// game's frame at 60 Hz, so that they can ride with a lone player's next action.
const MAX_DELAY: Duration = Duration::from_millis(20);

/// A larger datagram would cross Ethernet in fragments, so it is bulk and not play.
const MAX_PAYLOAD: usize = 1472;

#[derive(Default)]
pub(super) struct Repeats {
    /// The bytes a second that may be sent again.
    budget: u32,
    spent: Bucket,
    /// Copies, each after its length, of messages whose frame has yet to leave.
    fresh: Vec<u8>,
    /// The same for those whose frame has left.
    ready: Vec<u8>,
    due: Option<Instant>,
    /// The messages for which the budget had no room.
    refused: u64,
}

impl Repeats {
    pub(super) fn refused(&self) -> u64 {
        self.refused
    }

    pub(super) fn set_budget(&mut self, bytes_per_second: u32) {
        self.budget = bytes_per_second;
    }

    /// Starts over for a server proxy that may not know which of the originals have been delivered.
    pub(super) fn reset(&mut self) {
        *self = Self {
            refused: self.refused,
            ..Self::default()
        };
    }

    /// Keeps a copy, to be sent after the frame that is being filled.
    pub(super) fn keep(&mut self, (head, payload): (Head, &[u8]), now: Instant) {
        if self.budget == 0 {
            return;
        }
        let length = head.len() + payload.len();
        if payload.len() > MAX_PAYLOAD {
            return;
        }
        if !self.spent.take(length as u32, self.budget, now) {
            self.refused += 1;
            return;
        }
        self.fresh.extend((length as u16).to_be_bytes());
        self.fresh.extend_from_slice(&head);
        self.fresh.extend_from_slice(payload);
    }

    /// Queues the copies whose originals have left.
    pub(super) fn send(&mut self, tunnel: &mut Dialer, now: Instant, host: &mut impl Host) {
        let mut rest = &self.ready[..];
        while let Some((length, after)) = rest.split_first_chunk() {
            let (message, after) = after.split_at(u16::from_be_bytes(*length).into());
            tunnel.send(&[], message, now, host);
            rest = after;
        }
        self.ready.clear();
        self.due = None;
    }

    /// To be called just before the tunnel is flushed. Returns when to be called next.
    pub(super) fn poll(
        &mut self,
        tunnel: &mut Dialer,
        now: Instant,
        host: &mut impl Host,
    ) -> Option<Instant> {
        if self.due.is_some_and(|due| due <= now) {
            self.send(tunnel, now, host);
        }
        if !self.fresh.is_empty() {
            self.ready.append(&mut self.fresh);
            self.due.get_or_insert((now + MAX_DELAY).last_beat());
        }
        self.due
    }
}
