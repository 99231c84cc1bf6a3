//! The back end on ordinary UDP sockets. The AF_XDP back end stands on it too: a kernel socket
//! reserves each port, and carries what AF_XDP does not.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use fairlag_core::{Datagram, Instant, Path, Port};
use nix::sys::epoll::{EpollEvent, EpollFlags};
use slab::Slab;

use super::batch::Ingress;
use super::clocks::ClockPair;
use super::mmsg::{MESSAGES, Messages};
use super::poller::{MAX_EVENTS, Poller};
use super::socket_options::Kind;
use super::trace::Capture;
use super::watermark::ReadWatermark;
use super::{Batch, Counters, Io, Waker, error_queue, socket_options};
use crate::clock;

/// The first read of a socket that has never had a backlog asks for only this many datagrams. Most
/// sockets belong to one player and have one datagram waiting, and each slot takes time to prepare.
const FIRST_READ: usize = 4;

/// Datagrams taken from one socket or ring before the others, and the timers, get a turn.
pub(super) const READ_BUDGET: usize = 256;

/// Queued datagrams leave without waiting for a flush once there are this many, or this many
/// bytes, so that the first of a long burst does not wait for the last.
pub(super) const SEND_BATCH: usize = 64;
const SEND_BATCH_BYTES: usize = 1 << 17;

/// The refused datagrams that are kept until they are taken. ICMP comes again for the next one.
const MAX_UNREACHABLE: usize = 256;

/// Epoll tokens of what is not a socket.
const WAKER: u64 = u64::MAX;
const FOREIGN: u64 = 1 << 32;

struct OpenPort {
    socket: UdpSocket,
    address: SocketAddr,
    kind: Kind,
    /// Whether the socket has ever had a backlog. Only then is it worth asking for its drop count.
    backed_up: bool,
    patient: bool,
}

/// [`Io`] on UDP sockets.
pub struct SocketIo {
    /// A closed port stays as `None` until the next `receive`.
    ports: Slab<Option<OpenPort>>,
    closed: Vec<usize>,
    poller: Poller,
    patient_ports: usize,
    /// The last `receive` left something unread.
    backlog: bool,
    /// The sockets tell each arrival's interface, and can [trace](Self::trace) a datagram.
    traces: bool,
    waker: Waker,
    messages: Box<Messages>,
    outgoing: Batch,
    unreachable: Vec<Path>,
    counters: Counters,
}

impl SocketIo {
    /// A back end with no ports yet, in the calling thread's network namespace.
    pub fn new() -> io::Result<Self> {
        let poller = Poller::new()?;
        let waker = Waker::new()?;
        poller.add(&*waker.0, WAKER)?;
        Ok(Self {
            ports: Slab::new(),
            closed: Vec::new(),
            poller,
            patient_ports: 0,
            backlog: false,
            traces: false,
            waker,
            messages: Messages::new(),
            outgoing: Batch::default(),
            unreachable: Vec::new(),
            counters: Counters::default(),
        })
    }

    /// A back end whose sockets can trace datagrams, as the AF_XDP back end needs.
    pub(super) fn with_tracing() -> io::Result<Self> {
        Ok(Self {
            traces: true,
            ..Self::new()?
        })
    }

    /// Sends a datagram now, after all that is queued, and tells where the kernel has taken it
    /// by the time that the call returns. `None` if the kernel refused it.
    pub(super) fn trace(&mut self, path: &Path, bytes: &[u8]) -> Option<Vec<Capture>> {
        self.flush();
        // Discard the traces of any earlier datagram that left late.
        self.read_errors(path.port);
        let open = self.ports.get(path.port.0 as usize)?.as_ref()?;
        let socket = open.socket.as_fd();
        let datagram = Datagram {
            path: *path,
            arrived: Instant::ZERO,
            bytes,
        };
        let (sent, failed) =
            self.messages
                .send(socket, open.address.ip(), true, [datagram].into_iter());
        self.counters.socket_sent += sent as u64;
        self.counters.send_errors += failed as u64;
        (sent > 0).then(|| self.read_errors(path.port))
    }

