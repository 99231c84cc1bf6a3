//! Chooses the window that one end of a TCP connection is seen to advertise.
//!
//! The right edge advances at the flow's pace, between a floor and a ceiling near pace × round
//! trip. Whatever that asks for, the window that leaves
//! - is never above the receiver's own, so a real zero stays zero;
//! - never moves the right edge left, unless the receiver does or the scale is coarse;
//! - otherwise leaves room for two segments;
//! - stays the same across the duplicate acknowledgements that a sender counts.
//!
//! Data that has arrived behind a hole is no longer in flight. So once a sender has been told of a
//! loss, the window is measured from the end of what SACK reports. Otherwise each loss would stop
//! the sender for a round trip.
//!
//! A scale is coarse if its unit is larger than a segment. Rounding such a window up to keep the
//! edge in place gives back all that an acknowledgement took, so it could never shrink. There the
//! exact edge is what never moves left, and each window is rounded up from that. The sender may
//! then see the edge retreat by less than one unit, which RFC 7323, 2.4, has it expect.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::barrier::barrier;
use super::pacer::Pacer;
use super::packet::Packet;
use super::rtt::PathRtt;
use super::segment::SYN;
use super::units::{MICROSECOND, MILLISECOND, SECOND, before};

/// Senders start, and start again after a pause, with this many segments (RFC 6928).
pub(super) const INITIAL_SEGMENTS: u32 = 10;

/// What a sender in slow start sends for each byte that is acknowledged.
pub(super) const SLOW_START_GAIN: u32 = 2;

/// However many connections open at once, each may start with enough for a TLS handshake.
const LEAST_INITIAL_SEGMENTS: u32 = 4;

/// A sender that was quiet for this long beyond its round trip starts slowly again (RFC 5681).
pub(super) const IDLE_US: u32 = 200_000;

/// The ceiling's allowance for a round trip that is a little longer than usual.
const HEADROOM_US: u32 = 2_000;

/// A flow may make up for the time of this many frames, because a receiver may sit on an odd
/// segment. Wi-Fi and cable bunch their packets, which sets the least.
const DEPTH_FRAMES: u32 = 6;
const MIN_DEPTH: u64 = 20 * MILLISECOND;

/// An acknowledgement that jumps, as after a loss, opens no more than this much of the share at
/// once, or `MAX_STEP_SEGMENTS`: the sender would answer with one burst.
const MAX_STEP_US: u32 = 20_000;
const MAX_STEP_SEGMENTS: u32 = 16;

/// An acknowledgement this far behind the last belongs to another connection.
const MAX_REORDERING: u32 = 1 << 26;

/// No window is closed below this many segments, since a receiver delays its answer to a lone one.
const MIN_SEGMENTS: u32 = 2;

/// Probes of a closed window, and a FIN, may lie up to this many segments beyond its edge.
const PROBE_SEGMENTS: u32 = 2;

/// Slow start ends an eighth short of the share. A share that only wobbles then starts no other.
const SLOW_START_SHORTFALL: u64 = 8;

/// Outside slow start a window grows by this part of what is acknowledged. Any more would turn
/// pairs of segments into longer bursts.
const GROWTH_FRACTION: u32 = 4;

/// A flow whose credit pays for fewer segments than this, beyond those acknowledged, wants more
/// than its share.
const THROTTLED_SEGMENTS: u64 = 3;

/// A sender repairs a loss after this many duplicate acknowledgements. Some count only those that
/// leave the window as it is (RFC 5681, section 2).
const DUPLICATE_THRESHOLD: u32 = 3;

/// Options may take this much of the MSS from a full segment.
const MAX_OPTION_BYTES: u32 = 40;

/// Keeps a shift below 16 where the verifier cannot know that it is.
const SCALE_MASK: u8 = 0xf;

/// The most that keeps the product of a pace and a segment's size within 64 bits.
const SHARE_BITS: u32 = 16;

