//! UDP for the daemons, over AF_XDP or over ordinary sockets, behind one trait. Each worker thread
//! has an [`Io`] of its own, and owns the ports that it opens there.

mod batch;
mod clocks;
mod error_queue;
mod mmsg;
mod poller;
mod process;
mod report;
mod socket;
mod socket_options;
mod trace;
mod wakeup;
mod watermark;
mod xdp;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use fairlag_core::{Instant, Path, Port};
use nix::sys::eventfd::{EfdFlags, EventFd};

pub use self::batch::Batch;
pub use self::process::{random_seed, tune_process};
pub use self::report::{PathGroup, PathReport};
pub use self::socket::SocketIo;
pub use self::xdp::{Attachment, Steering, XdpError, XdpIo};

/// One thread's UDP ports.
pub trait Io: Send {
    /// Opens a port, and tells the address that it got.
    fn open(&mut self, address: SocketAddr) -> io::Result<(Port, SocketAddr)>;

    /// Opens a port at an address that belongs to another host. That takes `CAP_NET_RAW` or
    /// `CAP_NET_ADMIN`, and routes that bring the answers here.
    fn open_transparent(&mut self, _address: SocketAddr) -> io::Result<Port> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Asks to be told of each datagram from `port` that ICMP refuses.
    fn watch_unreachable(&mut self, _port: Port) {}

    /// Takes the path of one such datagram. They come with a `receive`.
    fn next_unreachable(&mut self) -> Option<Path> {
        None
    }

    /// Closes a port. Its number is not given out again before the next `receive`.
    fn close(&mut self, port: Port);

    /// Arrivals at a patient port do not end a sleep. They are read when something else does, and
    /// at the [next beat](Instant::next_beat) at the latest.
    fn set_patient(&mut self, port: Port, patient: bool);

    /// Queues a datagram. What cannot be sent is counted.
    fn send(&mut self, path: &Path, bytes: &[u8]);

    /// Sends what is queued, in order.
    fn flush(&mut self);

    /// Sleeps until a datagram, the deadline or the waker, and fills `batch` in order of arrival.
    /// Returns a time before which everything that arrived has now been handed over.
    fn receive(&mut self, deadline: Option<Instant>, batch: &mut Batch) -> io::Result<Instant>;

    /// A way for other threads to end a `receive`.
    fn waker(&self) -> Waker;

    /// The totals so far.
    fn counters(&self) -> Counters;

    /// Which paths AF_XDP carries, and why not the others. A back end with no choice has none.
    fn paths(&self) -> PathReport {
        PathReport::default()
    }
}

/// What an [`Io`] has carried and lost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Datagrams received through AF_XDP.
    pub xdp_received: u64,
    /// Datagrams sent through AF_XDP.
    pub xdp_sent: u64,
    /// Datagrams received through sockets.
    pub socket_received: u64,
    /// Datagrams sent through sockets.
    pub socket_sent: u64,
    /// Datagrams lost because a receive ring or socket buffer was full.
    pub receive_overflows: u64,
    /// Frames with a wrong checksum, or for a port that had just closed.
    pub bad_frames: u64,
    /// Datagrams that could not be sent.
    pub send_errors: u64,
}

/// Ends another thread's [`Io::receive`], or its next one.
#[derive(Clone)]
pub struct Waker(Arc<EventFd>);

impl Waker {
    fn new() -> io::Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        Ok(Self(Arc::new(EventFd::from_flags(flags)?)))
    }

    /// Makes it ready to wake the thread again.
    fn reset(&self) {
        let _ = self.0.read();
    }

    /// Wakes the thread.
    pub fn wake(&self) {
        // It fails only when the count is at its maximum, which wakes the thread as well.
        let _ = self.0.write(1);
    }
}

/// The unspecified address of `address`'s family.
pub fn unspecified(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => std::net::Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => std::net::Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// Whether a socket bound to `bound` receives what is sent to `address`.
pub fn covers(bound: IpAddr, address: IpAddr) -> bool {
    bound == address || (bound.is_unspecified() && (bound.is_ipv6() || address.is_ipv4()))
}
