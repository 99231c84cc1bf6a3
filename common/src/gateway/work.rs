//! A packet on its way through the gateway: what the steps tell each other, and their verdict.

use super::calendar::Booking;
use super::link_layer::LinkLayer;
use super::note::Note;
use super::packet::Packet;
use super::window::WindowTerms;

/// What happens to a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fate {
    /// It goes on.
    #[default]
    Pass,
    /// It goes on with a congestion mark, which `traffic_class` holds.
    Mark,
    /// It goes on at `release_ns`.
    Hold,
    /// It is dropped.
    Drop,
}

/// The decision for one packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// When a held packet goes on.
    pub release_ns: u64,
    /// Bytes in the other direction that it shows to have arrived.
    pub(super) confirmed: u32,
    /// The TCP window field that it leaves with.
    pub window: u16,
    /// The DSCP and ECN bits that it leaves with.
    pub traffic_class: u8,
    /// The 802.11 user priority for it, or zero to leave that alone.
    pub priority: u8,
    /// What happens to it.
    pub fate: Fate,
    /// Whether the flow should report to the daemon now.
    pub report: bool,
    /// What it has brought about, for the log.
    pub note: Note,
}

/// A packet on its way through the gateway.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// The packet, parsed.
    pub packet: Packet,
    /// The internet link's framing, which the caller sets.
    pub link: LinkLayer,
    /// The decision, once [`pass_quickly`](super::Flow::pass_quickly) or
    /// [`handle`](super::Flow::handle) has made it.
    pub verdict: Verdict,
    pub(super) now: u64,
    pub(super) now_us: u32,
    /// The packet's size with the link's framing.
    pub(super) bytes: u32,
    /// The edge of the window that it advertises, before it.
    pub(super) old_edge: u32,
    pub(super) terms: WindowTerms,
    pub(super) booking: Booking,
    /// The bytes that the full decision has booked, by direction.
    pub(super) booked: [u32; 2],
    /// Whether the gateway's window restrains the sender, and the bytes that it invites. Not an
    /// `Option`: the verifier refuses the undefined payload of a `None`.
    pub(super) window_limits: bool,
    pub(super) invited: u32,
    /// Whether it can be held, whether it waits for its turn, and when that turn is.
    pub(super) can_hold: bool,
    pub(super) waits: bool,
    pub(super) leaves: u64,
}

impl Work {
    /// Starts with the verdict that changes nothing.
    #[inline(always)]
    pub(super) fn begin(&mut self, overhead: u8) {
        let framing = self.packet.segments.wrapping_mul(overhead.into());
        self.bytes = self.packet.bytes.wrapping_add(framing);
        if !self.link.is_transparent() {
            self.frame_for_link(overhead);
        }
        self.verdict = Verdict {
            window: self.packet.tcp.window,
            traffic_class: self.packet.traffic_class,
            ..Verdict::default()
        };
    }

    /// Takes a packet that belongs to no flow here, only to count it.
    #[doc(hidden)]
    #[inline(always)]
    pub fn weigh(&mut self) {
        self.begin(0);
    }

    /// The same for a frame of `length` that was not parsed.
    #[doc(hidden)]
    #[inline(always)]
    pub fn weigh_unparsed(&mut self, length: u32) {
        (self.bytes, self.verdict.fate) = (length, Fate::Pass);
        // Nothing of the last packet may be taken for this one's.
        self.packet.transport_length = u32::MAX;
    }

    /// When the full decision was made.
    #[doc(hidden)]
    #[inline(always)]
    pub fn time(&self) -> u64 {
        self.now
    }

    /// Counts the packet as the link carries it. Each frame of a merged one is padded by itself,
    /// and all but the last are full.
    #[inline(never)]
    fn frame_for_link(&mut self, overhead: u8) {
        let full = self.packet.full_frame.wrapping_add(overhead.into());
        let others = self.packet.segments.wrapping_sub(1);
        let last = self.bytes.wrapping_sub(others.wrapping_mul(full));
        let others = others.wrapping_mul(self.link.bytes(full));
        self.bytes = others.wrapping_add(self.link.bytes(last));
    }
}

impl Verdict {
    #[inline(always)]
    pub(super) fn hold(&mut self, release_ns: u64) {
        if release_ns != 0 {
            (self.fate, self.release_ns) = (Fate::Hold, release_ns);
        }
    }
}
