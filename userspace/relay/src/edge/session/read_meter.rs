//! Measures how far a client is behind, and how fast it reads.
//!
//! A backlog can be in three places: in the relay's queue, on a congested last hop, or unread in
//! the client. The last shows in the client's window, which shrinks by one for each unread message.

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_client::internal::{ACK_DELAY, Up};
use fairlag_core::Instant;

/// The least time between two samples.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(40);

/// A message should have been read this long after its round trip: the client's delay of its
/// acknowledgement, and a frame of a game that runs at 30 Hz.
const READ_MARGIN: Duration = ACK_DELAY.saturating_add(Duration::from_millis(33));

/// A client's rate shows what it can do only while it has a backlog. It is measured over at least
/// this much of such a time, and over about [`MAX_SPAN`] at most.
const MIN_SPAN: Duration = Duration::from_millis(100);
const MAX_SPAN: Duration = Duration::from_millis(500);

/// A lost frame holds up the acknowledgements until it has been sent again. That is no backlog
/// unless it lasts this many round trips.
const RECOVERY_ROUND_TRIPS: u32 = 4;

/// A game that lowers its window seems to have a backlog that never shrinks. So what has stayed
/// unread for a whole period is written off, if it is over one part in so many of what was read in
/// that period. A real backlog is worked off well within that time.
const WRITE_OFF_PERIOD: Duration = Duration::from_secs(4);
const WRITE_OFF_PARTS: u64 = 10;

/// Works out from a client's windows how many messages it has not read.
#[derive(Default)]
struct Unread {
    /// The window that the client offers when it has read everything.
    whole_window: u16,
    period_ends: Instant,
    /// The widest window of this period, and the acknowledgement with which the period began.
    widest: u16,
    first_ack: u64,
}

impl Unread {
    fn update(&mut self, header: &Up, now: Instant) -> u64 {
        self.widest = self.widest.max(header.window);
        self.whole_window = self.whole_window.max(header.window);
        if self.period_ends <= now {
            let taken = header.ack.next.saturating_sub(self.first_ack);
            if u64::from(self.whole_window - self.widest) > taken / WRITE_OFF_PARTS {
                self.whole_window = self.widest;
            }
            self.period_ends = now + WRITE_OFF_PERIOD;
            self.widest = header.window;
            self.first_ack = header.ack.next;
        }
        (self.whole_window - header.window).into()
    }
}

#[derive(Clone, Copy)]
struct Sample {
    taken: Instant,
    /// How many messages had been sent by then, and how many read.
    sent: u64,
    read: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    KeepsUp,
    /// It has had a backlog for too short a time to measure.
    Busy,
    Behind {
        /// The messages that it should have read already.
        backlog: f64,
        /// How many it reads in a second.
        rate: f64,
    },
}

#[derive(Default)]
pub(super) struct ReadMeter {
    samples: VecDeque<Sample>,
    unread: Unread,
    busy_since: Option<Instant>,
}

impl ReadMeter {
    /// Takes a frame's header, and returns a reading if it is time for one. `sent` messages have
    /// left for the client, and `waiting` counts those that are due but have not.
    pub(super) fn sample(
        &mut self,
        header: &Up,
        sent: u64,
        waiting: impl FnOnce() -> usize,
        round_trip: Duration,
        now: Instant,
    ) -> Option<Reading> {
        let unread = self.unread.update(header, now);
        let last = self.samples.back().copied();
        if last.is_some_and(|last| now - last.taken < SAMPLE_INTERVAL) {
            return None;
        }
        let read = header.ack.next.min(sent).saturating_sub(unread);
        let recovery_time = round_trip * RECOVERY_ROUND_TRIPS + READ_MARGIN;
        let is_stale = |sample: &Sample| now - sample.taken > recovery_time.max(MAX_SPAN);
        while self.samples.get(1).is_some_and(is_stale) {
            self.samples.pop_front();
        }
        let older_than = |age| {
            let sample = self.samples.iter().rfind(|it| now - it.taken >= age);
            sample.map_or(0, |it| it.sent.saturating_sub(read))
        };
        let overdue = older_than(round_trip + READ_MARGIN)
            .min(unread)
            .max(older_than(recovery_time));
        self.samples.push_back(Sample {
            taken: now,
            sent,
            read,
        });

        let waiting = waiting() as u64;
        if overdue + waiting == 0 {
            self.busy_since = None;
            return Some(Reading::KeepsUp);
        }
        let busy_since = *self.busy_since.get_or_insert(now);
        let first = self.samples.iter().find(|it| busy_since <= it.taken)?;
        let span = now - first.taken;
        if span < MIN_SPAN {
            return Some(Reading::Busy);
        }
        Some(Reading::Behind {
            backlog: (overdue + waiting) as f64,
            rate: read.saturating_sub(first.read) as f64 / span.as_secs_f64(),
        })
    }
}
