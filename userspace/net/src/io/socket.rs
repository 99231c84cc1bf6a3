//! The back end on ordinary UDP sockets. The AF_XDP back end stands on it too: a kernel socket
//! reserves each port, and carries what AF_XDP does not.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{io, ptr};

use fairlag_engine::{Instant, Path, Port};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{setsockopt, sockopt};
use slab::Slab;
use socket2::{Domain, Socket, Type};

use super::mmsg::{MESSAGES, Messages};
use super::{Batch, Counters, Io, Waker};
use crate::{clock, wait};

/// A limit, not an allocation: 40 ms of small datagrams at 100,000 a second.
const BUFFER_BYTES: usize = 4 << 20;

/// Datagrams taken from one socket or ring before the others, and the timers, get a turn.
pub(super) const TURN: usize = 256;

/// Queued datagrams leave without waiting for a flush once there are this many, or this many
/// bytes, so that the first of a long burst does not wait for the last.
pub(super) const SEND_BATCH: usize = 64;
const SEND_BATCH_BYTES: usize = 1 << 17;

/// Ready descriptors taken at once.
const EVENTS: usize = 1024;

/// Epoll tokens of what is not a socket.
const WAKER: u64 = u64::MAX;
const FOREIGN: u64 = 1 << 32;

struct Open {
    socket: UdpSocket,
    address: SocketAddr,
    /// It has had a backlog, so it is worth asking whether it has overflowed.
    backed_up: bool,
}

/// [`Io`] on UDP sockets.
pub struct SocketIo {
    /// A closed port stays as `None` until the next `receive`.
    ports: Slab<Option<Open>>,
    closed: Vec<usize>,
    epoll: Epoll,
    events: Vec<EpollEvent>,
    has_pwait2: bool,
    waker: Waker,
    messages: Box<Messages>,
    outgoing: Batch,
    pub(super) counters: Counters,
}

/// Works out the time before which everything that arrived has been read.
pub(super) struct Horizon {
    /// When the sleep ended, at the earliest.
    woke: Instant,
    /// Nothing was ready but what was then read.
    complete: bool,
    /// The last arrival read from a source that has more.
    unread_from: Option<Instant>,
}

impl Horizon {
    pub(super) fn stopped_at(&mut self, arrived: Instant) {
        self.unread_from = Some(self.unread_from.map_or(arrived, |it| it.min(arrived)));
    }

    /// Puts `batch` in order, and gives the time.
    pub(super) fn settle(self, batch: &mut Batch) -> Instant {
        batch.sort_by_arrival();
        // The sleep cannot have ended before its cause.
        let first = batch.iter().next().map(|datagram| datagram.arrived);
        let woke = match first {
            Some(first) if self.complete => first.max(self.woke),
            Some(first) => first,
            None => self.woke,
        };
        self.unread_from.map_or(woke, |unread| unread.min(woke))
    }
}