    /// Empties a port's error queue, which would otherwise end every sleep. Returns its traces.
    fn read_errors(&mut self, port: Port) -> Vec<Capture> {
        let Some(Some(open)) = self.ports.get(port.0 as usize) else {
            return Vec::new();
        };
        error_queue::drain(open.socket.as_fd(), |peer| {
            if self.unreachable.len() < MAX_UNREACHABLE {
                let local = open.address.ip();
                self.unreachable.push(Path { port, local, peer });
            }
        })
    }

    /// Reads the socket of one of the poller's events.
    fn read_ready(
        &mut self,
        event: EpollEvent,
        clocks: &mut Option<ClockPair>,
        batch: &mut Batch,
        watermark: &mut ReadWatermark,
    ) {
        if event.events().contains(EpollFlags::EPOLLERR) {
            self.read_errors(Port(event.data() as u32));
        }
        self.read(event.data() as usize, clocks, batch, watermark);
    }

    fn open_as(&mut self, address: SocketAddr, kind: Kind) -> io::Result<(Port, SocketAddr)> {
        let socket = socket_options::bind(address, kind)?;
        let address = socket.local_addr()?;
        let index = self.ports.vacant_key();
        self.poller.add(&socket, index as u64)?;
        self.ports.insert(Some(OpenPort {
            socket,
            address,
            kind,
            backed_up: false,
            patient: false,
        }));
        Ok((Port(index as u32), address))
    }

    /// Reads a port's socket, whether or not a sleep found it ready.
    pub(super) fn read_port(
        &mut self,
        port: Port,
        batch: &mut Batch,
        watermark: &mut ReadWatermark,
    ) {
        self.read(port.0 as usize, &mut None, batch, watermark);
    }

    /// The address of a port that AF_XDP may serve. Only the kernel can route a transparent one.
    pub(super) fn address(&self, port: Port) -> Option<SocketAddr> {
        let open = self.ports.get(port.0 as usize)?.as_ref()?;
        (open.kind != Kind::Transparent).then_some(open.address)
    }

    /// Makes `source` end a sleep too. [`Self::gather`] reports it as `token`.
    pub(super) fn watch(&self, source: BorrowedFd, token: u32) -> io::Result<()> {
        self.poller.add(source, FOREIGN | u64::from(token))
    }

    /// Sleeps, and reads the sockets that are ready. `foreign` is called for each other ready
    /// source that was added with [`Self::watch`]. With `beats`, the sleep ends at the next beat at
    /// the latest.
    pub(super) fn gather(
        &mut self,
        mut deadline: Option<Instant>,
        beats: bool,
        batch: &mut Batch,
        mut foreign: impl FnMut(u32, &mut Batch, &mut ReadWatermark),
    ) -> io::Result<ReadWatermark> {
        batch.clear();
        for index in self.closed.drain(..) {
            self.ports.remove(index);
        }
        let before = clock::now();
        if beats {
            let latest = if self.backlog {
                before
            } else {
                before.next_beat()
            };
            deadline = Some(deadline.map_or(latest, |it| it.min(latest)));
        }
        let (ready, woke) = self.poller.wait(deadline, before)?;
        let mut watermark = ReadWatermark::new(woke);
        let mut clocks = None;
        for event in 0..ready {
            match self.poller.event(event).data() {
                WAKER => self.waker.reset(),
                token if token & FOREIGN != 0 => foreign(token as u32, batch, &mut watermark),
                _ => self.read_ready(self.poller.event(event), &mut clocks, batch, &mut watermark),
            }
        }
        watermark.woken_by(batch, ready < MAX_EVENTS);
        Ok(watermark)
    }

    /// Ends a `receive`: sorts `batch` by arrival, and returns the read watermark.
    pub(super) fn settle(&mut self, watermark: &ReadWatermark, batch: &mut Batch) -> Instant {
        self.backlog = watermark.has_backlog();
        batch.sort_by_arrival();
        watermark.time()
    }

