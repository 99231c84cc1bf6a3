//! One direction of a session: the sender keeps numbered messages until they are acknowledged,
//! and the receiver takes each number once.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::{Buf, BufMut};
use fairlag_core::Instant;
use fairlag_core::internal::sooner;

use crate::wire::Parsed;

/// The most requests that a client has in flight, and so the most that a relay keeps behind a
/// missing one. The two must agree: only a few requests are resent in each round trip, so a client
/// that got further ahead than the relay's buffer would never catch up.
pub const MAX_REQUESTS: usize = 1024;

/// How long an acknowledgement may wait for other messages to share its frame. Most games send more
/// often than this, so they need no extra frames.
pub const ACK_DELAY: Duration = Duration::from_millis(20);

/// How many messages an [`Ack`] describes: the first missing one, and one for each bit.
const ACK_SPAN: usize = 65;

/// How often the retransmission timeout may double. At eight times the usual timeout, a session
/// still recovers soon after an outage.
const MAX_BACKOFF: u8 = 3;

/// What the timeout allows beyond the round trip: the receiver's delay of its acknowledgement, and
/// as much again for jitter.
const TIMEOUT_MARGIN: Duration = ACK_DELAY.saturating_mul(2);

/// The same for a message that a later one has overtaken. A receiver reports a gap at once, so
/// this need only allow for reordering.
const REORDERING_MARGIN: Duration = Duration::from_millis(5);

/// The timeout doubles only after this many resends, since one loss says little about the path.
const RESENDS_PER_DOUBLING: u8 = 2;

/// A selective acknowledgement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ack {
    /// The number of the first message that has not arrived.
    pub next: u64,
    /// A bit for each later message that has arrived. The lowest bit stands for `next + 1`.
    pub later: u64,
}

impl Ack {
    pub(super) fn parse(bytes: &mut &[u8]) -> Parsed<Self> {
        Ok(Self {
            next: bytes.try_get_u64()?,
            later: bytes.try_get_u64()?,
        })
    }

    pub(super) fn emit(self, out: &mut Vec<u8>) {
        out.put_u64(self.next);
        out.put_u64(self.later);
    }
}

/// Something that an [`Outbox`] can send.
pub trait Message {
    /// Appends the message's bytes.
    fn emit(&self, out: &mut Vec<u8>);
}

/// Something that puts several messages in one record.
pub trait Packer<T> {
    /// Appends some of the first `messages`, within `limit`, and returns how many. If that is none,
    /// what it has appended is discarded.
    fn pack<'a>(
        &mut self,
        messages: impl Iterator<Item = &'a T> + Clone,
        out: &mut Vec<u8>,
        limit: usize,
    ) -> usize
    where
        T: 'a;
}

/// Leaves each message in a record of its own.
struct Singly;

impl<T> Packer<T> for Singly {
    fn pack<'a>(&mut self, _: impl Iterator<Item = &'a T>, _: &mut Vec<u8>, _: usize) -> usize
    where
        T: 'a,
    {
        0
    }
}

struct Sent<T> {
    /// The message, until it is selectively acknowledged.
    message: Option<T>,
    last_sent: Instant,
    resends: u8,
}

impl<T> Sent<T> {
    /// When to send it again, with `timeout` doubled for earlier resends.
    fn resend_at(&self, timeout: Duration) -> Instant {
        self.last_sent + timeout * (1 << (self.resends / RESENDS_PER_DOUBLING))
    }
}

/// The sending half: numbers messages, and resends them until they are acknowledged.
pub struct Outbox<T> {
    /// The number of the first of `sent`.
    first: u64,
    sent: VecDeque<Sent<T>>,
    /// The numbers to go in the next frames.
    due: VecDeque<u64>,
    /// One more than the highest number known to have arrived.
    acked_end: u64,
}

impl<T> Default for Outbox<T> {
    fn default() -> Self {
        Self {
            first: 0,
            sent: VecDeque::new(),
            due: VecDeque::new(),
            acked_end: 0,
        }
    }
}

impl<T: Message> Outbox<T> {
    /// The number that the next message will get.
    pub fn next(&self) -> u64 {
        self.first + self.sent.len() as u64
    }

    /// The number of messages in flight, counted from the first that is not acknowledged.
    pub fn len(&self) -> usize {
        self.sent.len()
    }

    /// Whether every message has been acknowledged.
    pub fn is_empty(&self) -> bool {
        self.sent.is_empty()
    }

    /// The messages that are not known to have arrived.
    pub fn unacknowledged(&self) -> impl Iterator<Item = &T> {
        self.sent.iter().filter_map(|sent| sent.message.as_ref())
    }

    /// Gives a message the next number, and queues it for the next frame.
    pub fn push(&mut self, message: T, now: Instant) {
        self.due.push_back(self.next());
        self.sent.push_back(Sent {
            message: Some(message),
            last_sent: now,
            resends: 0,
        });
    }