/// The sender's view of one receiver's window.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Window {
    /// The highest acknowledgement, and the furthest right edge, that left the gateway.
    pub(super) ack: u32,
    pub(super) edge: u32,
    /// A model of the sender's congestion window in slow start, up to pace × round trip.
    cwnd: u32,
    advanced_us: u32,
    /// How far the sender's congestion window is taken to reach, within the edge. The flow has been
    /// charged for the data up to here.
    pub(super) reach: u32,
    /// The window with which the sender starts, and starts again after a pause.
    pub(super) first_flight: u32,
    /// What the fast lane has acknowledged since the last grant, and has not paid for.
    lane_acked: u32,
    /// How far beyond `ack` the window is measured from, and the duplicates of `ack` so far.
    sacked: u32,
    duplicates: u32,
    /// Whether the sender has reached its share since it last started. Its own congestion window is
    /// then large, so it would fill the room of a first flight at once.
    has_ramped: u32,
    /// The last window field that left, and whether the gateway chose it.
    field: u16,
    lowered: u8,
    pub(super) scale: u8,
    started: u8,
    /// An edge that the gateway did not choose is still ahead, so the window restrains nothing.
    pub(super) unrestrained: u8,
    /// How far the rounding of a coarse scale has put `edge` beyond the edge that was granted.
    rounding: u16,
}

/// The terms of the calculation for one acknowledgement. Sizes are bytes of payload.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct WindowTerms {
    pub(super) path: PathRtt,
    /// The largest payload, and the size on the link of a frame that carries it.
    pub(super) mss: u32,
    pub(super) frame: u32,
    /// The flow's share, in bytes for every `1 << SHARE_BITS` microseconds.
    share: u64,
    /// What it newly acknowledges, the fast lane's part of that, and what is left of the window.
    pub(super) acked: u32,
    lane_acked: u32,
    room: u32,
    /// How far beyond its number the room starts.
    sacked: u32,
    floor: u64,
    ceiling: u64,
    wanted: u64,
    slow_start: bool,
    /// Whether the segment does not continue its sender's data.
    pub(super) out_of_order: bool,
    /// Whether the same window would do for the next few acknowledgements.
    pub(super) steady: bool,
    /// Whether the flow's share is far less than two segments for each round trip.
    pub(super) crowded: bool,
    /// The result: the window field to send.
    pub(super) field: u16,
}

impl WindowTerms {
    #[inline(always)]
    fn set_share(&mut self, pacer: &Pacer) {
        let payload = u64::from(pacer.pace) * u64::from(self.mss);
        self.share =
            (payload << SHARE_BITS) / (u64::from(self.frame) * (SECOND / MICROSECOND)).max(1);
    }

    /// The payload that the flow's share carries in `micros`.
    #[inline(always)]
    fn share_of(&self, micros: u32) -> u64 {
        (self.share * u64::from(micros)) >> SHARE_BITS
    }

    #[inline(always)]
    pub(super) fn link_bytes(&self, payload: u32) -> u32 {
        (u64::from(payload) * u64::from(self.frame))
            .checked_div(self.mss.into())
            .unwrap_or(0) as u32
    }
}

/// How far sequence number `a` lies ahead of `b`, or zero if it does not.
#[inline(always)]
fn ahead(a: u32, b: u32) -> u32 {
    if before(b, a) { a.wrapping_sub(b) } else { 0 }
}

impl Window {
    /// Whether `ack` can belong to a sender that keeps to the window.
    #[inline(always)]
    pub(super) fn is_obeyed(&self, ack: u32, mss: u32) -> bool {
        let oldest = self.ack.wrapping_sub(MAX_REORDERING);
        let newest = self.edge.wrapping_add(PROBE_SEGMENTS * mss);
        self.started == 0 || ack.wrapping_sub(oldest) <= newest.wrapping_sub(oldest)
    }

    /// Whether the last window that left was below the receiver's own.
    #[inline(always)]
    pub(super) fn is_lowered(&self) -> bool {
        self.lowered != 0
    }

