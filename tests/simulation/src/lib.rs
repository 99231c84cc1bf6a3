//! Relays and their clients on a simulated network, in virtual time. The relay's
//! tests and the benchmark's sweeps both use it. Every run with the same seed is the same.

#![forbid(unsafe_code)]

mod network;
mod player;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::time::Duration;

use fairlag_client::MeshTime;
use fairlag_core::{Datagram, Instant, Path, Port, Service};
use fairlag_relay::{Relay, RelayPorts, RelayReport, RelaySettings};
use fairlag_tunnel::{Key, Keyring};

pub use self::network::{Network, Wire, address, public_address};
use self::network::{PORT, Packet};
pub use self::player::Player;

/// What the true clock shows at the instant zero.
const EPOCH: MeshTime = MeshTime::from_micros(1_800_000_000_000_000);

/// The key of every relay.
pub fn keys() -> Keyring {
    Key::new([7; 32]).into()
}

/// Whatever talks to a relay as a client.
pub trait Guest {
    /// Takes a datagram.
    fn receive(&mut self, bytes: &[u8], now: Instant);
    /// Does what is due, and returns when to be called next.
    fn poll(&mut self, now: Instant, send: &mut dyn FnMut(&[u8])) -> Instant;

    /// Like `receive`, for a guest that talks to several relays.
    fn receive_from(&mut self, _from: SocketAddr, bytes: &[u8], now: Instant) {
        self.receive(bytes, now);
    }

    /// Like `poll`, for a guest that talks to others than its own `relay`.
    fn poll_to(
        &mut self,
        relay: SocketAddr,
        now: Instant,
        send: &mut dyn FnMut(SocketAddr, &[u8]),
    ) -> Instant {
        self.poll(now, &mut |bytes| send(relay, bytes))
    }
}

enum Node<G> {
    Relay(Box<Relay>),
    Guest { guest: G, relay: usize },
    Stopped,
}

/// Relays and guests, each named by a number.
pub struct World<G = Player> {
    /// What lies between them, and the time.
    pub network: Network,
    nodes: Vec<Node<G>>,
    due: Vec<Option<Instant>>,
    timers: BinaryHeap<Reverse<(Instant, usize)>>,
}

impl<G: Guest> World<G> {
    /// An empty world.
    pub fn new(seed: u64) -> Self {
        Self {
            network: Network::new(seed),
            nodes: Vec::new(),
            due: Vec::new(),
            timers: BinaryHeap::new(),
        }
    }

    /// The present.
    pub fn now(&self) -> Instant {
        self.network.now
    }

    /// What a right clock shows.
    pub fn true_time(&self) -> MeshTime {
        EPOCH + (self.now() - Instant::ZERO)
    }

    fn add(&mut self, node: Node<G>) -> usize {
        self.nodes.push(node);
        self.due.push(None);
        self.wake_at(self.nodes.len() - 1, self.now());
        self.nodes.len() - 1
    }

    /// Starts a relay whose machine's clock is `skew_ms` ahead.
    pub fn add_relay(&mut self, settings: RelaySettings, skew_ms: i64) -> usize {
        let node = self.add(Node::Stopped);
        self.start(node, settings, skew_ms);
        node
    }

    /// Starts a relay anew, in place of whatever ran on `node`.
    pub fn start(&mut self, node: usize, mut settings: RelaySettings, skew_ms: i64) {
        let ports = RelayPorts {
            listen: Port(PORT.into()),
            address: address(node),
            ipv4: Some(Port(u32::from(PORT) + 1)),
            ipv6: None,
        };
        settings.name = format!("relay-{node}");
        let wall = self
            .true_time()
            .as_micros()
            .saturating_add_signed(skew_ms * 1000);
        let wall = MeshTime::from_micros(wall);
        let seed = self.network.seed();
        self.nodes[node] = Node::Relay(Box::new(Relay::new(
            ports,
            settings,
            seed,
            wall,
            self.now(),
        )));
        self.wake_at(node, self.now());
    }

    /// Adds a client of `relay`, behind `wire`.
    pub fn add_guest(&mut self, guest: G, relay: usize, wire: Wire) -> usize {
        let node = self.add(Node::Guest { guest, relay });
        self.network.set_wire(node, relay, wire);
        node
    }

