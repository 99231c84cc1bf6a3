//! Makes UDP sockets with the options that the back ends need, and reads their drop counts.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::{io, ptr};

use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use super::trace;

/// Each socket buffer holds 40 ms of small datagrams at 100,000 a second. The kernel allocates only
/// what is in use.
const BUFFER_BYTES: usize = 4 << 20;

/// What a socket is for, beyond plain sending and receiving.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Plain,
    /// It reports each arrival's interface and whether it came in fragments, and can trace what it
    /// sends.
    Tracing,
    /// Its address belongs to another host.
    Transparent,
}

/// Opens a socket that does not block, and that stamps arrivals.
pub(super) fn bind(address: SocketAddr, kind: Kind) -> io::Result<UdpSocket> {
    let traces = kind == Kind::Tracing;
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    match address {
        _ if kind != Kind::Transparent => {}
        SocketAddr::V4(_) => set_option(&socket, libc::IPPROTO_IP, libc::IP_TRANSPARENT, 1)?,
        SocketAddr::V6(_) => set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_TRANSPARENT, 1)?,
    }
    if traces {
        trace::enable(socket.as_fd())?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_RECVFRAGSIZE, 1)?;
        if address.is_ipv6() {
            set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVFRAGSIZE, 1)?;
        }
    }
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    match address {
        _ if !address.ip().is_unspecified() && !traces => {}
        SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    // Only a privileged process may go beyond the system's maximum.
    if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(BUFFER_BYTES)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
        socket.set_send_buffer_size(BUFFER_BYTES)?;
    }
    // Let routers fragment: a game cannot send a smaller datagram on hearing that one was too big.
    let never = libc::IP_PMTUDISC_DONT;
    set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, never)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Has ICMP errors put on the socket's error queue. Each also fails the next call on the socket.
pub(super) fn receive_errors(socket: &UdpSocket, address: SocketAddr) -> io::Result<()> {
    setsockopt(socket, sockopt::Ipv4RecvErr, &true)?;
    if address.is_ipv6() {
        setsockopt(socket, sockopt::Ipv6RecvErr, &true)?;
    }
    Ok(())
}

fn set_option(socket: &Socket, level: i32, name: i32, value: i32) -> io::Result<()> {
    let pointer = ptr::from_ref(&value).cast();
    let size = size_of_val(&value) as _;
    // SAFETY: the option is an int, which outlives the call.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, size) })?;
    Ok(())
}

/// How many datagrams the kernel has dropped at this socket, or zero if it does not tell.
pub(super) fn drops(socket: &UdpSocket) -> u64 {
    let mut info = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut size = size_of_val(&info) as libc::socklen_t;
    // SAFETY: the kernel writes at most `size` bytes. On failure the zeros stay.
    unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            info.as_mut_ptr().cast(),
            &mut size,
        )
    };
    info[libc::SK_MEMINFO_DROPS as usize].into()
}
