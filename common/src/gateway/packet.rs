//! One packet's headers, reduced to what the gateway needs.

use super::barrier::barrier;
use super::maps::{Direction, FlowKey, MAX_HELD_FRAME};
use super::options::Options;
use super::segment::{ACK, FIN, NO_SCALE, PSH, RST, STAMP_OPTION, SYN, Segment, TCP_HEADER};
use crate::frame::Frame;
use crate::ip::{ETHERNET_HEADER, Ip, Piece, TCP, UDP};

/// NOP, NOP, and the head of a time stamp option: how nearly every segment's options begin.
const USUAL_OPTIONS: u32 = 0x0101_080a;

/// The EtherType and the first byte of IPv4 without options, and the first half byte of IPv6.
const USUAL_V4: u32 = 0x08_0045;
const USUAL_V6: u32 = 0x8_6dd6;

const UDP_HEADER: u32 = 8;

/// The start of a UDP payload, in which signatures are looked for.
const HEAD_BYTES: u32 = 12;

/// How the kernel merged several packets into this one. Zeros if it did not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Merged {
    /// The payload of each packet but the last.
    pub segment_size: u32,
}

/// A parsed packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packet {
    /// Its flow.
    pub key: FlowKey,
    /// Offset of the IP header.
    pub ip_at: u32,
    /// Offset of the transport header.
    pub transport_at: u32,
    /// The length of the transport header and its payload.
    pub(super) transport_length: u32,
    /// Bytes behind the transport header.
    pub(super) payload: u32,
    /// Packets on the wire that this one stands for.
    pub(super) segments: u32,
    /// Their bytes, as Ethernet frames without VLAN tags.
    pub(super) bytes: u32,
    /// The length of each of those frames but the last.
    pub(super) full_frame: u32,
    pub(super) tcp: Segment,
    /// The start of a UDP payload as big-endian words, or zeros if it is shorter.
    pub(super) head: [u32; 3],
    /// DSCP and ECN.
    pub traffic_class: u8,
    /// Whether it is IPv6.
    pub v6: bool,
    /// A fragment, or source-routed: its transport header is not to be edited.
    pub(super) read_only: bool,
    /// Whether it is a fragment without a transport header.
    pub(super) later_fragment: bool,
    /// Whether each frame that it stands for is short enough to be held.
    pub(super) small: bool,
    options: Options,
}

impl Packet {
    /// Reads the IP packet at offset `ip_at`; in place, because a kernel program has little
    /// stack. Gives `None` if the headers make no sense.
    #[inline(always)]
    pub fn parse<F: Frame + ?Sized>(
        &mut self,
        frame: &F,
        ip_at: u32,
        direction: Direction,
        merged: Merged,
    ) -> Option<()> {
        self.take_ip(frame, &Ip::parse(frame, ip_at)?, direction);
        barrier();
        self.take_transport::<F, true>(frame, direction, merged)?;
        barrier();
        if let Some(length) = self.unread_options() {
            self.options
                .load(frame, self.transport_at + TCP_HEADER, length);
            barrier();
            self.options.read(&mut self.tcp)?;
            self.tcp.plain &= !self.tcp.protected;
        }
        Some(())
    }

    /// The length of TCP's options, unless there are none but the usual time stamps.
    #[inline(always)]
    fn unread_options(&self) -> Option<u32> {
        let header = self.transport_length - self.payload;
        (header > TCP_HEADER && !self.tcp.has_stamps).then(|| header - TCP_HEADER)
    }

    /// Reads an Ethernet frame of the usual kind, where every header is in a fixed place. Any
    /// other gives `None`, and needs [`Packet::parse`].
    #[inline(always)]
    pub fn parse_usual<F: Frame + ?Sized>(
        &mut self,
        frame: &F,
        direction: Direction,
        merged: Merged,
    ) -> Option<()> {
        match frame.be32(ETHERNET_HEADER - 2)? >> 8 {
            USUAL_V4 => {
                self.take_ip(frame, &Ip::usual_v4(frame)?, direction);
                self.take_transport::<F, false>(frame, direction, merged)?
            }
            start if start >> 4 == USUAL_V6 => {
                self.take_ip(frame, &Ip::usual_v6(frame)?, direction);
                self.take_transport::<F, false>(frame, direction, merged)?
            }
            _ => return None,
        }
        self.unread_options().is_none().then_some(())
    }

    #[inline(always)]
    fn take_ip<F: Frame + ?Sized>(&mut self, frame: &F, ip: &Ip, direction: Direction) {
        self.tcp = Segment::default();
        (self.key.client, self.key.server) = match direction {
            Direction::Up => (ip.source, ip.destination),
            Direction::Down => (ip.destination, ip.source),
        };
        self.key.protocol = ip.protocol.into();
        self.ip_at = ip.at;
        self.transport_at = ip.transport_at;
        self.traffic_class = ip.traffic_class;
        self.v6 = ip.v6;
        self.read_only = ip.source_routed | (ip.piece != Piece::Whole);
        self.later_fragment = ip.piece == Piece::Later;
        self.small = frame.length() as usize <= MAX_HELD_FRAME;
        self.transport_length = ip.end - ip.transport_at;
    }

