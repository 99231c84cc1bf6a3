//! Finds the transport header behind Ethernet, VLAN tags, IPv4 options and IPv6 extension
//! headers. Whatever does not add up gives `None`, and its frame is left alone.

use core::net::{IpAddr, Ipv6Addr};

use crate::frame::Frame;

/// The protocol number of TCP.
pub const TCP: u8 = 6;
/// The protocol number of UDP.
pub const UDP: u8 = 17;

/// Length of an Ethernet header without tags.
pub const ETHERNET_HEADER: u32 = 14;

const ETHER_IPV4: u32 = 0x0800;
const ETHER_IPV6: u32 = 0x86dd;
const ETHER_VLAN: u32 = 0x8100;
const ETHER_QINQ: u32 = 0x88a8;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;

/// RFC 8200 lists five extension headers that may precede TCP or UDP in the clear.
const MAX_EXTENSIONS: usize = 5;

/// An IPv6 address, or an IPv4 address mapped into `::ffff:0:0/96`, as it lies in memory.
pub type Address = [u32; 4];

/// The third word of an IPv4-mapped [`Address`].
pub const V4_MAPPED: u32 = 0xffff_u32.to_be();

/// The [`Address`] of `ip`.
pub fn address(ip: IpAddr) -> Address {
    let mapped = match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    zerocopy::transmute!(mapped.octets())
}

/// The IPv4 or IPv6 address that `address` stands for.
pub(crate) fn ip_addr(address: Address) -> IpAddr {
    let octets: [u8; 16] = zerocopy::transmute!(address);
    Ipv6Addr::from(octets).to_canonical()
}

/// Which part of a datagram a packet carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Piece {
    /// All of it.
    Whole,
    /// The first fragment, with the transport header.
    First,
    /// A later fragment.
    Later,
}

/// An IP header of either version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ip {
    /// The source address.
    pub source: Address,
    /// The destination address.
    pub destination: Address,
    /// Offset of the IP header in the frame.
    pub at: u32,
    /// Offset of the transport header in the frame.
    pub transport_at: u32,
    /// Offset of the packet's end, before any padding.
    pub end: u32,
    /// The transport protocol.
    pub protocol: u8,
    /// DSCP in the upper six bits, ECN in the lower two.
    pub traffic_class: u8,
    /// Whether this is IPv6.
    pub v6: bool,
    /// Whether a routing header hides the destination that checksums cover.
    pub(crate) source_routed: bool,
    /// Whether this is a fragment.
    pub(crate) piece: Piece,
}

/// The offset of the IP header in an Ethernet frame with up to two VLAN tags.
#[inline(always)]
pub fn behind_ethernet<F: Frame + ?Sized>(frame: &F) -> Option<u32> {
    let mut at = ETHERNET_HEADER;
    for _ in 0..3 {
        match frame.be32(at - 2)? >> 16 {
            ETHER_IPV4 | ETHER_IPV6 => return Some(at),
            ETHER_VLAN | ETHER_QINQ => at += 4,
            _ => break,
        }
    }
    None
}

impl Ip {
    /// Parses the IP header at offset `at`.
    #[inline(always)]
    pub fn parse<F: Frame + ?Sized>(frame: &F, at: u32) -> Option<Self> {
        let at = frame.blur(at);
        let mut ip = match frame.byte(at)? >> 4 {
            4 => Self::parse_v4(frame, at)?,
            6 => Self::parse_v6(frame, at)?,
            _ => return None,
        };
        (ip.transport_at, ip.end) = (frame.blur(ip.transport_at), frame.blur(ip.end));
        ip.protocol = frame.blur(ip.protocol.into()) as u8;
        (ip.transport_at <= ip.end && ip.end <= frame.length()).then_some(ip)
    }