    /// Bytes that the sender may have in flight.
    pub(super) fn size(&self) -> Option<u32> {
        (self.started != 0).then(|| ahead(self.edge, self.ack))
    }

    /// The right edge before rounding.
    #[inline(always)]
    fn granted_edge(&self) -> u32 {
        self.edge.wrapping_sub(self.rounding.into())
    }

    /// The window of a SYN is never scaled.
    #[inline(always)]
    fn shift(&self, packet: &Packet) -> u32 {
        if packet.tcp.flags & SYN == 0 {
            u32::from(self.scale & SCALE_MASK)
        } else {
            0
        }
    }

    #[inline(always)]
    fn begin(&mut self, ack: u32) {
        if self.started == 0 {
            (self.started, self.ack, self.edge, self.reach) = (1, ack, ack, ack);
        }
    }

    /// Records what the sender will see: `field`, which stands for a window of `granted` bytes.
    #[inline(always)]
    fn commit(&mut self, packet: &Packet, field: u16, granted: u32) {
        let ack = packet.tcp.ack;
        let furthest = |old: u32, new: u32| old.wrapping_add(ahead(new, old));
        let granted_edge = furthest(self.granted_edge(), ack.wrapping_add(granted));
        let shown = u32::from(field) << self.shift(packet);
        self.edge = furthest(self.edge, ack.wrapping_add(shown));
        self.rounding = self.edge.wrapping_sub(granted_edge) as u16;
        if !before(ack, self.ack) {
            self.duplicates *= u32::from(ack == self.ack);
            self.ack = ack;
            self.field = field;
            self.lowered = u8::from(field < packet.tcp.window && packet.tcp.flags & SYN == 0);
        }
    }

    /// Follows an acknowledgement that passes untouched.
    #[inline(always)]
    pub(super) fn follow(&mut self, packet: &Packet) {
        self.begin(packet.tcp.ack);
        let own = packet.tcp.window;
        self.commit(packet, own, u32::from(own) << self.shift(packet));
        (self.unrestrained, self.lane_acked) = (1, 0);
        (self.sacked, self.duplicates, self.reach) = (0, 0, self.edge);
    }

    /// Moves the window along with an acknowledgement in the fast lane, and gives its field: the
    /// receiver's own if the flow is `unlimited`, else the last one, if that keeps the rules.
    #[inline(always)]
    pub(super) fn slide(&mut self, packet: &Packet, unlimited: bool) -> Option<u16> {
        let (ack, own) = (packet.tcp.ack, packet.tcp.window);
        let field = if unlimited { own } else { self.field };
        let edge = ack.wrapping_add(u32::from(field) << (self.scale & SCALE_MASK));
        let fits = field == own || (field < own && self.lowered != 0);
        if !fits
            || self.sacked | self.duplicates != 0
            || before(edge, self.edge)
            || before(self.edge, ack)
        {
            return None;
        }
        self.lane_acked = self.lane_acked.wrapping_add(ack.wrapping_sub(self.ack));
        (self.ack, self.edge, self.field) = (ack, edge, field);
        self.lowered = u8::from(field < own);
        self.unrestrained |= u8::from(unlimited);
        if unlimited {
            (self.lane_acked, self.rounding, self.reach) = (0, 0, edge);
        }
        Some(field)
    }

