//! The back end on AF_XDP. Each port also has a kernel socket, which reserves it and carries what
//! the fast path leaves: loopback, IP fragments, other interfaces, and next hops not yet resolved.

mod links;
mod packet;
mod ring;
mod routes;
mod steering;
mod xsk;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use fairlag_common::ip::ETHERNET_HEADER;
use fairlag_common::steer::{Endpoint, MAX_FRAME, Sockets};
use fairlag_engine::{Instant, Path, Port};
use foldhash::HashMap;

use self::links::Link;
use self::packet::Envelope;
use self::routes::Routes;
use self::steering::Endpoints;
pub use self::steering::{Attachment, Steering, XdpError};
use self::xsk::Xsk;
use super::socket::{SEND_BATCH, TURN};
use super::{Batch, Counters, Io, SocketIo, Waker};
use crate::clock;

/// The epoll token of the routing tables' notices. Other tokens count through the sockets.
const NOTICES: u32 = u32::MAX;

/// Larger IPv6 packets go through the kernel, which alone learns of smaller paths and fragments.
const IPV6_MIN_MTU: u32 = 1280;

/// How soon frames that the driver had no room for are offered again.
const SEND_RETRY: Duration = Duration::from_micros(200);

/// One worker's sockets on one interface.
struct Interface {
    link: Link,
    /// One for each queue.
    xsks: Vec<Xsk>,
    sockets: Sockets,
    /// The queue that this worker sends on.
    sender: usize,
    envelopes: Vec<Envelope>,
    payloads: Batch,
    /// Frames are in the ring, and the driver had no room for them.
    stuck: bool,
}

impl Interface {
    fn new(link: Link, xsks: Vec<Xsk>, first: u32, worker: usize) -> Self {
        let queues = xsks.len() as u32;
        Self {
            sender: worker % queues.min(link.send_queues).max(1) as usize,
            sockets: Sockets { first, queues },
            link,
            xsks,
            envelopes: Vec::new(),
            payloads: Batch::default(),
            stuck: false,
        }
    }

    fn flush(&mut self, next_id: &mut u16, counters: &mut Counters) {
        if self.envelopes.is_empty() && !self.stuck {
            return;
        }
        let xsk = &mut self.xsks[self.sender];
        let mut datagrams = self.envelopes.iter().zip(self.payloads.iter());
        let mut waiting = self.envelopes.len();
        loop {
            let queued = xsk.queue(&mut datagrams, |(envelope, datagram), frame| {
                *next_id = next_id.wrapping_add(1);
                envelope.emit(*next_id, datagram.bytes, frame)
            });
            waiting -= queued;
            counters.xdp_sent += queued as u64;
            let kicked = xsk.kick();
            self.stuck = kicked.is_ok() && xsk.is_stuck();
            counters.send_errors += kicked.unwrap_or(queued as u64);
            if waiting == 0 || queued == 0 {
                break;
            }
        }
        drop(datagrams);
        counters.send_errors += waiting as u64;
        self.envelopes.clear();
        self.payloads.clear();
    }
}

/// [`Io`] on AF_XDP. [`Steering::attach`] makes one for each worker.
pub struct XdpIo {
    kernel: SocketIo,
    interfaces: Vec<Interface>,
    /// For each epoll token, an interface and a queue.
    tokens: Vec<(usize, usize)>,
    endpoints: Arc<Endpoints>,
    /// The steered ports. A wildcard is there once for each of the host's addresses, so that
    /// what the host only forwards is never taken.
    steered: HashMap<SocketAddr, Port>,
    wildcards: HashMap<Port, SocketAddr>,
    addresses: Vec<IpAddr>,
    routes: Routes,
    /// The time of the last `receive`, which is exact enough for the routes' lifetimes.
    now: Instant,
    next_id: u16,
}

impl XdpIo {
    fn new(interfaces: Vec<Interface>, endpoints: Arc<Endpoints>) -> io::Result<Self> {
        let (kernel, routes, mut tokens) = (SocketIo::new()?, Routes::new()?, Vec::new());
        for notices in routes.notices() {
            kernel.watch(notices, NOTICES)?;
        }
        for (index, interface) in interfaces.iter().enumerate() {
            for (queue, xsk) in interface.xsks.iter().enumerate() {
                kernel.watch(xsk.as_fd(), tokens.len() as u32)?;
                tokens.push((index, queue));
            }
        }
        let mut io = Self {
            kernel,
            interfaces,
            tokens,
            endpoints,
            steered: HashMap::default(),
            wildcards: HashMap::default(),
            addresses: Vec::new(),
            routes,
            now: clock::now(),
            next_id: getrandom::u32().map_err(io::Error::other)? as u16,
        };
        io.follow_links();
        Ok(io)
    }

    /// Steers what a socket at `bound` receives to `port`, or with none stops steering it.
    fn steer(&mut self, bound: SocketAddr, port: Option<Port>) {
        let own = [bound.ip()];
        let addresses = if bound.ip().is_unspecified() {
            &self.addresses[..]
        } else {
            &own
        };
        for address in addresses
            .iter()
            .filter(|it| links::covers(bound.ip(), **it) && !it.is_loopback())
        {
            let local = SocketAddr::new(*address, bound.port());
            match port {
                Some(port) => self.steered.insert(local, port),
                None => self.steered.remove(&local),
            };
            for interface in &self.interfaces {
                let endpoint = Endpoint {
                    address: packet::to_words(*address),
                    port: bound.port().into(),
                    interface: interface.link.index,
                };
                self.endpoints
                    .set(endpoint, port.map(|_| interface.sockets));
            }
        }
    }

