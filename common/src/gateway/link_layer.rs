//! What the internet link does to a frame: the bytes that it adds, and the marks that it leaves.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::packet::Packet;

/// An ATM cell carries 48 bytes in 53, and a frame's last cell is padded.
const ATM_PAYLOAD: u32 = 48;
const ATM_CELL: u32 = 53;

/// PTM adds one byte to every 64 (ITU-T G.992.3, annex N).
const PTM_BLOCK: u32 = 64;

/// How a DSL line encodes its frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// As they are, or the link is not DSL.
    #[default]
    None,
    /// In ATM cells, as on ADSL.
    Atm,
    /// In PTM's 64/65 code, as on VDSL2.
    Ptm,
}

/// The internet link's framing. The default is a link that carries Ethernet frames as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(8))]
pub struct LinkLayer {
    overhead: i16,
    mpu: u16,
    encoding: u16,
    wash: u8,
    scheduled: u8,
}

impl LinkLayer {
    /// The link adds `overhead` bytes to each Ethernet frame, or takes them off. It pads the result
    /// to `mpu`, its minimum packet unit, and then encodes it.
    pub fn new(overhead: i16, mpu: u16, encoding: Encoding) -> Self {
        Self {
            overhead,
            mpu,
            encoding: encoding as u16,
            wash: 0,
            scheduled: 0,
        }
    }

    /// Says whether the DSCP marks of packets from the internet are cleared.
    pub fn with_wash(self, wash: bool) -> Self {
        let wash = wash.into();
        Self { wash, ..self }
    }

    /// Says whether a scheduler keeps the uplink's bursts from delaying games.
    #[doc(hidden)]
    pub fn with_scheduler(self, scheduled: bool) -> Self {
        let scheduled = scheduled.into();
        Self { scheduled, ..self }
    }

    #[inline(always)]
    pub(super) fn is_scheduled(&self) -> bool {
        self.scheduled != 0
    }

    /// The same with an uplink that is, or is not, so idle that acknowledgements need no scheduler.
    #[doc(hidden)]
    pub fn with_idle_uplink(self, is_idle: bool) -> Self {
        let scheduled = self.scheduled.min(1) << u8::from(is_idle);
        Self { scheduled, ..self }
    }

    /// Whether this packet may go past the scheduler.
    #[doc(hidden)]
    #[inline(always)]
    pub fn lets_past(&self, packet: &Packet) -> bool {
        self.scheduled > 1 && packet.is_bare_ack()
    }

    /// The same but for its framing.
    #[doc(hidden)]
    pub fn unframed(self) -> Self {
        Self::default().with_wash(self.washes())
    }

    /// What [`Self::new`] was given.
    #[doc(hidden)]
    pub fn parts(&self) -> (i16, u16, Encoding) {
        let is_ours = |it: &Encoding| *it as u16 == self.encoding;
        let encoding = [Encoding::Atm, Encoding::Ptm].into_iter().find(is_ours);
        (self.overhead, self.mpu, encoding.unwrap_or_default())
    }

    #[inline(always)]
    pub(super) fn washes(&self) -> bool {
        self.wash != 0
    }

    /// Whether a frame takes just its own length.
    #[inline(always)]
    pub(super) fn is_transparent(&self) -> bool {
        self.overhead.cast_unsigned() | self.mpu | self.encoding == 0
    }

    /// The bytes of the link's rate that an Ethernet frame of `length` takes.
    #[inline(always)]
    pub fn bytes(&self, length: u32) -> u32 {
        let length = length.saturating_add_signed(self.overhead.into());
        let length = length.max(self.mpu.into());
        if self.encoding == Encoding::Atm as u16 {
            length.div_ceil(ATM_PAYLOAD).wrapping_mul(ATM_CELL)
        } else if self.encoding == Encoding::Ptm as u16 {
            length.wrapping_add(length.div_ceil(PTM_BLOCK))
        } else {
            length
        }
    }
}