    /// Chooses the window of an acknowledgement, and puts it in `terms.field`. Gives the payload
    /// that the sender is expected to send in answer, for which the caller charges `pacer`.
    #[inline(always)]
    pub(super) fn grant(
        &mut self,
        packet: &Packet,
        (now, now_us): (u64, u32),
        terms: &mut WindowTerms,
        pacer: &mut Pacer,
    ) -> u32 {
        let ack = packet.tcp.ack;
        self.begin(ack);
        // A stream of data repeats its acknowledgement too, and asks for no room by that. Nor does a
        // segment out of order, whose window would be larger than that of one sent after it.
        let is_full = packet.payload + MAX_OPTION_BYTES >= terms.mss;
        let repeats = packet.is_bare_ack() || is_full || terms.out_of_order;
        let old_front = self.ack.wrapping_add(self.sacked);
        if ack == self.ack && self.lowered != 0 && repeats {
            self.duplicates = self.duplicates.saturating_add(packet.is_bare_ack().into());
            if self.duplicates <= DUPLICATE_THRESHOLD || self.sacks_beyond(packet, old_front) == 0 {
                terms.field = self.field.min(packet.tcp.window);
                return 0;
            }
        }
        barrier();
        terms.sacked = 0;
        if !before(ack, self.ack) {
            self.sacked = ahead(old_front, ack).max(self.sacks_beyond(packet, ack));
            terms.sacked = self.sacked;
        }
        let front = ack.wrapping_add(terms.sacked);
        terms.room = ahead(self.granted_edge(), front);
        (terms.acked, terms.lane_acked) = (front.wrapping_sub(old_front), 0);
        terms.wanted = 0;
        barrier();
        if !before(ack, self.ack) {
            if terms.acked > 0 {
                terms.lane_acked = core::mem::take(&mut self.lane_acked);
                terms.acked += terms.lane_acked;
            }
            terms.set_share(pacer);
            barrier();
            self.advance_cwnd(now_us, terms);
            barrier();
            self.set_bounds(terms, pacer);
            barrier();
            Self::spend_credit(now, terms, pacer);
            barrier();
            self.limit_step(terms);
        }
        barrier();
        self.apply_rules(packet, terms)
    }

    /// How far beyond `number` the segment shows data to have arrived, within the window.
    #[inline(always)]
    fn sacks_beyond(&self, packet: &Packet, number: u32) -> u32 {
        let is_credible = packet.tcp.has_sack && !before(self.edge, packet.tcp.sack);
        ahead(packet.tcp.sack, number) * u32::from(is_credible)
    }

    /// Follows the sender's slow start.
    #[inline(always)]
    fn advance_cwnd(&mut self, now_us: u32, terms: &mut WindowTerms) {
        if now_us.wrapping_sub(self.advanced_us) > terms.path.usual_us + IDLE_US {
            (self.cwnd, self.has_ramped) = (0, 0);
        }
        if terms.acked > 0 {
            self.advanced_us = now_us;
        }
        let nominal = terms.share_of(terms.path.unloaded_us);
        let initial = self
            .first_flight
            .min(INITIAL_SEGMENTS * terms.mss)
            .max(LEAST_INITIAL_SEGMENTS * terms.mss);
        let cwnd = u64::from(self.cwnd.max(initial)).min(nominal);
        terms.slow_start =
            cwnd + u64::from(MIN_SEGMENTS * terms.mss) < nominal - nominal / SLOW_START_SHORTFALL;
        // A share that has only wobbled is no reason for a burst.
        let step = if terms.slow_start {
            terms.acked
        } else {
            terms.acked / GROWTH_FRACTION
        };
        let growth = u64::from(step).min(nominal - cwnd);
        terms.floor = cwnd + growth;
    }

    #[inline(always)]
    fn set_bounds(&mut self, terms: &mut WindowTerms, pacer: &Pacer) {
        // The wait counts once and no more: a window that outgrew it would lengthen it in turn.
        terms.ceiling = terms.share_of(terms.path.usual_us + HEADROOM_US + pacer.wait_us)
            + u64::from(MIN_SEGMENTS * terms.mss);
        if u64::from(terms.room) <= terms.ceiling {
            self.unrestrained = 0;
        }
        self.cwnd = terms.floor as u32;
        self.has_ramped |= u32::from(!terms.slow_start);
        if terms.slow_start {
            // Far below its share, a sender doubles its flight each round trip. Room that it
            // cannot use yet would let it send the last doubling in one burst.
            let first_flight = self.first_flight * u32::from(self.has_ramped == 0);
            let first_flight = u64::from(first_flight).min(terms.ceiling);
            terms.floor = terms.floor.max(first_flight);
            terms.ceiling = terms.floor;
        }
    }

