//! A simulated network of hosts, with delay, jitter and loss between them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use fairlag_core::{Event, Host, Instant, Path, Port};

/// What lies between a host and the server proxy, in each direction.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Wire {
    pub(super) delay: Duration,
    pub(super) jitter: Duration,
    pub(super) loss: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Packet {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) bytes: Vec<u8>,
}

pub(super) struct Network {
    pub(super) now: Instant,
    pub(super) random: fastrand::Rng,
    /// By the far host's address.
    pub(super) wires: HashMap<IpAddr, Wire>,
    /// Far hosts behind NAT, and the address by which the server proxy knows each.
    pub(super) nat: HashMap<IpAddr, IpAddr>,
    /// A far port whose datagrams are all lost.
    pub(super) black_hole: Option<SocketAddr>,
    /// Everything that was sent over a wire.
    pub(super) tap: Vec<Packet>,
    /// Everything that a wire lost.
    pub(super) lost: Vec<Vec<u8>>,
    pub(super) ports: HashMap<Port, SocketAddr>,
    /// The ports whose arrivals wait for a beat.
    pub(super) patient: HashSet<Port>,
    /// What other matches book of the thread whenever this one does.
    pub(super) other_work: Duration,
    events: HashMap<&'static str, u64>,
    in_flight: BTreeMap<(Instant, u32), Packet>,
    serial: u32,
}

impl Network {
    pub(super) fn new() -> Self {
        Self {
            now: Instant::ZERO + Duration::from_secs(4290),
            random: fastrand::Rng::with_seed(2003),
            wires: HashMap::new(),
            nat: HashMap::new(),
            black_hole: None,
            tap: Vec::new(),
            lost: Vec::new(),
            ports: HashMap::new(),
            patient: HashSet::new(),
            other_work: Duration::ZERO,
            events: HashMap::new(),
            in_flight: BTreeMap::new(),
            serial: 0,
        }
    }

    pub(super) fn count(&self, event: Event) -> u64 {
        self.events.get(event.name()).copied().unwrap_or(0)
    }

    pub(super) fn port_at(&self, address: SocketAddr) -> Option<Port> {
        let mut ports = self.ports.iter();
        ports.find_map(|(port, bound)| (*bound == address).then_some(*port))
    }

    /// Puts a packet in flight, over no wire.
    pub(super) fn post(
        &mut self,
        delay: Duration,
        from: SocketAddr,
        to: SocketAddr,
        bytes: Vec<u8>,
    ) {
        self.serial += 1;
        self.in_flight
            .insert((self.now + delay, self.serial), Packet { from, to, bytes });
    }

    pub(super) fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.first_key_value().map(|((at, _), _)| *at)
    }

    pub(super) fn arrival(&mut self) -> Option<Packet> {
        let first = self
            .in_flight
            .first_entry()
            .filter(|it| it.key().0 <= self.now)?;
        Some(first.remove())
    }
}

impl Host for Network {
    fn send(&mut self, path: &Path, bytes: &[u8]) {
        let (mut from, mut to, bytes) = (self.ports[&path.port], path.peer, bytes.to_vec());
        if let Some((inside, _)) = self.nat.iter().find(|(_, outside)| **outside == to.ip()) {
            to.set_ip(*inside);
        }
        let far_end = match super::world::SERVER {
            server if server == from => Some(to),
            server if server == to => Some(from),
            _ => None,
        };
        let Some(wire) = far_end.and_then(|far| self.wires.get(&far.ip())).copied() else {
            return self.post(Duration::ZERO, from, to, bytes);
        };
        assert!(bytes.len() <= 1232, "a frame fits the smallest IPv6 path");
        if let Some(outside) = self.nat.get(&from.ip()) {
            from.set_ip(*outside);
        }
        self.tap.push(Packet {
            from,
            to,
            bytes: bytes.clone(),
        });
        if self.random.f64() >= wire.loss && self.black_hole != Some(from) {
            let delay = wire.delay + wire.jitter.mul_f64(self.random.f64());
            self.post(delay, from, to, bytes);
        } else {
            self.lost.push(bytes);
        }
    }

    fn open(&mut self, mut address: SocketAddr) -> Option<Port> {
        if address.port() == 0 {
            address.set_port(self.random.u16(40_000..));
        }
        self.port_at(address).is_none().then(|| {
            self.serial += 1;
            self.ports.insert(Port(self.serial), address);
            Port(self.serial)
        })
    }

    fn close(&mut self, port: Port) {
        self.ports.remove(&port).expect("the port is open");
    }

    fn set_patient(&mut self, port: Port, patient: bool) {
        match patient {
            true => self.patient.insert(port),
            false => self.patient.remove(&port),
        };
    }

    fn book(&mut self, work: Duration, now: Instant) -> Instant {
        now + self.other_work + work
    }

    fn note(&mut self, event: Event, _: SocketAddr) {
        *self.events.entry(event.name()).or_default() += 1;
    }
}