    /// Reads on behind the IP header. A `LAST_TRY` makes do without a UDP payload that is out of
    /// the frame's reach.
    #[inline(always)]
    fn take_transport<F: Frame + ?Sized, const LAST_TRY: bool>(
        &mut self,
        frame: &F,
        direction: Direction,
        merged: Merged,
    ) -> Option<()> {
        let (at, room) = (self.transport_at, self.transport_length);
        let (ports, header) = match self.key.protocol as u8 {
            _ if self.later_fragment => (0, 0),
            TCP => self.parse_tcp(frame, at, room)?,
            UDP => (self.parse_udp::<F, LAST_TRY>(frame, at, room)?, UDP_HEADER),
            _ => (0, 0),
        };
        let (source, destination) = ((ports >> 16) as u16, ports as u16);
        (self.key.client_port, self.key.server_port) = match direction {
            Direction::Up => (source, destination),
            Direction::Down => (destination, source),
        };
        self.payload = room.checked_sub(header)?;
        self.segments = match merged.segment_size {
            0 => 1,
            size => {
                self.small |= (at + header).saturating_add(size) as usize <= MAX_HELD_FRAME;
                self.payload.div_ceil(size).max(1)
            }
        };
        let headers = ETHERNET_HEADER + (at - self.ip_at) + header;
        self.full_frame = headers.wrapping_add(merged.segment_size);
        self.bytes = self
            .payload
            .wrapping_add(headers.wrapping_mul(self.segments));
        Some(())
    }

    /// Gives the ports.
    #[inline(always)]
    fn parse_udp<F: Frame + ?Sized, const LAST_TRY: bool>(
        &mut self,
        frame: &F,
        at: u32,
        room: u32,
    ) -> Option<u32> {
        if room >= UDP_HEADER + HEAD_BYTES
            && let Some([ports, _, a, b, c]) = frame.words(at)
        {
            self.head = [u32::from_be(a), u32::from_be(b), u32::from_be(c)];
            return Some(u32::from_be(ports));
        }
        self.head = [0; 3];
        frame
            .be32(at)
            .filter(|_| LAST_TRY || room < UDP_HEADER + HEAD_BYTES)
    }

    /// Gives the ports and the header's length.
    #[inline(always)]
    fn parse_tcp<F: Frame + ?Sized>(
        &mut self,
        frame: &F,
        at: u32,
        room: u32,
    ) -> Option<(u32, u32)> {
        let [ports, seq, ack, control] = frame.words(at)?;
        let control = u32::from_be(control);
        let header = (control >> 28) * 4;
        if header < TCP_HEADER || header > room {
            return None;
        }
        self.tcp.seq = u32::from_be(seq);
        self.tcp.ack = u32::from_be(ack);
        self.tcp.flags = (control >> 16) as u8;
        self.tcp.plain = self.tcp.flags & !PSH == ACK && !self.read_only;
        self.tcp.window = control as u16;
        self.tcp.scale = NO_SCALE;
        if header == TCP_HEADER + STAMP_OPTION
            && let Some([first, stamp, echo]) = frame.words(at + TCP_HEADER)
            && u32::from_be(first) == USUAL_OPTIONS
        {
            self.tcp.set_stamps([stamp, echo]);
        }
        Some((u32::from_be(ports), header))
    }

    #[inline(always)]
    pub(super) fn is_tcp(&self) -> bool {
        self.key.protocol == u32::from(TCP) && !self.later_fragment
    }

    #[inline(always)]
    pub(super) fn is_udp(&self) -> bool {
        self.key.protocol == u32::from(UDP) && !self.later_fragment
    }

    /// Whether it is a TCP segment that may be edited, and carries no more than data and an
    /// acknowledgement.
    #[inline(always)]
    pub(super) fn is_plain_tcp(&self) -> bool {
        self.tcp.plain
    }

    /// Whether it is a TCP segment that does nothing but acknowledge.
    #[inline(always)]
    pub(super) fn is_bare_ack(&self) -> bool {
        self.payload == 0 && self.tcp.flags & (ACK | SYN | FIN | RST) == ACK
    }

    /// Whether it is the first segment of a TCP connection.
    #[doc(hidden)]
    pub fn opens(&self) -> bool {
        self.tcp.flags & (SYN | ACK) == SYN
    }

    /// Whether it resets a TCP connection.
    #[doc(hidden)]
    pub fn resets(&self) -> bool {
        self.tcp.flags & RST != 0
    }

    /// Whether it is the answer to such a segment.
    pub fn accepts(&self) -> bool {
        self.tcp.flags & (SYN | ACK) == SYN | ACK
    }

    /// The advertised window, unscaled.
    #[inline(always)]
    pub fn window(&self) -> u16 {
        self.tcp.window
    }
}
