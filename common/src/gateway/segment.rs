//! A TCP header and its options, as the gateway keeps them.

pub(super) const FIN: u8 = 0x01;
pub(super) const SYN: u8 = 0x02;
pub(super) const RST: u8 = 0x04;
pub(super) const PSH: u8 = 0x08;
pub(super) const ACK: u8 = 0x10;
pub(super) const URG: u8 = 0x20;

/// The `scale` of a segment that offers none.
pub(super) const NO_SCALE: u8 = 0xff;

/// The length of a header without options, and what the usual time stamps add to it.
pub(super) const TCP_HEADER: u32 = 20;
pub(super) const STAMP_OPTION: u32 = 12;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Segment {
    pub(super) seq: u32,
    pub(super) ack: u32,
    pub(super) stamp: u32,
    pub(super) echo: u32,
    /// The end of its first SACK block, if `has_sack`.
    pub(super) sack: u32,
    pub(super) window: u16,
    /// Zero if not given.
    pub(super) mss: u16,
    pub(super) flags: u8,
    pub(super) scale: u8,
    pub(super) has_stamps: bool,
    pub(super) has_sack: bool,
    /// An option signs the header, or gives the window a meaning beyond this connection.
    pub(super) protected: bool,
    /// It may be edited, and carries no more than data and an acknowledgement.
    pub(super) plain: bool,
}

impl Segment {
    #[inline(always)]
    pub(super) fn set_stamps(&mut self, [stamp, echo]: [u32; 2]) {
        self.has_stamps = true;
        self.stamp = u32::from_be(stamp);
        self.echo = u32::from_be(echo);
    }
}