    /// Picks the window between the bounds that the flow's credit pays for.
    #[inline(always)]
    fn spend_credit(now: u64, terms: &mut WindowTerms, pacer: &mut Pacer) {
        // Crowded flows have nothing to make up for. A hundred of them that tried would fill the
        // link for seconds.
        terms.crowded = terms.floor < u64::from(terms.mss);
        let depth = if terms.crowded {
            MIN_DEPTH
        } else {
            pacer.time_for(DEPTH_FRAMES * terms.frame).max(MIN_DEPTH)
        };
        let credit = terms.share_of(pacer.credit(now, depth));
        // The window stays as it is while the credit is about right. Following every wobble would
        // turn pairs of segments into longer bursts, and so would spending much credit at once.
        let (acked, mss) = (u64::from(terms.acked), u64::from(terms.mss));
        let spare = credit
            .saturating_sub(acked + u64::from(MIN_SEGMENTS) * mss)
            .min((acked / u64::from(GROWTH_FRACTION)).max(mss));
        let affordable = u64::from(terms.room) + acked.min(credit + mss) + spare;
        let affordable = affordable.saturating_sub(terms.lane_acked.into());
        if credit < acked + THROTTLED_SEGMENTS * mss && acked >= mss / 2 {
            pacer.note_throttled();
        }
        terms.wanted = affordable.min(terms.ceiling).max(terms.floor);
    }

    #[inline(always)]
    fn limit_step(&mut self, terms: &mut WindowTerms) {
        let step = terms
            .share_of(MAX_STEP_US)
            .max((MAX_STEP_SEGMENTS * terms.mss).into());
        let most = u64::from(terms.room) + step;
        terms.wanted = terms.wanted.min(most);
        self.cwnd = u64::from(self.cwnd).min(most) as u32;
    }

    /// Applies the rules that hold whatever the pace wants.
    #[inline(always)]
    fn apply_rules(&mut self, packet: &Packet, terms: &mut WindowTerms) -> u32 {
        let shift = self.shift(packet);
        let remainder = (1_u64 << shift) - 1;
        let mut room = u64::from(terms.room);
        // An acknowledgement that was overtaken must not show an edge beyond the later one's,
        // which may be held, and reach the sender second.
        if before(packet.tcp.ack, self.ack) {
            room &= !remainder;
        }
        let least = room.max(u64::from(MIN_SEGMENTS * terms.mss)) + u64::from(terms.sacked);
        let wanted = terms.wanted + u64::from(terms.sacked);
        let exact = if remainder >= u64::from(terms.mss) {
            wanted.max(least)
        } else {
            // Rounding the wish down and the duties up keeps a scale from running up a debt.
            wanted.max(least + remainder) & !remainder
        };
        let window = exact.min(u64::from(packet.tcp.window) << shift);
        terms.field = ((window + remainder) >> shift) as u16;
        let window = window as u32;
        barrier();
        self.commit(packet, terms.field, window);
        // The sender cannot outgrow the receiver's own window either.
        if terms.field == packet.tcp.window {
            self.cwnd = self.cwnd.min(window);
        }
        terms.steady = terms.acked > 0 && (!terms.slow_start || terms.field == packet.tcp.window);
        // Room that no data has earned, such as a new connection's, may lie unused for long. It is
        // charged for as the sender's congestion window grows into it.
        let earned = ahead(terms.acked, 0) * SLOW_START_GAIN;
        let invited = ahead(self.granted_edge(), self.reach).min(earned);
        self.reach = self.reach.wrapping_add(invited);
        invited
    }

    /// Notes that the sender starts, or starts again after a pause, at sequence number `seq`.
    #[inline(always)]
    pub(super) fn restart(&mut self, seq: u32, mss: u32) {
        let room = ahead(self.granted_edge(), seq);
        self.reach = seq.wrapping_add(room.min(INITIAL_SEGMENTS * mss));
    }
}
