//! One packet's headers, reduced to what the gateway needs.

use super::maps::{Direction, FlowKey};
use crate::frame::Frame;
use crate::ip::{ETHERNET_HEADER, Ip, Piece, TCP, UDP};

pub(super) const FIN: u8 = 0x01;
pub(super) const SYN: u8 = 0x02;
pub(super) const RST: u8 = 0x04;
pub(super) const ACK: u8 = 0x10;
pub(super) const URG: u8 = 0x20;

const OPTION_END: u8 = 0;
const OPTION_NOP: u8 = 1;
const OPTION_MSS: u8 = 2;
const OPTION_SCALE: u8 = 3;
const OPTION_STAMPS: u8 = 8;
const OPTION_MD5: u8 = 19;
const OPTION_AO: u8 = 29;
const OPTION_MPTCP: u8 = 30;

/// NOP, NOP, and the head of a time stamp option: how nearly every segment's options begin.
const USUAL_OPTIONS: u32 = 0x0101_080a;

/// Options and padding bytes read in one header. Real stacks stay under ten.
const MAX_OPTIONS: usize = 16;

/// The `scale` of a segment that offers none.
pub(super) const NO_SCALE: u8 = 0xff;

/// How the kernel merged several packets into this one. Zeros if it did not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Merged {
    /// The payload of each packet but the last.
    pub segment_size: u32,
}

/// The TCP header and its options.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Segment {
    pub(super) seq: u32,
    pub(super) ack: u32,
    pub(super) stamp: u32,
    pub(super) echo: u32,
    pub(super) window: u16,
    /// Zero if not given.
    pub(super) mss: u16,
    pub(super) flags: u8,
    pub(super) scale: u8,
    pub(super) has_stamps: bool,
    /// An option signs the header, or gives the window a meaning beyond this connection.
    pub(super) sealed: bool,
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
    pub(super) tcp: Segment,
    /// The start of a UDP payload as big-endian words, or zeros if it is shorter.
    pub(super) head: [u32; 3],
    /// DSCP and ECN.
    pub traffic_class: u8,
    /// Whether it is IPv6.
    pub v6: bool,
    /// A fragment, or source-routed: its transport header is not to be edited.
    pub(super) fragile: bool,
    /// Whether it is a fragment without a transport header.
    pub(super) later_fragment: bool,
    /// Whether the frame is short enough to be held.
    pub(super) small: bool,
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
        let ip = Ip::parse(frame, ip_at)?;
        (self.tcp, self.head) = Default::default();
        (self.key.client, self.key.server) = match direction {
            Direction::Up => (ip.source, ip.destination),
            Direction::Down => (ip.destination, ip.source),
        };
        self.key.protocol = ip.protocol.into();
        self.ip_at = ip_at;
        self.transport_at = ip.transport_at;
        self.traffic_class = ip.traffic_class;
        self.v6 = ip.v6;
        self.fragile = ip.source_routed | (ip.piece != Piece::Whole);
        self.later_fragment = ip.piece == Piece::Later;
        self.small = frame.length() as usize <= super::MAX_HELD_FRAME;

        let room = ip.end - ip.transport_at;
        let (ports, header) = match ip.protocol {
            _ if self.later_fragment => (0, 0),
            TCP => self.parse_tcp(frame, room)?,
            UDP => (self.parse_udp(frame, room)?, 8),
            _ => (0, 0),
        };
        let (source, destination) = ((ports >> 16) as u16, ports as u16);
        (self.key.client_port, self.key.server_port) = match direction {
            Direction::Up => (source, destination),
            Direction::Down => (destination, source),
        };
        self.transport_length = room;
        self.payload = room.checked_sub(header)?;
        self.segments = match merged.segment_size {
            0 => 1,
            size => self.payload.div_ceil(size).max(1),
        };
        let headers = ETHERNET_HEADER + (ip.transport_at - ip_at) + header;
        self.bytes = self
            .payload
            .wrapping_add(headers.wrapping_mul(self.segments));
        Some(())
    }

    /// Gives the ports.
    #[inline(always)]
    fn parse_udp<F: Frame + ?Sized>(&mut self, frame: &F, room: u32) -> Option<u32> {
        if room >= 8 + 12
            && let Some([a, b, c]) = frame.words(self.transport_at + 8)
        {
            self.head = [u32::from_be(a), u32::from_be(b), u32::from_be(c)];
        }
        frame.be32(self.transport_at)
    }

    /// Gives the ports and the header's length.
    #[inline(always)]
    fn parse_tcp<F: Frame + ?Sized>(&mut self, frame: &F, room: u32) -> Option<(u32, u32)> {
        let [ports, seq, ack, control] = frame.words(self.transport_at)?;
        let control = u32::from_be(control);
        let header = (control >> 28) * 4;
        if header < 20 || header > room {
            return None;
        }
        self.tcp.seq = u32::from_be(seq);
        self.tcp.ack = u32::from_be(ack);
        self.tcp.flags = (control >> 16) as u8;
        self.tcp.window = control as u16;
        self.tcp.scale = NO_SCALE;
        let at = self.transport_at + 20;
        if header == 32
            && let Some([first, stamp, echo]) = frame.words(at)
            && u32::from_be(first) == USUAL_OPTIONS
        {
            self.tcp.set_stamps(stamp, echo);
        } else if header > 20 {
            self.tcp
                .parse_options(frame, at, self.transport_at + header)?;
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

    /// Whether it is a TCP segment that does nothing but acknowledge.
    #[inline(always)]
    pub(super) fn is_bare_ack(&self) -> bool {
        self.payload == 0 && self.tcp.flags & (ACK | SYN | FIN | RST) == ACK
    }

    /// Whether it is the first segment of a TCP connection.
    pub fn opens(&self) -> bool {
        self.tcp.flags & (SYN | ACK) == SYN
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

impl Segment {
    #[inline(always)]
    fn set_stamps(&mut self, stamp: u32, echo: u32) {
        self.has_stamps = true;
        self.stamp = u32::from_be(stamp);
        self.echo = u32::from_be(echo);
    }

    #[inline(never)]
    fn parse_options<F: Frame + ?Sized>(
        &mut self,
        frame: &F,
        mut at: u32,
        mut end: u32,
    ) -> Option<()> {
        for _ in 0..MAX_OPTIONS {
            (at, end) = (frame.blur(at), frame.blur(end));
            if at >= end {
                return (at == end).then_some(());
            }
            let kind = frame.byte(at)?;
            if kind == OPTION_END {
                return Some(());
            }
            if kind == OPTION_NOP {
                at += 1;
                continue;
            }
            let length = u32::from(frame.byte(at + 1)?);
            match (kind, length) {
                (_, 0 | 1) => return None,
                (OPTION_MSS, 4) => self.mss = frame.be32(at)? as u16,
                // RFC 7323 has a larger shift read as 14.
                (OPTION_SCALE, 3) => self.scale = frame.byte(at + 2)?.min(14),
                (OPTION_STAMPS, 10) => {
                    let [stamp, echo] = frame.words(at + 2)?;
                    self.set_stamps(stamp, echo);
                }
                (OPTION_MD5 | OPTION_AO | OPTION_MPTCP, _) => self.sealed = true,
                _ => {}
            }
            at += length;
        }
        // What was not read could be a signature.
        self.sealed = true;
        Some(())
    }
}
