//! Tells which of a flow's data the calendar has not been told of.
//!
//! An acknowledgement books the link for data that is to come one round trip later. A sender that
//! starts, or has left its window unused, sends when it likes. Its data is booked as it arrives
//! instead: the bookings behind it move back, which gives the queue that it left time to drain.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::units::{MICROSECOND, before, rough_micros};
use super::window::{IDLE_US, INITIAL_SEGMENTS};
use super::work::Work;

/// Data is late when it is this long overdue, and a quarter of its round trip on top. The queue
/// of a burst must not make every flow late, or none would wait for the calendar any more.
const GRACE_US: u32 = 18_000;
const GRACE_RTT_FRACTION: u32 = 4;

/// An acknowledgement this close behind data from the same end is not held. The data may still be
/// waiting in GRO, which a frame that is put back would overtake, and the next data would make the
/// hold useless anyway.
const DUPLEX_US: u32 = 3_000;

/// A sender need not fill the last of its window.
const SPARE_SEGMENTS: u32 = 3;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct ArrivalForecast {
    /// When data last passed, and the flow's total of bytes then.
    seen_us: u32,
    seen_bytes: u32,
    /// Bytes that are still to come without a booking.
    unbooked: u32,
    /// The data up to this sequence number is due by this time.
    due_seq: u32,
    due_us: u32,
    /// Whether the sender missed the last such time.
    late: u32,
}

impl ArrivalForecast {
    /// Whether an acknowledgement says when data will come.
    #[inline(always)]
    pub(super) fn is_reliable(&self) -> bool {
        self.late == 0
    }

    /// Whether data has passed within [`DUPLEX_US`].
    #[inline(always)]
    pub(super) fn has_just_sent(&self, now_us: u32) -> bool {
        now_us.wrapping_sub(self.seen_us) < DUPLEX_US
    }

    /// Starts over and says so, if the sender has paused for so long that it does too. One that waits for a
    /// held acknowledgement, which leaves at `release_ns`, has not paused.
    #[inline(always)]
    pub(super) fn note_pause(&mut self, work: &Work, release_ns: u64) -> bool {
        let last_us = core::mem::replace(&mut self.seen_us, work.now_us);
        let idle_us = work.terms.path.usual_us + IDLE_US;
        let paused = work.now_us.wrapping_sub(last_us) > idle_us || last_us == 0;
        let restarts = paused && work.now > release_ns + u64::from(idle_us) * MICROSECOND;
        if restarts {
            self.unbooked = INITIAL_SEGMENTS * work.terms.mss;
            (self.due_seq, self.late) = (work.packet.tcp.seq, 0);
        }
        restarts
    }

    /// Notes whether a segment is on time, of data that has been invited up to `edge`.
    #[inline(always)]
    pub(super) fn check(&mut self, work: &Work, edge: u32, release_ns: u64) {
        let seq = work.packet.tcp.seq;
        let overdue = before(seq, self.due_seq) && before(self.due_us, work.now_us);
        self.late |= u32::from(overdue);
        if self.late != 0 && before(seq, edge) {
            self.unbooked = edge.wrapping_sub(seq);
        }
        if !before(seq.wrapping_add(work.packet.payload), self.due_seq) {
            let usual_us = work.terms.path.usual_us;
            let held_us = rough_micros(release_ns.saturating_sub(work.now));
            let wait_us = held_us + usual_us + usual_us / GRACE_RTT_FRACTION + GRACE_US;
            self.late = overdue.into();
            self.due_seq = edge.wrapping_sub(SPARE_SEGMENTS * work.terms.mss);
            self.due_us = work.now_us.wrapping_add(wait_us);
        }
    }

    /// The bytes to book, now that the flow's data has come to `total`.
    #[inline(always)]
    pub(super) fn take_unbooked(&mut self, total: u32) -> u32 {
        let bytes = total.wrapping_sub(core::mem::replace(&mut self.seen_bytes, total));
        let unbooked = bytes.min(self.unbooked);
        self.unbooked -= unbooked;
        unbooked
    }
}