    /// The header of an untagged Ethernet frame that is known to hold IPv4 without options,
    /// unless it is a fragment or gives no length.
    #[inline(always)]
    pub(crate) fn usual_v4<F: Frame + ?Sized>(frame: &F) -> Option<Self> {
        let [first, fragment, protocol, source, destination] = frame.words(ETHERNET_HEADER)?;
        let first = u32::from_be(first);
        let ip = Self {
            source: [0, 0, V4_MAPPED, source],
            destination: [0, 0, V4_MAPPED, destination],
            at: ETHERNET_HEADER,
            transport_at: ETHERNET_HEADER + 20,
            end: ETHERNET_HEADER + (first & 0xffff),
            protocol: (u32::from_be(protocol) >> 16) as u8,
            traffic_class: (first >> 16) as u8,
            v6: false,
            source_routed: false,
            piece: Piece::Whole,
        };
        (u32::from_be(fragment) & 0x3fff == 0 && ip.is_usual(frame)).then_some(ip)
    }

    /// The same for IPv6, unless it has extension headers.
    #[inline(always)]
    pub(crate) fn usual_v6<F: Frame + ?Sized>(frame: &F) -> Option<Self> {
        Self::fixed_v6(frame, ETHERNET_HEADER).filter(|ip| ip.is_usual(frame))
    }

    #[inline(always)]
    fn is_usual<F: Frame + ?Sized>(&self, frame: &F) -> bool {
        matches!(self.protocol, TCP | UDP)
            && (self.transport_at..=frame.length()).contains(&self.end)
    }

    #[inline(always)]
    fn parse_v4<F: Frame + ?Sized>(frame: &F, at: u32) -> Option<Self> {
        let [first, fragment, protocol, source, destination] = frame.words(at)?;
        let (first, fragment) = (u32::from_be(first), u32::from_be(fragment));
        let header = (first >> 24 & 0xf) * 4;
        if header < 20 {
            return None;
        }
        Some(Self {
            source: [0, 0, V4_MAPPED, source],
            destination: [0, 0, V4_MAPPED, destination],
            at,
            transport_at: at + header,
            end: end(frame, at, first & 0xffff),
            protocol: (u32::from_be(protocol) >> 16) as u8,
            traffic_class: (first >> 16) as u8,
            v6: false,
            source_routed: false,
            piece: piece(fragment & 0x1fff, fragment & 0x2000),
        })
    }

    #[inline(always)]
    fn fixed_v6<F: Frame + ?Sized>(frame: &F, at: u32) -> Option<Self> {
        let [first, second, s0, s1, s2, s3, d0, d1, d2, d3] = frame.words(at)?;
        let second = u32::from_be(second);
        Some(Self {
            source: [s0, s1, s2, s3],
            destination: [d0, d1, d2, d3],
            at,
            transport_at: at + 40,
            end: end(frame, at + 40, second >> 16),
            protocol: (second >> 8) as u8,
            traffic_class: (u32::from_be(first) >> 20) as u8,
            v6: true,
            source_routed: false,
            piece: Piece::Whole,
        })
    }

    #[inline(always)]
    fn parse_v6<F: Frame + ?Sized>(frame: &F, at: u32) -> Option<Self> {
        let mut ip = Self::fixed_v6(frame, at)?;
        for _ in 0..MAX_EXTENSIONS {
            if !matches!(
                ip.protocol,
                HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS
            ) {
                break;
            }
            ip.transport_at = frame.blur(ip.transport_at);
            let word = frame.be32(ip.transport_at)?;
            let kind = core::mem::replace(&mut ip.protocol, (word >> 24) as u8);
            ip.source_routed |= kind == ROUTING;
            ip.transport_at += 8;
            if kind == FRAGMENT {
                ip.piece = piece(word & 0xfff8, word & 1);
                if ip.piece == Piece::Later {
                    break;
                }
            } else {
                ip.transport_at += (word >> 16 & 0xff) * 8;
            }
        }
        Some(ip)
    }
}

/// A merged packet above 64 kB gives its length as zero.
#[inline(always)]
fn end<F: Frame + ?Sized>(frame: &F, from: u32, length: u32) -> u32 {
    if length == 0 && frame.length() > 0xffff {
        frame.length()
    } else {
        from + length
    }
}

#[inline(always)]
fn piece(offset: u32, more: u32) -> Piece {
    match (offset, more) {
        (0, 0) => Piece::Whole,
        (0, _) => Piece::First,
        _ => Piece::Later,
    }
}
