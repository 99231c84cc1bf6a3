//! The back end on AF_XDP. Each port also has a kernel socket, which reserves it and carries what
//! the fast path leaves: loopback, IP fragments, other interfaces, and next hops not yet resolved.

mod checksum;
mod interface;
mod links;
mod packet;
mod resolver;
mod ring;
mod routes;
mod steering;
mod tables;
mod xsk;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use fairlag_common::ip::{self, ETHERNET_HEADER};
use fairlag_common::steer::{Endpoint, MAX_FRAME};
use fairlag_engine::{Instant, Path, Port};
use foldhash::{HashMap, HashSet};

use self::interface::{Inbox, Interface};
use self::packet::Envelope;
use self::routes::Routes;
use self::steering::Endpoints;
pub use self::steering::{Attachment, Steering, XdpError};
use super::socket::SEND_BATCH;
use super::{Batch, Counters, Io, SocketIo, Waker, covers};
use crate::clock;

/// Larger IPv6 packets go through the kernel, which alone learns of smaller paths and fragments.
const IPV6_MIN_MTU: u32 = 1280;

/// How soon frames that the driver had no room for are offered again.
const SEND_RETRY: Duration = Duration::from_micros(200);

/// How long frames may go on reaching the patient sockets once no port is steered to them.
const STEERING_LAG: Duration = Duration::from_millis(10);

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
    patient: HashSet<Port>,
    /// The patient sockets are read until then, even with no such port left.
    patient_until: Instant,
    addresses: Vec<IpAddr>,
    routes: Routes,
    /// The time of the last `receive`, which is exact enough for the routes' lifetimes.
    now: Instant,
    next_id: u16,
    counters: Counters,
}

impl XdpIo {
    fn new(interfaces: Vec<Interface>, endpoints: Arc<Endpoints>) -> io::Result<Self> {
        let (kernel, mut tokens) = (SocketIo::new()?, Vec::new());
        let indexes = interfaces.iter().map(|it| it.link.index).collect();
        let routes = Routes::new(indexes, kernel.waker())?;
        for (index, interface) in interfaces.iter().enumerate() {
            for (queue, descriptor) in interface.descriptors().enumerate() {
                kernel.watch(descriptor, tokens.len() as u32)?;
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
            patient: HashSet::default(),
            patient_until: Instant::ZERO,
            counters: Counters::default(),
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
            .filter(|it| covers(bound.ip(), **it) && !it.is_loopback())
        {
            let local = SocketAddr::new(*address, bound.port());
            match port {
                Some(port) => self.steered.insert(local, port),
                None => self.steered.remove(&local),
            };
            for interface in &self.interfaces {
                let endpoint = Endpoint {
                    address: ip::address(*address),
                    port: bound.port().into(),
                    interface: interface.link.index,
                };
                self.endpoints.set(
                    endpoint,
                    port.map(|port| interface.sockets(self.patient.contains(&port))),
                );
            }
        }
    }

    /// Catches up with the routes, the interfaces' Ethernet addresses and MTUs, and the host's addresses.
    fn follow_links(&mut self) {
        let Some(survey) = self.routes.catch_up(self.now) else {
            return;
        };
        for (Interface { link, .. }, found) in self.interfaces.iter_mut().zip(survey.links) {
            match found {
                Some(found) => *link = found,
                None => link.mtu = 0,
            }
        }
        if let Some(addresses) = survey.addresses.filter(|it| *it != self.addresses) {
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
            .position(|it| it.link.index == route.next_hop.interface)?;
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
            interface.flush(&mut self.next_id, &mut self.counters);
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
        self.set_patient(port, false);
        if let Some(bound) = self.kernel.address(port) {
            self.wildcards.remove(&port);
            self.steer(bound, None);
        }
        self.kernel.close(port);
    }

    fn set_patient(&mut self, port: Port, patient: bool) {
        let changed = match patient {
            true => self.patient.insert(port),
            false => self.patient.remove(&port),
        };
        if let Some(bound) = self.kernel.address(port).filter(|_| changed) {
            self.steer(bound, Some(port));
            self.patient_until = clock::now() + STEERING_LAG;
        }
    }

    fn send(&mut self, path: &Path, bytes: &[u8]) {
        // Only one of the two paths ever has anything queued, which keeps the order.
        let Some((index, envelope)) = self.envelope(path, bytes.len()) else {
            self.flush_frames();
            return self.kernel.send(path, bytes);
        };
        self.kernel.flush();
        if self.interfaces[index].send(envelope, path, bytes) >= SEND_BATCH {
            self.flush_frames();
        }
    }

    fn flush(&mut self) {
        self.flush_frames();
        self.kernel.flush();
        self.routes.flush();
    }

    fn receive(&mut self, mut deadline: Option<Instant>, batch: &mut Batch) -> io::Result<Instant> {
        if self.interfaces.iter().any(Interface::is_stuck) {
            let retry = clock::now() + SEND_RETRY;
            deadline = Some(deadline.map_or(retry, |it| it.min(retry)));
        }
        let beats = !self.patient.is_empty() || self.now < self.patient_until;
        let (ports, counters) = (&self.steered, &mut self.counters);
        let mut horizon = self
            .kernel
            .gather(deadline, beats, batch, |token, batch, horizon| {
                let mut inbox = Inbox {
                    ports,
                    counters,
                    batch,
                    horizon,
                };
                let (interface, queue) = self.tokens[token as usize];
                self.interfaces[interface].receive(queue, &mut inbox);
            })?;
        if beats {
            let mut inbox = Inbox {
                ports,
                counters,
                batch,
                horizon: &mut horizon,
            };
            for interface in &mut self.interfaces {
                interface.receive_patient(&mut inbox);
            }
        }
        self.now = self.kernel.settle(&horizon, batch);
        self.follow_links();
        Ok(self.now)
    }

    fn waker(&self) -> Waker {
        self.kernel.waker()
    }

    fn counters(&self) -> Counters {
        let kernel = self.kernel.counters();
        let overflows = self.interfaces.iter().map(Interface::overflows);
        Counters {
            socket_received: kernel.socket_received,
            socket_sent: kernel.socket_sent,
            receive_overflows: kernel.receive_overflows + overflows.sum::<u64>(),
            send_errors: kernel.send_errors + self.counters.send_errors,
            ..self.counters
        }
    }
}
