//! Counts and time-stamps one direction of a flow.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::SECOND;

/// Totals and arrival times of one direction of a flow.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Meter {
    /// Bytes on the link.
    pub bytes: u64,
    /// Packets on the link.
    pub packets: u64,
    /// When the last one passed, or zero.
    pub last_seen_ns: u64,
    /// The time between the last two, up to a second.
    gap_ns: u32,
    /// The mean difference between successive gaps, smoothed as in RFC 3550.
    pub jitter_ns: u32,
}

impl Meter {
    #[inline(never)]
    pub(super) fn count(&mut self, now: u64, bytes: u32, packets: u32) {
        let gap = now.saturating_sub(self.last_seen_ns).min(SECOND) as u32;
        if self.packets >= 2 {
            let change = gap.abs_diff(self.gap_ns);
            self.jitter_ns = self.jitter_ns - self.jitter_ns / 16 + change / 16;
        }
        self.gap_ns = gap;
        self.last_seen_ns = now;
        self.bytes = self.bytes.wrapping_add(bytes.into());
        self.packets = self.packets.wrapping_add(packets.into());
    }
}
