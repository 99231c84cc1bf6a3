//! Reads a socket's error queue, which has two kinds of entry: ICMP errors, and the
//! [captures](super::trace) of traced datagrams.

use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd};

use fairlag_common::steer::CHUNK;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg};

use super::trace::Capture;

/// `SCM_TSTAMP_SND`, from linux/errqueue.h.
const STAMP_IN_DRIVER: u32 = 0;

/// Room for a time, a packet info and an extended error with its address.
const CONTROL_BYTES: usize = 256;

/// The most entries that are read at once. A trace has at most nine, since the kernel stacks at
/// most eight interfaces.
const MAX_ENTRIES: usize = 64;

/// The ICMP type "destination unreachable" in each IP version, and its code that only asks for
/// smaller packets.
const UNREACHABLE_V4: u8 = 3;
const UNREACHABLE_V6: u8 = 1;
const FRAGMENTATION_NEEDED: u8 = 4;

enum Entry {
    Capture(Capture),
    Unreachable(SocketAddr),
    Other,
}

/// Takes what is waiting. Returns the captures in order, and calls `unreachable` with the
/// destination of each datagram that ICMP has refused.
pub(super) fn drain(socket: BorrowedFd, mut unreachable: impl FnMut(SocketAddr)) -> Vec<Capture> {
    let mut captures = Vec::new();
    for entry in std::iter::from_fn(|| next(socket)).take(MAX_ENTRIES) {
        match entry {
            Entry::Capture(capture) => captures.push(capture),
            Entry::Unreachable(destination) => unreachable(destination),
            Entry::Other => {}
        }
    }
    captures
}

fn next(socket: BorrowedFd) -> Option<Entry> {
    let mut frame = [0; CHUNK as usize];
    let mut controls = vec![0; CONTROL_BYTES];
    let mut buffers = [IoSliceMut::new(&mut frame)];
    let flags = MsgFlags::MSG_ERRQUEUE;
    let fd = socket.as_raw_fd();
    let message = recvmsg::<SockaddrStorage>(fd, &mut buffers, Some(&mut controls), flags).ok()?;
    let mut interface = 0;
    let mut error = None;
    let length = message.bytes;
    for control in message.cmsgs().ok()? {
        match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => interface = info.ipi_ifindex as _,
            ControlMessageOwned::Ipv6PacketInfo(info) => interface = info.ipi6_ifindex as _,
            ControlMessageOwned::Ipv4RecvErr(it, _) | ControlMessageOwned::Ipv6RecvErr(it, _) => {
                error = Some(it);
            }
            _ => {}
        }
    }
    let error = error?;
    let destination = message.address.as_ref().and_then(socket_address);
    Some(match (error.ee_origin, error.ee_type, error.ee_code) {
        (libc::SO_EE_ORIGIN_TIMESTAMPING, ..) => Entry::Capture(Capture {
            interface,
            in_driver: error.ee_info == STAMP_IN_DRIVER,
            frame: frame.get(..length)?.to_vec(),
        }),
        (libc::SO_EE_ORIGIN_ICMP, UNREACHABLE_V4, FRAGMENTATION_NEEDED) => Entry::Other,
        (libc::SO_EE_ORIGIN_ICMP, UNREACHABLE_V4, _)
        | (libc::SO_EE_ORIGIN_ICMP6, UNREACHABLE_V6, _) => {
            destination.map_or(Entry::Other, Entry::Unreachable)
        }
        _ => Entry::Other,
    })
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    if let Some(v4) = address.as_sockaddr_in() {
        return Some((*v4).into());
    }
    let v6 = address.as_sockaddr_in6()?;
    Some(match v6.ip().to_canonical() {
        IpAddr::V4(ip) => (ip, v6.port()).into(),
        IpAddr::V6(_) => (*v6).into(),
    })
}
