//! `recvmmsg` and `sendmmsg`, with arrival times and local addresses, and no allocation.

use std::mem::zeroed;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;
use std::time::Duration;

use fairlag_core::Datagram;
use nix::errno::Errno;

use super::trace;

/// Datagrams in one system call.
pub(super) const MESSAGES: usize = 32;

/// Room for any UDP payload. Pages that no datagram reaches cost nothing.
const BUFFER: usize = 1 << 16;

/// How often a call is made before its failure is believed. An ICMP error fails the next call on
/// its socket, whichever peer that is for.
const ATTEMPTS: usize = 4;

/// Room for a time stamp, a packet info and a fragment size, aligned for `cmsghdr`.
type Control = [u64; 16];

/// A datagram as the kernel gave it.
pub(super) struct Received<'a> {
    pub(super) peer: SocketAddr,
    /// The address that was called, from a socket with packet info turned on.
    pub(super) local: Option<IpAddr>,
    /// The interface by which it came, from such a socket too.
    pub(super) interface: Option<NonZeroU32>,
    /// Whether it came in fragments, from a socket that reports their size.
    pub(super) fragmented: bool,
    /// The time since the Unix epoch.
    pub(super) stamp: Option<Duration>,
    pub(super) bytes: &'a [u8],
}

/// The memory that the two calls work in.
pub(super) struct Messages {
    headers: [libc::mmsghdr; MESSAGES],
    vectors: [libc::iovec; MESSAGES],
    /// Large enough for either family.
    names: [libc::sockaddr_in6; MESSAGES],
    controls: [Control; MESSAGES],
    buffers: Vec<u8>,
}

// SAFETY: the pointers inside are set anew before each system call, and mean nothing in between.
unsafe impl Send for Messages {}

impl Messages {
    pub(super) fn new() -> Box<Self> {
        // SAFETY: these are C structures, for which all zeros is a valid value.
        let (headers, vectors, names) = unsafe { (zeroed(), zeroed(), zeroed()) };
        Box::new(Self {
            headers,
            vectors,
            names,
            controls: [Control::default(); MESSAGES],
            buffers: vec![0; MESSAGES * BUFFER],
        })
    }

    fn prepare(&mut self, index: usize, data: *mut u8, length: usize) -> &mut libc::msghdr {
        self.vectors[index].iov_base = data.cast();
        self.vectors[index].iov_len = length;
        let header = &mut self.headers[index].msg_hdr;
        header.msg_iov = &raw mut self.vectors[index];
        header.msg_iovlen = 1;
        header.msg_name = (&raw mut self.names[index]).cast();
        header.msg_namelen = size_of::<libc::sockaddr_in6>() as _;
        header.msg_control = self.controls[index].as_mut_ptr().cast();
        header.msg_controllen = size_of::<Control>() as _;
        header
    }

    /// Reads up to `limit` datagrams, and returns how many there were.
    pub(super) fn receive(
        &mut self,
        socket: BorrowedFd,
        limit: usize,
        mut each: impl FnMut(Received),
    ) -> usize {
        let limit = limit.min(MESSAGES);
        let buffers = self.buffers.as_mut_ptr();
        for index in 0..limit {
            self.prepare(index, buffers.wrapping_add(index * BUFFER), BUFFER);
        }
        let fd = socket.as_raw_fd();
        let headers = self.headers.as_mut_ptr();
        // SAFETY: the first `limit` headers point into `self`, with the right lengths.
        let call = || unsafe { libc::recvmmsg(fd, headers, limit as _, 0, ptr::null_mut()) };
        let count = past_icmp_errors(call).unwrap_or(0);
        for (index, header) in self.headers[..count].iter().enumerate() {
            let mut received = Received {
                peer: read_name(&self.names[index]),
                local: None,
                interface: None,
                fragmented: false,
                stamp: None,
                bytes: &self.buffers[index * BUFFER..][..header.msg_len as usize],
            };
            // SAFETY: the kernel has just filled this header's control buffer.
            unsafe { read_controls(&header.msg_hdr, &mut received) };
            each(received);
        }
        count
    }

    /// Sends up to [`MESSAGES`] datagrams from a socket that is bound to `bound`. Returns how many
    /// were sent, and how many failed. Those that are `traced` come back as [`trace::Capture`]s.
    pub(super) fn send<'a>(
        &mut self,
        socket: BorrowedFd,
        bound: IpAddr,
        traced: bool,
        datagrams: impl Iterator<Item = Datagram<'a>>,
    ) -> (usize, usize) {
        let mut count = 0;
        for Datagram { path, bytes, .. } in datagrams.take(MESSAGES) {
            let name_length = write_name(&mut self.names[count], path.peer, bound.is_ipv6());
            let header = self.prepare(count, bytes.as_ptr().cast_mut(), bytes.len());
            header.msg_namelen = name_length as _;
            if bound.is_unspecified() && !path.local.is_unspecified() {
                // SAFETY: `prepare` gave the header a whole control buffer.
                unsafe { write_source(header, path.local, bound.is_ipv6()) };
            } else {
                header.msg_controllen = 0;
            }
            if traced {
                // SAFETY: the control buffer has room for this after a source address.
                unsafe { append_trace_request(header) };
            }
            count += 1;
        }
        let mut done = 0;
        let mut failed = 0;
        while done < count {
            let rest = &mut self.headers[done..count];
            // SAFETY: these headers point into `self` and to payloads that outlive this call.
            let call = || unsafe {
                libc::sendmmsg(socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0)
            };
            match past_icmp_errors(call) {
                Ok(sent) => done += sent,
                Err(error) => {
                    tracing::debug!("cannot send a datagram: {error}");
                    done += 1;
                    failed += 1;
                }
            }
        }
        (count - failed, failed)
    }
}

