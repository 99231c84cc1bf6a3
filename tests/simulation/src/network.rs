//! Wires between numbered nodes, with delay, jitter and loss.

use std::collections::{BTreeMap, HashMap};
use std::f64::consts::TAU;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use fairlag_core::{Event, Host, Instant, Path, Port, Seed};

pub(crate) const PORT: u16 = 7000;

/// The IPv4 and UDP headers.
const HEADERS: usize = 28;

/// Where a node listens.
pub fn address(node: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(0x0a00_0000 + node as u32), PORT).into()
}

/// Where a node that is behind a NAT is reached from outside its cloud.
pub fn public_address(node: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(0xc600_0000 + node as u32), PORT).into()
}

/// What lies between two nodes, each way.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wire {
    /// The mean delay.
    pub delay: Duration,
    /// Its standard deviation. Delays are lognormal, and packets overtake one another.
    pub jitter: Duration,
    /// The share of packets lost.
    pub loss: f64,
}

impl Wire {
    /// A clean wire of so many milliseconds.
    pub fn ms(delay: u64) -> Self {
        Self {
            delay: Duration::from_millis(delay),
            ..Self::default()
        }
    }

    /// A wire that carries nothing.
    pub const CUT: Self = Self {
        delay: Duration::ZERO,
        jitter: Duration::ZERO,
        loss: 1.0,
    };

    fn draw(&self, random: &mut fastrand::Rng) -> Duration {
        if self.jitter.is_zero() {
            return self.delay;
        }
        let variance = self.jitter.div_duration_f64(self.delay).powi(2).ln_1p();
        let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (TAU * random.f64()).cos();
        self.delay
            .mul_f64((normal * variance.sqrt() - variance / 2.0).exp())
    }
}

pub(crate) struct Packet {
    pub(crate) from: SocketAddr,
    pub(crate) node: usize,
    pub(crate) port: u16,
    pub(crate) bytes: Vec<u8>,
}

/// Says of a packet's sender, receiver and payload whether it may pass.
type Filter = Box<dyn FnMut(usize, usize, &[u8]) -> bool>;

/// The network, which is also every relay's [`Host`]. Nodes with no wire cannot reach each other.
pub struct Network {
    /// Sees every packet that is sent, and may drop it.
    pub filter: Option<Filter>,
    pub(crate) now: Instant,
    /// The node whose turn it is.
    pub(crate) sender: usize,
    random: fastrand::Rng,
    wires: HashMap<(usize, usize), Wire>,
    /// The packets and IP bytes sent from one node to another.
    traffic: HashMap<(usize, usize), (u64, u64)>,
    ports: HashMap<usize, u16>,
    /// The cloud of each node that is behind a NAT.
    clouds: HashMap<usize, usize>,
    events: HashMap<&'static str, u64>,
    in_flight: BTreeMap<(Instant, u64), Packet>,
    serial: u64,
}

impl Network {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            filter: None,
            // Ten seconds before the 32-bit clocks in frames wrap.
            now: Instant::ZERO + Duration::from_secs(4285),
            sender: 0,
            random: fastrand::Rng::with_seed(seed),
            wires: HashMap::new(),
            traffic: HashMap::new(),
            ports: HashMap::new(),
            clouds: HashMap::new(),
            events: HashMap::new(),
            in_flight: BTreeMap::new(),
            serial: 0,
        }
    }

    /// Random bytes.
    pub fn seed(&mut self) -> Seed {
        std::array::from_fn(|_| self.random.u8(..))
    }

    /// Joins two nodes, or changes what joins them.
    pub fn set_wire(&mut self, a: usize, b: usize, wire: Wire) {
        self.wires.insert((a.min(b), a.max(b)), wire);
    }

    /// Gives a guest another port, as a NAT may.
    pub fn rebind(&mut self, guest: usize) {
        self.ports.insert(guest, self.port(guest) + 1);
    }

    /// Puts a node behind a 1:1 NAT. Only the nodes of the same `cloud` reach it at its [`address`],
    /// and only the others at its [`public_address`].
    pub fn put_behind_nat(&mut self, node: usize, cloud: usize) {
        self.clouds.insert(node, cloud);
    }

    /// The address that `node` has for `viewer`.
    fn address_for(&self, node: usize, viewer: usize) -> IpAddr {
        match self.clouds.get(&node) {
            Some(cloud) if self.clouds.get(&viewer) != Some(cloud) => public_address(node).ip(),
            _ => address(node).ip(),
        }
    }

    pub(crate) fn port(&self, guest: usize) -> u16 {
        self.ports.get(&guest).copied().unwrap_or(PORT)
    }

    /// Sends a datagram that claims to be from `sender`.
    pub fn forge(&mut self, sender: usize, relay: usize, bytes: &[u8]) {
        self.sender = sender;
        self.carry(self.port(sender), address(relay), bytes);
    }

    /// How often the relays have noted `event`.
    pub fn noted(&self, event: Event) -> u64 {
        self.events.get(event.name()).copied().unwrap_or(0)
    }

    /// The packets and IP bytes sent since the last call, by sender and receiver.
    pub fn take_traffic(&mut self) -> HashMap<(usize, usize), (u64, u64)> {
        std::mem::take(&mut self.traffic)
    }

    pub(crate) fn carry(&mut self, port: u16, to: SocketAddr, bytes: &[u8]) {
        assert!(
            bytes.len() <= 1232,
            "a datagram fits the smallest IPv6 path"
        );
        let IpAddr::V4(ip) = to.ip() else { return };
        let sender = self.sender;
        let node = (ip.to_bits() & 0xff_ffff) as usize;
        let (packets, total) = self.traffic.entry((sender, node)).or_default();
        *packets += 1;
        *total += (bytes.len() + HEADERS) as u64;
        let wire = self
            .wires
            .get(&(sender.min(node), sender.max(node)))
            .copied();
        let wire = wire.unwrap_or(if sender == node {
            Wire::ms(0)
        } else {
            Wire::CUT
        });
        let passes = self
            .filter
            .as_mut()
            .is_none_or(|filter| filter(sender, node, bytes));
        if passes && to.ip() == self.address_for(node, sender) && self.random.f64() >= wire.loss {
            self.serial += 1;
            let packet = Packet {
                from: (self.address_for(sender, node), port).into(),
                node,
                port: to.port(),
                bytes: bytes.to_vec(),
            };
            self.in_flight.insert(
                (self.now + wire.draw(&mut self.random), self.serial),
                packet,
            );
        }
    }

    pub(crate) fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.first_key_value().map(|((at, _), _)| *at)
    }

    pub(crate) fn arrival(&mut self) -> Option<Packet> {
        let first = self.in_flight.first_entry();
        Some(first.filter(|it| it.key().0 <= self.now)?.remove())
    }
}

impl Host for Network {
    fn send(&mut self, path: &Path, bytes: &[u8]) {
        self.carry(path.port.0 as u16, path.peer, bytes);
    }

    fn open(&mut self, _: SocketAddr) -> Option<Port> {
        None
    }

    fn close(&mut self, _: Port) {}

    fn note(&mut self, event: Event, _: SocketAddr) {
        *self.events.entry(event.name()).or_default() += 1;
    }
}
