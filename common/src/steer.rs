//! Which frames the steering program may hand to AF_XDP, and the layout of its map. Only plain,
//! whole UDP datagrams qualify. The kernel deals with everything else, fragments included.

use zerocopy::{Immutable, IntoBytes};

use crate::frame::Frame;
use crate::ip::{Address, ETHERNET_HEADER, Ip, Piece, UDP, V4_MAPPED};

/// The size of an AF_XDP buffer.
pub const CHUNK: u32 = 2048;

/// The longest frame that fits in a buffer, after the kernel's headroom.
pub const MAX_FRAME: u32 = CHUNK - 256;

/// Length of a UDP header.
pub const UDP_HEADER: u32 = 8;

/// An address and port of ours, as reached through one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoBytes, Immutable)]
#[repr(C)]
pub struct Endpoint {
    /// The local address.
    pub address: Address,
    /// The local port.
    pub port: u32,
    /// The interface's index.
    pub interface: u32,
}

/// The sockets of the thread that owns an endpoint: one for each receive queue, in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoBytes, Immutable)]
#[repr(C)]
pub struct Sockets {
    /// Where they begin in the socket map.
    pub first: u32,
    /// How many there are.
    pub queues: u32,
}

/// A frame that holds a plain UDP datagram.
#[derive(Clone, Copy, Debug)]
pub struct Udp {
    /// Its IP header.
    pub ip: Ip,
    /// The sender's port.
    pub source_port: u16,
    /// The receiver's port.
    pub destination_port: u16,
    /// The checksum field.
    pub checksum: u16,
}

impl Udp {
    /// Parses an untagged Ethernet frame, if it qualifies.
    #[inline(always)]
    pub fn parse<F: Frame + ?Sized>(frame: &F) -> Option<Self> {
        let ip = Ip::parse(frame, ETHERNET_HEADER)?;
        let (ether_type, header) = if ip.v6 { (0x86dd, 40) } else { (0x0800, 20) };
        if ip.protocol != UDP
            || ip.piece != Piece::Whole
            || ip.transport_at != ETHERNET_HEADER + header
            || frame.be32(ETHERNET_HEADER - 2)? >> 16 != ether_type
            || frame.length() > MAX_FRAME
            || !has_plain_source(&ip)
        {
            return None;
        }
        let [ports, rest] = frame.words(ip.transport_at)?;
        let (ports, rest) = (u32::from_be(ports), u32::from_be(rest));
        let length = rest >> 16;
        (length >= UDP_HEADER && ip.transport_at + length == ip.end).then_some(Self {
            ip,
            source_port: (ports >> 16) as u16,
            destination_port: ports as u16,
            checksum: rest as u16,
        })
    }
}

/// XDP runs before the kernel's checks for impossible sources. Without this one, a frame from the
/// wire could pose as a game on the same host.
#[inline(always)]
fn has_plain_source(ip: &Ip) -> bool {
    let ([s0, s1, s2, s3], [d0, d1, d2, d3]) = (ip.source, ip.destination);
    let ours = (s0 ^ d0) | (s1 ^ d1) | (s2 ^ d2) | (s3 ^ d3) == 0;
    let plain = if ip.v6 {
        // Not loopback, mapped, link-local or multicast, and not to a mapped address.
        !matches!(u32::from_be(s0) >> 24, 0 | 0xfe | 0xff) && (d0 != 0 || d2 != V4_MAPPED)
    } else {
        !matches!(u32::from_be(s3) >> 24, 0 | 127 | 224..)
    };
    plain && !ours
}