/// Makes a call that returns a count, and again if its failure may be an earlier datagram's.
fn past_icmp_errors(mut call: impl FnMut() -> i32) -> Result<usize, Errno> {
    let mut attempts = 1;
    loop {
        match Errno::result(call()) {
            Ok(count) => return Ok(count as usize),
            Err(error @ (Errno::EAGAIN | Errno::ENOBUFS | Errno::EPERM)) => return Err(error),
            Err(error) if attempts == ATTEMPTS => return Err(error),
            Err(_) => attempts += 1,
        }
    }
}

fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// `sockaddr_in` has its family and port where `sockaddr_in6` does, and its address where that
/// has the flow label.
fn read_name(name: &libc::sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(name.sin6_port);
    let v6 = Ipv6Addr::from(name.sin6_addr.s6_addr);
    if i32::from(name.sin6_family) == libc::AF_INET {
        (name.sin6_flowinfo.to_ne_bytes(), port).into()
    } else if let Some(v4) = v6.to_ipv4_mapped() {
        (v4, port).into()
    } else {
        SocketAddrV6::new(v6, port, 0, name.sin6_scope_id).into()
    }
}

fn write_name(name: &mut libc::sockaddr_in6, address: SocketAddr, v6: bool) -> usize {
    name.sin6_port = address.port().to_be();
    if let (SocketAddr::V4(address), false) = (address, v6) {
        name.sin6_family = libc::AF_INET as _;
        name.sin6_flowinfo = u32::from_ne_bytes(address.ip().octets());
        return size_of::<libc::sockaddr_in>();
    }
    name.sin6_family = libc::AF_INET6 as _;
    name.sin6_flowinfo = 0;
    name.sin6_addr.s6_addr = mapped(address.ip()).octets();
    name.sin6_scope_id = match address {
        SocketAddr::V4(_) => 0,
        SocketAddr::V6(address) => address.scope_id(),
    };
    size_of::<libc::sockaddr_in6>()
}

/// # Safety
/// The kernel must have filled `header`'s control buffer.
unsafe fn read_controls(header: &libc::msghdr, received: &mut Received) {
    // SAFETY: the macros stay within the buffer, and each type of message has the structure read.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(control) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (control.cmsg_level, control.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = data.cast::<libc::timespec>().read_unaligned();
                    received.stamp = Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
                }
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    let info = data.cast::<libc::in_pktinfo>().read_unaligned();
                    let address = Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes());
                    received.local = Some(address.into());
                    received.interface = NonZeroU32::new(info.ipi_ifindex as _);
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let info = data.cast::<libc::in6_pktinfo>().read_unaligned();
                    received.local = Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).to_canonical());
                    received.interface = NonZeroU32::new(info.ipi6_ifindex as _);
                }
                (libc::IPPROTO_IP, libc::IP_RECVFRAGSIZE)
                | (libc::IPPROTO_IPV6, libc::IPV6_RECVFRAGSIZE) => received.fragmented = true,
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
}

/// # Safety
/// `header` must point to a whole [`Control`].
unsafe fn write_source(header: &mut libc::msghdr, source: IpAddr, v6: bool) {
    // SAFETY: either message fits in the buffer, and zeros are valid for the C structures.
    unsafe {
        let control = libc::CMSG_FIRSTHDR(header);
        let data = libc::CMSG_DATA(control);
        let (level, kind, size) = if let (IpAddr::V4(source), false) = (source, v6) {
            let mut info: libc::in_pktinfo = zeroed();
            info.ipi_spec_dst.s_addr = u32::from_ne_bytes(source.octets());
            data.cast::<libc::in_pktinfo>().write_unaligned(info);
            (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of_val(&info))
        } else {
            let mut info: libc::in6_pktinfo = zeroed();
            info.ipi6_addr.s6_addr = mapped(source).octets();
            data.cast::<libc::in6_pktinfo>().write_unaligned(info);
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, size_of_val(&info))
        };
        (*control).cmsg_level = level;
        (*control).cmsg_type = kind;
        (*control).cmsg_len = libc::CMSG_LEN(size as _) as _;
        header.msg_controllen = libc::CMSG_SPACE(size as _) as _;
    }
}

/// # Safety
/// `header` must point to a whole [`Control`], of which at most a source address is in use.
unsafe fn append_trace_request(header: &mut libc::msghdr) {
    const SIZE: u32 = size_of::<u32>() as u32;
    // SAFETY: the caller's promise. Each message's space keeps the next one aligned.
    unsafe {
        let control =
            (header.msg_control.byte_add(header.msg_controllen as _)).cast::<libc::cmsghdr>();
        control.write(zeroed());
        (*control).cmsg_level = libc::SOL_SOCKET;
        (*control).cmsg_type = trace::SO_TIMESTAMPING;
        (*control).cmsg_len = libc::CMSG_LEN(SIZE) as _;
        libc::CMSG_DATA(control)
            .cast::<u32>()
            .write_unaligned(trace::REQUEST);
        header.msg_controllen = (header.msg_controllen as u32 + libc::CMSG_SPACE(SIZE)) as _;
    }
}
