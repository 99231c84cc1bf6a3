//! Blocking requests to the kernel over netlink, and its notices of change.

pub(crate) mod generic;
pub(crate) mod link;
pub(crate) mod message;
pub(crate) mod route;
pub(crate) mod tc;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkDeserializable, NetlinkMessage, NetlinkPayload,
    NetlinkSerializable,
};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

/// Length of `struct nlmsghdr`, and the place of its type.
const HEADER: usize = 16;
const TYPE: std::ops::Range<usize> = 4..6;

/// A socket for requests, tied to the network namespace in which it was opened.
pub(crate) struct Netlink(Socket);

impl Netlink {
    /// Opens a socket for links, addresses, routes, neighbours and qdiscs.
    pub(crate) fn route() -> io::Result<Self> {
        Self::open(NETLINK_ROUTE)
    }

    pub(crate) fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self(socket))
    }

    /// Lists every object of the kind that `message` asks for.
    pub(crate) fn dump<M>(&self, message: M) -> io::Result<Vec<M>>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
        self.exchange(message, NLM_F_DUMP)
    }

    /// Sends one request with the given `NLM_F_*` flags, and returns its answers.
    pub(crate) fn request<M>(&self, message: M, flags: u16) -> io::Result<Vec<M>>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
        self.exchange(message, flags | NLM_F_ACK)
    }

    fn exchange<M>(&self, message: M, flags: u16) -> io::Result<Vec<M>>
    where
        M: NetlinkSerializable + NetlinkDeserializable,
    {
        let mut request =
            NetlinkMessage::new(Default::default(), NetlinkPayload::InnerMessage(message));
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;

        let mut answers = Vec::new();
        loop {
            let (datagram, _) = self.0.recv_from_full()?;
            let mut rest = datagram.as_slice();
            while let Some(length) = rest.first_chunk().map(|b| u32::from_ne_bytes(*b) as usize) {
                // A newer kernel may describe an object in a way that the parser rejects.
                // That must not hide the other objects.
                match NetlinkMessage::<M>::deserialize(rest).map(|answer| answer.payload) {
                    Ok(NetlinkPayload::InnerMessage(answer)) => answers.push(answer),
                    Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    Ok(NetlinkPayload::Error(_) | NetlinkPayload::Done(_)) => return Ok(answers),
                    Ok(_) => {}
                    Err(error) => tracing::debug!("skipped a netlink message: {error}"),
                }
                rest = rest
                    .get(length.max(HEADER).next_multiple_of(4)..)
                    .unwrap_or_default();
            }
        }
    }
}

/// Becomes readable when something in the given `RTNLGRP_*` groups changes.
pub(crate) struct Changes(Socket);

impl Changes {
    pub(crate) fn subscribe(groups: &[u32]) -> io::Result<Self> {
        Self::subscribe_to(NETLINK_ROUTE, groups)
    }

    /// The same for the groups of another netlink protocol.
    pub(crate) fn subscribe_to(protocol: isize, groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        for &group in groups {
            socket.add_membership(group)?;
        }
        Ok(Self(socket))
    }

    /// Discards the waiting notices, and tells whether there were any. The caller reads the
    /// state afresh, so notices lost to an overflow do no harm.
    pub(crate) fn take(&self) -> bool {
        self.take_except(libc::NLMSG_NOOP as u16)
    }

    /// The same, but notices of the type `ignored` do not count.
    pub(crate) fn take_except(&self, ignored: u16) -> bool {
        let mut changed = false;
        loop {
            let mut header = [0; HEADER];
            match self.0.recv(&mut &mut header[..], 0) {
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => return changed,
                _ => changed |= header[TYPE] != ignored.to_ne_bytes(),
            }
        }
    }
}

impl AsFd for Changes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