    /// Catches up with the interfaces' Ethernet addresses and MTUs, and the host's addresses.
    fn follow_links(&mut self) {
        for Interface { link, .. } in &mut self.interfaces {
            match links::link(&self.routes.netlink, link.index) {
                Some(now) => *link = now,
                None => link.mtu = 0,
            }
        }
        let Ok(addresses) = links::addresses(&self.routes.netlink) else {
            return;
        };
        let addresses: Vec<IpAddr> = addresses.into_iter().map(|(address, _)| address).collect();
        if addresses != self.addresses {
            let wildcards = self.wildcards.clone();
            wildcards
                .values()
                .for_each(|bound| self.steer(*bound, None));
            self.addresses = addresses;
            wildcards
                .iter()
                .for_each(|(port, bound)| self.steer(*bound, Some(*port)));
        }
    }

    /// The interface and headers for a datagram, if it can take the fast path.
    fn envelope(&mut self, path: &Path, length: usize) -> Option<(usize, Envelope)> {
        let (bound, destination) = (self.kernel.address(path.port)?, path.peer.ip());
        if destination.is_loopback()
            || matches!(path.peer, SocketAddr::V6(it) if it.scope_id() != 0)
        {
            return None;
        }
        let source = if bound.ip().is_unspecified() {
            path.local
        } else {
            bound.ip()
        };
        let route = self.routes.route(source, destination, self.now)?;
        let index = self
            .interfaces
            .iter()
            .position(|it| it.link.index == route.interface)?;
        let link = &self.interfaces[index].link;
        let ceiling = if destination.is_ipv6() {
            IPV6_MIN_MTU
        } else {
            MAX_FRAME - ETHERNET_HEADER
        };
        let mtu = route.mtu.unwrap_or(u32::MAX).min(link.mtu).min(ceiling);
        if packet::overhead(destination) + length > mtu as usize {
            return None;
        }
        let envelope = Envelope {
            source_mac: link.mac,
            destination_mac: self.routes.neighbour(&route, self.now)?,
            source: SocketAddr::new(route.source, bound.port()),
            destination: path.peer,
        };
        Some((index, envelope))
    }

    fn flush_frames(&mut self) {
        for interface in &mut self.interfaces {
            interface.flush(&mut self.next_id, &mut self.kernel.counters);
        }
    }
}

impl Io for XdpIo {
    fn open(&mut self, address: SocketAddr) -> io::Result<(Port, SocketAddr)> {
        let (port, bound) = self.kernel.open(address)?;
        if bound.ip().is_unspecified() {
            self.wildcards.insert(port, bound);
        }
        self.steer(bound, Some(port));
        Ok((port, bound))
    }

    fn close(&mut self, port: Port) {
        if let Some(bound) = self.kernel.address(port) {
            self.wildcards.remove(&port);
            self.steer(bound, None);
        }
        self.kernel.close(port);
    }

    fn send(&mut self, path: &Path, bytes: &[u8]) {
        // Only one of the two paths ever has anything queued, which keeps the order.
        let Some((index, envelope)) = self.envelope(path, bytes.len()) else {
            self.flush_frames();
            return self.kernel.send(path, bytes);
        };
        self.kernel.flush();
        let interface = &mut self.interfaces[index];
        interface.envelopes.push(envelope);
        interface.payloads.push(*path, Instant::ZERO, bytes);
        if interface.envelopes.len() >= SEND_BATCH {
            self.flush_frames();
        }
    }

    fn flush(&mut self) {
        self.flush_frames();
        self.kernel.flush();
    }

    fn receive(&mut self, mut deadline: Option<Instant>, batch: &mut Batch) -> io::Result<Instant> {
        if self.interfaces.iter().any(|interface| interface.stuck) {
            deadline = deadline
                .into_iter()
                .chain([clock::now() + SEND_RETRY])
                .min();
        }
        let (mut notices, mut received, mut bad) = (false, 0, 0);
        let horizon = self
            .kernel
            .gather(deadline, batch, |token, batch, horizon| {
                let Some(&(interface, queue)) = self.tokens.get(token as usize) else {
                    notices = true;
                    return;
                };
                let mut arrived = Instant::ZERO;
                let more = self.interfaces[interface].xsks[queue].receive(TURN, |frame| {
                    arrived = packet::arrival(frame);
                    let parsed = packet::parse(frame).and_then(|(peer, local, payload)| {
                        let (port, local) = (*self.steered.get(&local)?, local.ip());
                        Some((Path { port, local, peer }, payload))
                    });
                    if let Some((path, payload)) = parsed {
                        batch.push(path, arrived, payload);
                        received += 1;
                    } else {
                        bad += 1;
                    }
                });
                if more {
                    horizon.stopped_at(arrived);
                }
            })?;
        self.kernel.counters.xdp_received += received;
        self.kernel.counters.bad_frames += bad;
        if notices && self.routes.refresh() {
            self.follow_links();
        }
        self.now = clock::now();
        Ok(horizon.settle(batch))
    }

    fn waker(&self) -> Waker {
        self.kernel.waker()
    }

    fn counters(&self) -> Counters {
        let xsks = self.interfaces.iter().flat_map(|interface| &interface.xsks);
        let mut counters = self.kernel.counters();
        counters.receive_overflows += xsks.map(Xsk::overflows).sum::<u64>();
        counters
    }
}