impl SocketIo {
    /// A back end with no ports yet, in the calling thread's network namespace.
    pub fn new() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let waker = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        epoll.add(&waker, EpollEvent::new(EpollFlags::EPOLLIN, WAKER))?;
        Ok(Self {
            ports: Slab::new(),
            closed: Vec::new(),
            epoll,
            events: vec![EpollEvent::empty(); EVENTS],
            has_pwait2: true,
            waker: Waker(Arc::new(waker)),
            messages: Messages::new(),
            outgoing: Batch::default(),
            counters: Counters::default(),
        })
    }

    pub(super) fn address(&self, port: Port) -> Option<SocketAddr> {
        Some(self.ports.get(port.0 as usize)?.as_ref()?.address)
    }

    /// Makes `source` end a sleep too. [`Self::gather`] reports it as `token`.
    pub(super) fn watch(&self, source: BorrowedFd, token: u32) -> io::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, FOREIGN | u64::from(token));
        Ok(self.epoll.add(source, event)?)
    }

    /// Sleeps, and reads the sockets that are ready. `foreign` gets the other tokens.
    pub(super) fn gather(
        &mut self,
        deadline: Option<Instant>,
        batch: &mut Batch,
        mut foreign: impl FnMut(u32, &mut Batch, &mut Horizon),
    ) -> io::Result<Horizon> {
        batch.clear();
        for index in self.closed.drain(..) {
            self.ports.remove(index);
        }
        let before = clock::now();
        let ready = match self.sleep(deadline, before) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                self.sleep(Some(before), before)?
            }
            Ok(0) if deadline > Some(before) => {
                let woke = deadline.map_or(before, |deadline| deadline.min(clock::now()));
                return Ok(Horizon {
                    woke,
                    complete: true,
                    unread_from: None,
                });
            }
            other => other?,
        };
        let mut horizon = Horizon {
            woke: before,
            complete: ready < EVENTS,
            unread_from: None,
        };
        let mut clocks = None;
        for event in 0..ready {
            match self.events[event].data() {
                WAKER => drop(self.waker.0.read()),
                token if token & FOREIGN != 0 => foreign(token as u32, batch, &mut horizon),
                index => {
                    let clocks = *clocks.get_or_insert_with(Clocks::read);
                    self.read(index as usize, clocks, batch, &mut horizon);
                }
            }
        }
        Ok(horizon)
    }

    fn sleep(&mut self, deadline: Option<Instant>, now: Instant) -> io::Result<usize> {
        if self.has_pwait2 {
            // The kernel's own timespec, which has 64 bits of seconds everywhere.
            let timeout = deadline.map(|deadline| deadline - now);
            let timeout = timeout.map(|it| [it.as_secs() as i64, it.subsec_nanos().into()]);
            let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
            let (epoll, events) = (self.epoll.0.as_raw_fd(), self.events.as_mut_ptr());
            // SAFETY: `events` has room for `EVENTS` events, and the timeout outlives the call.
            let ready = unsafe {
                libc::syscall(
                    libc::SYS_epoll_pwait2,
                    epoll,
                    events,
                    EVENTS,
                    timeout,
                    0_usize,
                    0_usize,
                )
            };
            match Errno::result(ready) {
                // An old container runtime's filter refuses the call.
                Err(Errno::ENOSYS | Errno::EPERM) => self.has_pwait2 = false,
                other => return Ok(other? as usize),
            }
        }
        wait::readable([Some(self.epoll.0.as_fd())], deadline)?;
        Ok(self.epoll.wait(&mut self.events, EpollTimeout::ZERO)?)
    }

    fn read(&mut self, index: usize, clocks: Clocks, batch: &mut Batch, horizon: &mut Horizon) {
        let Some(Some(open)) = self.ports.get_mut(index) else {
            return;
        };
        let (mut total, mut arrived) = (0, clocks.monotonic);
        // Most sockets are one player's, with one datagram waiting.
        let mut limit = if open.backed_up { MESSAGES } else { 4 };
        loop {
            let count = self
                .messages
                .receive(open.socket.as_fd(), limit, |received| {
                    arrived = clocks.convert(received.stamp);
                    let path = Path {
                        port: Port(index as u32),
                        local: received.local.unwrap_or(open.address.ip()),
                        peer: received.peer,
                    };
                    batch.push(path, arrived, received.bytes);
                });
            total += count;
            if count < limit {
                break;
            }
            (open.backed_up, limit) = (true, MESSAGES);
            if total >= TURN {
                horizon.stopped_at(arrived);
                break;
            }
        }
        self.counters.socket_received += total as u64;
    }
}

