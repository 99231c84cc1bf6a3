//! Books the bottleneck's time for the data that acknowledgements invite.
//!
//! Flows that each keep to their share still collide: their bursts arrive at the same moment, and
//! a near flow's data lands on top of what a distant one was granted long ago. Invited data
//! arrives one round trip after its acknowledgement, so the collision can be seen coming, and
//! the acknowledgement can wait for the first free moment instead.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::barrier::{barrier, loop_barrier};
use super::units::SECOND;

/// At a millisecond or more each, the slots reach past any round trip worth planning for.
const SLOTS: usize = 1024;

/// Slots looked at for one booking, which bounds the work.
const SEARCH: u64 = 32;

/// The longest wait, in slots. A backlog beyond it is left to the link's own queue.
const MAX_WAIT: u64 = 256;

/// A slot's time is counted in this many parts.
const PART_BITS: u32 = 10;
const PARTS: u32 = 1 << PART_BITS;

/// Keeps a cost exact to a thousandth up to 100 Gbit/s.
const COST_BITS: u32 = 24;

/// A slot is about as long as this many bytes take, so that a search sees past several bookings.
const SLOT_BYTES: u64 = 1000;

/// Its length in nanoseconds is a power of two: from 1 ms, which is as fine as holds are planned,
/// to 67 ms, for the slowest link.
const MIN_SLOT_SHIFT: u32 = 20;
const MAX_SLOT_SHIFT: u32 = 26;

/// A run of full slots is remembered once it has cost a search this many steps.
const REMEMBERED_RUN: u64 = SEARCH / 4;

/// The pace at which one direction's calendar is filled.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Tempo {
    /// The parts that `1 << COST_BITS` bytes take, or zero to book nothing.
    cost: u32,
    /// A slot is `1 << shift` nanoseconds long.
    shift: u32,
}

impl Tempo {
    /// For a link that has `rate` bytes per second for the flows that book it.
    pub fn new(rate: u32) -> Self {
        let frame_time = SLOT_BYTES * SECOND / u64::from(rate.max(1));
        let shift = frame_time
            .max(1)
            .ilog2()
            .clamp(MIN_SLOT_SHIFT, MAX_SLOT_SHIFT);
        let cost = (SECOND << (PART_BITS + COST_BITS) >> shift).checked_div(rate.into());
        Self {
            cost: cost.map_or(0, |cost| cost.min(u32::MAX.into()) as u32),
            shift,
        }
    }
}

/// One direction's bookings. CPUs write it without a lock: a lost booking is a small burst.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Calendar {
    /// The low bits count the parts taken. The rest say which turn of the ring that holds for.
    slots: [u32; SLOTS],
    /// A long run of slots that are known to be full, which a search may skip.
    full_from: u64,
    full_until: u64,
    /// What the last booking took beyond its whole parts. At a gigabit, a part is 4% of a booking.
    remainder: u64,
}

/// A booking in progress.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Booking {
    /// The first slot that was not full, and the next to look at.
    start: u64,
    slot: u64,
    /// Parts still to be found.
    left: u32,
    /// Parts of the first slot that others have taken.
    behind: u32,
}

impl Calendar {
    /// Books `bytes` as soon as possible from time `wanted`, and gives the wait.
    #[inline(always)]
    pub(super) fn book(
        &mut self,
        tempo: &Tempo,
        wanted: u64,
        bytes: u32,
        booking: &mut Booking,
    ) -> u64 {
        let shift = tempo.shift % u32::BITS;
        if tempo.cost == 0 {
            return 0;
        }
        let cost = u64::from(bytes) * u64::from(tempo.cost) + self.remainder;
        (booking.left, self.remainder) = ((cost >> COST_BITS) as u32, cost % (1 << COST_BITS));
        let asked = wanted >> shift;
        let skips = (self.full_from..self.full_until).contains(&asked)
            && self.full_until - asked < MAX_WAIT;
        let first = if skips { self.full_until } else { asked };
        (booking.slot, booking.start) = (first, first);
        barrier();
        self.take(booking);
        barrier();
        if booking.left != 0 {
            self.search(booking);
        }
        let start = booking.start;
        if skips || start - first > REMEMBERED_RUN {
            self.full_from = if skips { self.full_from } else { asked };
            self.full_until = start;
        }
        let behind = (u64::from(booking.behind) << shift) >> PART_BITS;
        ((start << shift) + behind).saturating_sub(wanted)
    }

    /// The same for data that has come already. That is rare, so it is not inlined.
    #[inline(never)]
    pub(super) fn book_now(&mut self, tempo: &Tempo, now: u64, bytes: u32, booking: &mut Booking) {
        self.book(tempo, now, bytes, booking);
    }

    #[inline(never)]
    fn search(&mut self, booking: &mut Booking) {
        for _ in 1..SEARCH {
            self.take(booking);
            loop_barrier(booking);
            if booking.left == 0 {
                break;
            }
        }
    }

    /// Takes what the booking needs of its next slot.
    #[inline(always)]
    fn take(&mut self, booking: &mut Booking) {
        let turn = ((booking.slot / SLOTS as u64) as u32) << (PART_BITS + 1);
        let entry = &mut self.slots[booking.slot as usize % SLOTS];
        let used = entry.wrapping_sub(turn);
        let free = if used > PARTS { PARTS } else { PARTS - used };
        let taken = free.min(booking.left);
        *entry = turn + PARTS - free + taken;
        booking.left -= taken;
        if booking.start == booking.slot {
            booking.behind = (PARTS - free) % PARTS;
            booking.start += u64::from(free == 0);
        }
        booking.slot += 1;
    }
}
