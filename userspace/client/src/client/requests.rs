//! The game's requests that no session has sent yet.

use std::collections::VecDeque;

use crate::access::Request;
use crate::event::MAX_PAYLOAD;

/// The most requests that wait. At a relay's default rate limit they are eight seconds of traffic,
/// which is enough to ride out a restart of the relay.
const MAX_WAITING: usize = 16_384;

/// Why a [`Client`](crate::Client) did not take a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The payload is longer than [`MAX_PAYLOAD`].
    #[error("an event's payload can have {MAX_PAYLOAD} bytes at most")]
    TooLong,
    /// Too many requests wait already.
    #[error("{MAX_WAITING} requests are waiting: the relay is away, or they come too fast")]
    Backlog,
}

/// A queue that gives each request the number by which the game knows it. These numbers run on
/// from one session to the next, while the numbers on the wire start again from zero.
#[derive(Default)]
pub(super) struct RequestQueue {
    waiting: VecDeque<Vec<u8>>,
    next_number: u64,
}

impl RequestQueue {
    /// Queues a request, and returns its number.
    pub(super) fn push(&mut self, request: Request) -> Result<u64, ClientError> {
        if self.waiting.len() >= MAX_WAITING {
            return Err(ClientError::Backlog);
        }
        self.push_own(request);
        Ok(self.next_number - 1)
    }

    /// Queues a request of the client's own. They are few, and the limit does not apply to them.
    pub(super) fn push_own(&mut self, request: Request) {
        self.waiting.push_back(request.to_bytes());
        self.next_number += 1;
    }

    pub(super) fn pop(&mut self) -> Option<Vec<u8>> {
        self.waiting.pop_front()
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    /// The number of the request that `pop` will return next.
    pub(super) fn first_number(&self) -> u64 {
        self.next_number.wrapping_sub(self.waiting.len() as u64)
    }
}
