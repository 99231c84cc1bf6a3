//! The fast lane: a short way for the packets of a fast elastic flow that bring no news.
//!
//! A full decision that finds a flow at ease opens the lane for half a millisecond's worth of its
//! share. Packets that simply continue from there pass with no clock read, and TCP's get the same
//! window again. The next full decision pays for them. A flow too slow to fit a packet into that
//! time never uses the lane, and has no need to. Real-time flows have each packet timed.

use super::classify::Class;
use super::flow::{FastLane, Flow, HalfFlow};
use super::maps::{Direction, UNLIMITED};
use super::packet::Packet;
use super::work::{Fate, Work};

/// The part of a second whose share may pass in the lane. It is half of the shortest hold, so a
/// flow's bursts are no longer for it.
const PART_OF_SECOND: u32 = 2048;

/// Keeps what a decision has to catch up with well below what it would take for a jump.
const MAX_BYTES: u32 = 1 << 18;

impl Flow {
    /// Passes `work.packet` if it can use the lane. If not, it needs [`Flow::handle`]. `tick` is
    /// a clock that is free to read, and steps every few milliseconds.
    #[inline(always)]
    pub fn pass_quickly(
        &mut self,
        work: &mut Work,
        direction: Direction,
        tick: u32,
        overhead: u8,
    ) -> bool {
        work.begin(overhead);
        let passes = self.try_lane(work, direction, tick).is_some();
        if passes {
            self.wash(work, direction);
        } else {
            self.halves[direction as usize].lane = FastLane {
                tick,
                payload: 0,
                acked: 0,
            };
        }
        passes
    }

    #[inline(always)]
    fn try_lane(&mut self, work: &mut Work, direction: Direction, tick: u32) -> Option<()> {
        let (packet, lane) = (&work.packet, &self.halves[direction as usize].lane);
        let left = lane.payload.checked_sub(packet.payload);
        let left = left.filter(|_| lane.tick == tick)?;
        if packet.is_plain_tcp() {
            work.verdict.window = self.try_lane_tcp(packet, direction, work.bytes)?;
        } else {
            self.try_lane_udp(packet, direction, work.bytes)?;
        }
        let this = &mut self.halves[direction as usize];
        this.lane.payload = left;
        this.meter.count_untimed(work.bytes, packet.segments);
        self.unreported_bytes = self.unreported_bytes.wrapping_add(work.bytes);
        Some(())
    }

    /// Gives the window field.
    #[inline(always)]
    fn try_lane_tcp(&mut self, packet: &Packet, direction: Direction, bytes: u32) -> Option<u16> {
        let writable = self.handshake.is_writable();
        let (this, other) = self.split(direction);
        let acked = packet.tcp.ack.wrapping_sub(other.window.ack);
        let left = this.lane.acked.checked_sub(acked)?;
        if acked | packet.payload == 0
            || !writable
            || !this.rtt.is_continued_by(packet)
            || other.rtt.is_answered_by(packet)
        {
            return None;
        }
        let field = other.window.slide(packet, other.pacer.pace == UNLIMITED)?;
        this.lane.acked = left;
        this.rtt.skip(packet.payload);
        if packet.payload == 0 {
            this.ack_bytes = this.ack_bytes.wrapping_add(bytes);
        }
        Some(field)
    }

    #[inline(always)]
    fn try_lane_udp(&mut self, packet: &Packet, direction: Direction, bytes: u32) -> Option<()> {
        let (this, other) = self.split(direction);
        if !packet.is_udp() || packet.payload == 0 {
            return None;
        }
        if !packet.small {
            this.pacer.admit(bytes);
        } else if other.pacer.was_unqueued(this.meter.last_seen_ns) {
            other.pacer.note_feedback();
        } else {
            return None;
        }
        self.classifier.observe_untimed(packet, direction);
        Some(())
    }

    /// Opens the lane behind a packet that was decided in full, unless the next one needs that too.
    #[inline(always)]
    pub(super) fn open_lane(&mut self, work: &Work, direction: Direction) {
        if work.verdict.fate != Fate::Pass || work.verdict.priority != 0 {
            return;
        }
        let allowed = |half: &HalfFlow| (half.pacer.pace / PART_OF_SECOND).min(MAX_BYTES);
        if work.packet.is_plain_tcp() {
            let (this, other) = self.split(direction);
            let is_queued =
                |half: &HalfFlow| half.pacer.pace != UNLIMITED && half.window.unrestrained != 0;
            if is_queued(this) || is_queued(other) {
                return;
            }
            this.lane.payload = allowed(this);
            if work.terms.steady && other.pacer.last_release() <= work.now {
                this.lane.acked = allowed(other);
            }
        } else if self.class(&work.packet.key) == Class::BulkUdp && work.packet.is_udp() {
            let this = &mut self.halves[direction as usize];
            let is_clocked = direction == Direction::Up && self.ack_clock.is_doubling();
            if this.pacer.was_unqueued(work.now) && !is_clocked {
                this.lane.payload = allowed(this);
            }
        }
    }
}
