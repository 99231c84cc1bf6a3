//! UDP with the kernel's arrival times, which do not depend on when the reader gets to run.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;

use crate::Host;

/// Room for a burst from hundreds of players.
const RECEIVE_BUFFER: usize = 8 << 20;

pub(crate) struct Datagram<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) from: SocketAddr,
    pub(crate) arrived: Duration,
}

/// The time on the clock of the stamps, which all hosts share.
pub(crate) fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

pub(crate) fn bind(host: &Host, address: SocketAddr) -> Result<UdpSocket> {
    let socket = host
        .enter(|| UdpSocket::bind(address))
        .with_context(|| format!("cannot bind {address}"))?;
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)?;
    Ok(socket)
}

/// The next datagram, if one is waiting.
pub(crate) fn receive<'a>(
    socket: &UdpSocket,
    buffer: &'a mut [u8],
) -> io::Result<Option<Datagram<'a>>> {
    let mut control = nix::cmsg_space!(TimeSpec);
    let mut parts = [IoSliceMut::new(buffer)];
    let flags = MsgFlags::MSG_DONTWAIT;
    let message =
        match recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags)
        {
            Err(Errno::EAGAIN) => return Ok(None),
            result => result?,
        };
    let Some(ControlMessageOwned::ScmTimestampns(arrived)) = message.cmsgs()?.next() else {
        return Err(io::Error::other("a datagram came with no time stamp"));
    };
    let from = message.address.and_then(|address| {
        let ipv4 = address.as_sockaddr_in().map(|&address| address.into());
        ipv4.or(address.as_sockaddr_in6().map(|&address| address.into()))
    });
    let length = message.bytes;
    Ok(from.map(|from| Datagram {
        bytes: &buffer[..length],
        from,
        arrived: arrived.into(),
    }))
}