impl Io for SocketIo {
    fn open(&mut self, address: SocketAddr) -> io::Result<(Port, SocketAddr)> {
        let socket = bind(address)?;
        let (address, index) = (socket.local_addr()?, self.ports.vacant_key());
        self.epoll
            .add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, index as u64))?;
        self.ports.insert(Some(Open {
            socket,
            address,
            backed_up: false,
        }));
        Ok((Port(index as u32), address))
    }

    fn close(&mut self, port: Port) {
        self.flush();
        if let Some(open) = self.ports.get_mut(port.0 as usize).and_then(Option::take) {
            self.counters.receive_overflows += overflows(&open);
            self.closed.push(port.0 as usize);
        }
    }

    fn send(&mut self, path: &Path, bytes: &[u8]) {
        self.outgoing.push(*path, Instant::ZERO, bytes);
        if self.outgoing.len() >= SEND_BATCH || self.outgoing.size() >= SEND_BATCH_BYTES {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let mut datagrams = self.outgoing.iter().peekable();
        while let Some(port) = datagrams.peek().map(|datagram| datagram.path.port) {
            let run = std::iter::from_fn(|| datagrams.next_if(|it| it.path.port == port));
            let (sent, failed) = match self.ports.get(port.0 as usize) {
                Some(Some(open)) => self
                    .messages
                    .send(open.socket.as_fd(), open.address.ip(), run),
                _ => (0, run.count()),
            };
            self.counters.socket_sent += sent as u64;
            self.counters.send_errors += failed as u64;
        }
        drop(datagrams);
        self.outgoing.clear();
    }

    fn receive(&mut self, deadline: Option<Instant>, batch: &mut Batch) -> io::Result<Instant> {
        Ok(self.gather(deadline, batch, |_, _, _| {})?.settle(batch))
    }

    fn waker(&self) -> Waker {
        self.waker.clone()
    }

    fn counters(&self) -> Counters {
        let open = self.ports.iter().filter_map(|(_, open)| open.as_ref());
        let mut counters = self.counters;
        counters.receive_overflows += open.map(overflows).sum::<u64>();
        counters
    }
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::DGRAM.nonblocking(),
        None,
    )?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    match address {
        _ if !address.ip().is_unspecified() => {}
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
    let (option, never) = (libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT);
    let (value, size) = (ptr::from_ref(&never).cast(), size_of_val(&never) as _);
    // SAFETY: the option is an int, which outlives the call.
    Errno::result(unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_IP, option, value, size)
    })?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Datagrams that the kernel dropped for want of room in the socket.
fn overflows(open: &Open) -> u64 {
    let mut info = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    if open.backed_up {
        let (fd, mut size) = (
            open.socket.as_raw_fd(),
            size_of_val(&info) as libc::socklen_t,
        );
        // SAFETY: the kernel writes at most `size` bytes. On failure the zeros stay.
        unsafe {
            libc::getsockopt(
                fd,
                libc::SOL_SOCKET,
                libc::SO_MEMINFO,
                info.as_mut_ptr().cast(),
                &mut size,
            )
        };
    }
    info[libc::SK_MEMINFO_DROPS as usize].into()
}

/// Sockets stamp datagrams with the wall clock. This is that clock and ours, read together.
#[derive(Clone, Copy)]
struct Clocks {
    monotonic: Instant,
    wall: Duration,
}

impl Clocks {
    /// More than this between two readings means that the thread was interrupted.
    const TOGETHER: Duration = Duration::from_micros(20);

    /// A stamp further off than this means that the wall clock was set.
    const CREDIBLE: Duration = Duration::from_millis(500);

    fn read() -> Self {
        let mut attempts = 0..3;
        loop {
            let monotonic = clock::now();
            let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            if clock::now() - monotonic < Self::TOGETHER || attempts.next().is_none() {
                return Self { monotonic, wall };
            }
        }
    }

    fn convert(self, stamp: Option<Duration>) -> Instant {
        match stamp.filter(|stamp| stamp.abs_diff(self.wall) < Self::CREDIBLE) {
            Some(stamp) if stamp < self.wall => self.monotonic - (self.wall - stamp),
            Some(stamp) => (self.monotonic + (stamp - self.wall)).min(clock::now()),
            None => self.monotonic,
        }
    }
}