    /// Ends whatever runs on `node`, with no warning to anyone.
    pub fn kill(&mut self, node: usize) {
        self.nodes[node] = Node::Stopped;
    }

    /// Stops a relay as SIGTERM would.
    pub fn stop(&mut self, node: usize) {
        if let Node::Relay(relay) = &mut self.nodes[node] {
            self.network.sender = node;
            relay.drain(self.network.now, &mut self.network);
        }
        self.kill(node);
    }

    /// The relay on `node`. It will be polled.
    pub fn relay(&mut self, node: usize) -> &mut Relay {
        self.wake_at(node, self.now());
        match &mut self.nodes[node] {
            Node::Relay(relay) => relay,
            _ => panic!("no relay runs on node {node}"),
        }
    }

    /// What the relay on `node` says of itself.
    pub fn report(&mut self, node: usize) -> RelayReport {
        let now = self.now();
        self.relay(node).report(now)
    }

    /// The guest on `node`. It will be polled.
    pub fn guest(&mut self, node: usize) -> &mut G {
        self.wake_at(node, self.now());
        match &mut self.nodes[node] {
            Node::Guest { guest, .. } => guest,
            _ => panic!("no guest runs on node {node}"),
        }
    }

    fn wake_at(&mut self, node: usize, due: Instant) {
        if self.due[node].is_none_or(|timer| due < timer) {
            self.due[node] = Some(due);
            self.timers.push(Reverse((due, node)));
        }
    }

    /// Lets `time` pass.
    pub fn run(&mut self, time: Duration) {
        let end = self.now() + time;
        let mut steps_at_this_instant = 0;
        loop {
            let timer = self.timers.peek().map(|Reverse((due, _))| *due);
            let next = [timer, self.network.next_arrival()]
                .into_iter()
                .flatten()
                .min();
            let Some(next) = next.filter(|next| *next <= end) else {
                return self.network.now = end;
            };
            steps_at_this_instant = if next > self.now() {
                0
            } else {
                steps_at_this_instant + 1
            };
            assert!(
                steps_at_this_instant < 1_000_000,
                "something asks to be polled without end"
            );
            self.network.now = self.now().max(next);
            if let Some(packet) = self.network.arrival() {
                self.deliver(&packet);
            } else if let Some(Reverse((due, node))) = self.timers.pop()
                && self.due[node].take_if(|it| *it == due).is_some()
            {
                self.poll(node);
            }
        }
    }

    /// Lets time pass until `done`, and tells how long that took. It fails after a minute.
    pub fn run_until(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.now();
        while !done(self) {
            assert!(
                self.now() - start < Duration::from_secs(60),
                "waited a minute in vain"
            );
            self.run(Duration::from_millis(20));
        }
        self.now() - start
    }

    fn deliver(&mut self, packet: &Packet) {
        let node = packet.node;
        let now = self.now();
        self.network.sender = node;
        match self.nodes.get_mut(node) {
            Some(Node::Relay(relay)) => {
                let path = Path {
                    port: Port(packet.port.into()),
                    local: address(node).ip(),
                    peer: packet.from,
                };
                let datagram = Datagram {
                    path,
                    arrived: now,
                    bytes: &packet.bytes,
                };
                relay.receive(datagram, now, &mut self.network);
            }
            Some(Node::Guest { guest, .. }) if packet.port == self.network.port(node) => {
                guest.receive_from(packet.from, &packet.bytes, now)
            }
            _ => return,
        }
        self.wake_at(node, now);
    }

    fn poll(&mut self, node: usize) {
        let now = self.now();
        let network = &mut self.network;
        network.sender = node;
        let due = match &mut self.nodes[node] {
            Node::Relay(relay) => relay.poll(now, now, network),
            Node::Guest { guest, relay } => {
                let port = network.port(node);
                let mut send = |to, bytes: &[u8]| network.carry(port, to, bytes);
                Some(guest.poll_to(address(*relay), now, &mut send))
            }
            Node::Stopped => None,
        };
        due.inspect(|due| self.wake_at(node, *due));
    }
}
