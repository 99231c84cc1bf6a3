//! The virtual link of one direction of a flow: a clock that runs ahead by the time that the
//! flow's bytes would take at its pace. While the clock is ahead of real time, the flow is above
//! its share and has a virtual queue; while it is behind, the flow has credit.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{MILLISECOND, SECOND};

/// A flow that is policed may burst for this long at its pace.
const POLICED_BURST: u64 = 4 * MILLISECOND;

/// The virtual queue above which a flow is told of congestion. Loss-based senders need some
/// queue to stay at their share, and this one delays nobody else.
const TARGET: u64 = 30 * MILLISECOND;

/// The time that a sender gets to react to the first signal: a long round trip.
const INTERVAL: u64 = 120 * MILLISECOND;

/// Signals come at most this many times more often than the first.
const MAX_URGENCY: u32 = 4;

/// The virtual queue of a flow that ignores signals ends here: the excess is dropped.
const LIMIT: u64 = 250 * MILLISECOND;

/// Holding a packet for less than this is not worth the trip through the daemon.
const MIN_HOLD: u64 = MILLISECOND;

/// No packet is held for longer, however small its flow's share.
const MAX_HOLD: u64 = SECOND;

/// What the virtual queue does to a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Policed {
    Pass,
    /// Mark it if it is capable of ECN, else drop it.
    Signal,
    Drop,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Pacer {
    /// When everything charged so far will have been paid for.
    due_ns: u64,
    /// When the last held acknowledgement leaves.
    release_ns: u64,
    next_check_ns: u64,
    /// Bytes per second on the link.
    pub(super) pace: u32,
    /// The virtual queue at the last check.
    checked_backlog_ns: u32,
    urgency: u32,
    /// Totals for the daemon; they wrap.
    pub(super) granted: u32,
    pub(super) throttled: u32,
    pub(super) acked: u32,
}

impl Pacer {
    /// Bytes that the pace allows in `micros`.
    #[inline(always)]
    pub(super) fn bytes_in(&self, micros: u32) -> u64 {
        u64::from(self.pace) * u64::from(micros) / 1_000_000
    }

    #[inline(always)]
    pub(super) fn time_for(&self, bytes: u32) -> u64 {
        u64::from(bytes) * SECOND / u64::from(self.pace.max(1))
    }

    /// The bytes that the flow has saved up, after forgetting what is older than `depth_ns`.
    #[inline(always)]
    pub(super) fn credit(&mut self, now: u64, depth_ns: u64) -> u64 {
        self.due_ns = self.due_ns.max(now.saturating_sub(depth_ns));
        self.bytes_in((now.saturating_sub(self.due_ns) / 1000) as u32)
    }

    #[inline(never)]
    pub(super) fn charge(&mut self, now: u64, bytes: u32) {
        self.due_ns = (self.due_ns + self.time_for(bytes)).min(now + MAX_HOLD);
        self.granted = self.granted.wrapping_add(bytes);
    }

    #[inline(always)]
    pub(super) fn note_throttled(&mut self) {
        self.throttled = self.throttled.wrapping_add(1);
    }

    /// When an acknowledgement that arrives now should leave, or zero for at once. One that
    /// `invites` data waits until the earlier data is paid for; others only keep their place.
    #[inline(always)]
    pub(super) fn release_time(&mut self, now: u64, invites: bool) -> u64 {
        if invites && self.due_ns > now + MIN_HOLD {
            self.release_ns = self.release_ns.max(self.due_ns);
            self.note_throttled();
        }
        if self.release_ns > now {
            self.release_ns
        } else {
            0
        }
    }

    /// Passes `bytes` through the virtual queue.
    #[inline(never)]
    pub(super) fn police(&mut self, now: u64, bytes: u32) -> Policed {
        self.due_ns = self.due_ns.max(now.saturating_sub(POLICED_BURST));
        let backlog = self.due_ns.saturating_sub(now);
        if backlog > MIN_HOLD {
            self.note_throttled();
        }
        if backlog > LIMIT {
            return Policed::Drop;
        }
        self.charge(now, bytes);
        if backlog < TARGET {
            (self.urgency, self.checked_backlog_ns) = (0, 0);
            return Policed::Pass;
        }
        if now < self.next_check_ns {
            return Policed::Pass;
        }
        // A queue that shrinks shows that the sender has reacted. Another signal would halve
        // its rate twice for one excess.
        let growing = backlog as u32 >= self.checked_backlog_ns;
        self.checked_backlog_ns = backlog as u32;
        self.urgency = (self.urgency + u32::from(growing)).min(MAX_URGENCY);
        self.next_check_ns = now + INTERVAL / u64::from(self.urgency.max(1));
        if growing {
            Policed::Signal
        } else {
            Policed::Pass
        }
    }
}