    fn read_patient(&mut self, batch: &mut Batch, watermark: &mut ReadWatermark) -> io::Result<()> {
        let ready = self.poller.poll_patient()?;
        let mut clocks = None;
        for event in 0..ready {
            self.read_ready(self.poller.event(event), &mut clocks, batch, watermark);
        }
        if ready == MAX_EVENTS {
            watermark.woken_by(batch, false);
            watermark.stopped_at(watermark.time());
        }
        Ok(())
    }

    fn read(
        &mut self,
        index: usize,
        clocks: &mut Option<ClockPair>,
        batch: &mut Batch,
        watermark: &mut ReadWatermark,
    ) {
        let Some(Some(open)) = self.ports.get_mut(index) else {
            return;
        };
        let clocks = *clocks.get_or_insert_with(ClockPair::read);
        let bound = open.address.ip();
        let mut total = 0;
        let mut arrived = Instant::ZERO;
        let mut limit = if open.backed_up { MESSAGES } else { FIRST_READ };
        loop {
            let count = self
                .messages
                .receive(open.socket.as_fd(), limit, |received| {
                    arrived = clocks.convert(received.stamp);
                    let path = Path {
                        port: Port(index as u32),
                        local: received
                            .local
                            .filter(|_| bound.is_unspecified())
                            .unwrap_or(bound),
                        peer: received.peer,
                    };
                    let ingress = received.interface.map(|interface| Ingress {
                        interface,
                        fragmented: received.fragmented,
                    });
                    batch.push_from(ingress, path, arrived, received.bytes);
                });
            total += count;
            if count < limit {
                break;
            }
            open.backed_up = true;
            limit = MESSAGES;
            if total >= READ_BUDGET {
                watermark.stopped_at(arrived);
                break;
            }
        }
        self.counters.socket_received += total as u64;
    }
}

impl Io for SocketIo {
    fn open(&mut self, address: SocketAddr) -> io::Result<(Port, SocketAddr)> {
        let kind = if self.traces {
            Kind::Tracing
        } else {
            Kind::Plain
        };
        self.open_as(address, kind)
    }

    fn open_transparent(&mut self, address: SocketAddr) -> io::Result<Port> {
        Ok(self.open_as(address, Kind::Transparent)?.0)
    }

    fn watch_unreachable(&mut self, port: Port) {
        if let Some(Some(open)) = self.ports.get(port.0 as usize)
            && let Err(error) = socket_options::receive_errors(&open.socket, open.address)
        {
            tracing::debug!("cannot ask for ICMP errors: {error}");
        }
    }

    fn next_unreachable(&mut self) -> Option<Path> {
        self.unreachable.pop()
    }

    fn close(&mut self, port: Port) {
        self.flush();
        if let Some(open) = self.ports.get_mut(port.0 as usize).and_then(Option::take) {
            self.counters.receive_overflows += overflows(&open);
            self.patient_ports -= usize::from(open.patient);
            self.closed.push(port.0 as usize);
            self.unreachable.retain(|path| path.port != port);
        }
    }

    fn set_patient(&mut self, port: Port, patient: bool) {
        let Some(Some(open)) = self.ports.get_mut(port.0 as usize) else {
            return;
        };
        if self
            .poller
            .set_patient(&open.socket, port.0.into(), patient)
        {
            self.patient_ports =
                self.patient_ports + usize::from(patient) - usize::from(open.patient);
            open.patient = patient;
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
                Some(Some(open)) => {
                    self.messages
                        .send(open.socket.as_fd(), open.address.ip(), false, run)
                }
                _ => (0, run.count()),
            };
            self.counters.socket_sent += sent as u64;
            self.counters.send_errors += failed as u64;
        }
        drop(datagrams);
        self.outgoing.clear();
    }

    fn receive(&mut self, deadline: Option<Instant>, batch: &mut Batch) -> io::Result<Instant> {
        let beats = self.patient_ports > 0;
        let mut watermark = self.gather(deadline, beats, batch, |_, _, _| {})?;
        if beats {
            self.read_patient(batch, &mut watermark)?;
        }
        Ok(self.settle(&watermark, batch))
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

/// Datagrams that the kernel dropped for want of room in the socket.
fn overflows(open: &OpenPort) -> u64 {
    match open.backed_up {
        true => socket_options::drops(&open.socket),
        false => 0,
    }
}