    /// Forgets the messages that have arrived. Returns false, and does nothing, if `ack` covers
    /// messages that were never sent.
    pub fn acknowledge(&mut self, ack: Ack) -> bool {
        if ack.next > self.next() {
            return false;
        }
        self.sent
            .drain(..ack.next.saturating_sub(self.first) as usize);
        self.first = self.first.max(ack.next);
        let mut later = ack.later;
        while later != 0 {
            let number = ack.next + 1 + u64::from(later.trailing_zeros());
            if let Some(sent) = self.get(number) {
                sent.message = None;
                self.acked_end = self.acked_end.max(number + 1);
            }
            later &= later - 1;
        }
        true
    }

    fn get(&mut self, number: u64) -> Option<&mut Sent<T>> {
        self.sent.get_mut(number.checked_sub(self.first)? as usize)
    }

    /// Queues the messages whose timeout has passed again, and returns when to call it next.
    pub fn retry(&mut self, round_trip: Duration, now: Instant) -> Option<Instant> {
        let mut next = None;
        for (number, sent) in (self.first..).zip(&mut self.sent).take(ACK_SPAN) {
            let overtaken = number < self.acked_end;
            let timeout = round_trip
                + if overtaken {
                    REORDERING_MARGIN
                } else {
                    TIMEOUT_MARGIN
                };
            if sent.message.is_some() {
                if sent.resend_at(timeout) <= now {
                    sent.last_sent = now;
                    sent.resends = (sent.resends + 1).min(RESENDS_PER_DOUBLING * MAX_BACKOFF);
                    self.due.push_back(number);
                }
                next = sooner(next, Some(sent.resend_at(timeout)));
            }
            // The rest were sent later, and are not due before this one.
            if sent.resends == 0 && !overtaken {
                break;
            }
        }
        next
    }

    /// Whether any message waits for a frame.
    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    fn message(&self, number: u64) -> Option<&T> {
        let sent = self.sent.get(number.checked_sub(self.first)? as usize)?;
        sent.message.as_ref()
    }

    /// The due messages from the first on, for as long as their numbers are consecutive.
    fn due_in_a_row(&self, first: u64) -> impl Iterator<Item = &T> + Clone {
        let numbers = self.due.iter().zip(first..);
        numbers.map_while(|(due, next)| self.message(next).filter(|_| *due == next))
    }

    /// Appends as many of the due messages as fit in a frame of `limit` bytes.
    pub fn fill(&mut self, frame: &mut Vec<u8>, limit: usize) {
        self.fill_with(&mut Singly, frame, limit);
    }

    /// The same for a receiver that reads what `packer` writes.
    pub fn fill_with(&mut self, packer: &mut impl Packer<T>, frame: &mut Vec<u8>, limit: usize) {
        while let Some(&number) = self.due.front() {
            let mut count = 1;
            if let Some(message) = self.message(number) {
                let record_start = frame.len();
                frame.put_u64(number);
                let length_at = frame.len();
                frame.put_u16(0);
                let message_start = frame.len();
                count = packer.pack(self.due_in_a_row(number), frame, limit);
                if count == 0 {
                    frame.truncate(message_start);
                    message.emit(frame);
                    count = 1;
                }
                if frame.len() > limit {
                    return frame.truncate(record_start);
                }
                let length = (frame.len() - message_start) as u16;
                frame[length_at..message_start].copy_from_slice(&length.to_be_bytes());
            }
            self.due.drain(..count);
            // What did not fit a run goes best in the next frame's.
            if count > 1 && limit - frame.len() < limit / 2 {
                return;
            }
        }
    }
}

/// The receiving half: holds messages until all earlier ones have been taken.
pub struct Inbox<T> {
    next: u64,
    waiting: BTreeMap<u64, T>,
}

impl<T> Default for Inbox<T> {
    fn default() -> Self {
        Self {
            next: 0,
            waiting: BTreeMap::new(),
        }
    }
}

impl<T> Inbox<T> {
    /// Whether this number is new, and among the next `span`.
    pub fn wants(&self, number: u64, span: u64) -> bool {
        (self.next..self.next + span).contains(&number) && !self.waiting.contains_key(&number)
    }

    /// Stores a message for which [`Self::wants`] was true.
    pub fn insert(&mut self, number: u64, message: T) {
        self.waiting.insert(number, message);
    }

    /// The number of the first message that has not been taken.
    pub fn next(&self) -> u64 {
        self.next
    }

    /// Counts a wanted message as taken without storing it, if it is the next. Says whether it is.
    pub fn skip(&mut self, number: u64) -> bool {
        let is_next = number == self.next;
        self.next += u64::from(is_next);
        is_next
    }

    /// The next message in order, if it is here.
    pub fn peek(&self) -> Option<&T> {
        self.waiting.get(&self.next)
    }

    /// Takes the next message in order, with its number. Only then does `ack` move past it.
    pub fn pop(&mut self) -> Option<(u64, T)> {
        let entry = self.waiting.remove_entry(&self.next)?;
        self.next += 1;
        Some(entry)
    }

    /// The acknowledgement to send.
    pub fn ack(&self) -> Ack {
        let later = self
            .waiting
            .range(self.next + 1..self.next + ACK_SPAN as u64);
        Ack {
            next: self.next,
            later: later.map(|(number, _)| 1 << (number - self.next - 1)).sum(),
        }
    }
}
