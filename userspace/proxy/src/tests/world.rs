//! A whole match in virtual time: a game, the two kinds of proxy, and players who react.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use fairlag_core::{Datagram, Host, Instant, Limits, Path, Service};
use fairlag_tunnel::{Key, Keyring};

use super::ms;
use super::network::{Network, Packet, Wire};
use super::queries::Queries;
use crate::features::{PlayerFeatures, ServerFeatures};
use crate::{LatePolicy, PlayerProxy, PlayerSettings, ServerProxy, ServerSettings};

const fn address(net: u8, host: u8, port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(10, 0, net, host)), port)
}

pub(super) const SERVER: SocketAddr = address(0, 1, 7000);
pub(super) const GAME: SocketAddr = address(0, 2, 27960);

pub(super) fn edge_address(edge: usize) -> SocketAddr {
    address(1, edge as u8, 7000)
}

pub(super) fn player_address(player: usize) -> SocketAddr {
    address(2, player as u8, 5000)
}

pub(super) fn keys(bytes: &[u8]) -> Keyring {
    let text: String = bytes
        .iter()
        .map(|byte| Key::new([*byte; 32]).to_line())
        .collect();
    Keyring::parse(&text).unwrap()
}

pub(super) fn wire(round_trip_ms: u64) -> Wire {
    Wire {
        delay: ms(round_trip_ms) / 2,
        ..Wire::default()
    }
}

/// An action as the game got it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reaction {
    pub(super) player: usize,
    pub(super) tick: u64,
    /// When the update was sent, plus the reaction.
    pub(super) moment: Instant,
    pub(super) delivered: Instant,
    pub(super) seat: SocketAddr,
}

pub(super) struct Player {
    pub(super) edge: usize,
    /// The longest reaction, or none for a player who does not react.
    pub(super) reaction: Option<Duration>,
    /// What came that was not a tick.
    pub(super) inbox: Vec<Vec<u8>>,
    pub(super) reacted: usize,
}

pub(super) struct World {
    pub(super) net: Network,
    pub(super) server: ServerProxy,
    pub(super) server_settings: ServerSettings,
    pub(super) server_features: ServerFeatures,
    pub(super) edges: Vec<PlayerProxy>,
    pub(super) edge_features: PlayerFeatures,
    pub(super) edge_settings: PlayerSettings,
    pub(super) players: Vec<Player>,
    /// The game's tick, or none in a lobby.
    pub(super) tick: Option<Duration>,
    /// The time between one player's update and the next player's.
    pub(super) stagger: Duration,
    /// Further datagrams for each player in each tick.
    pub(super) extras: u32,
    pub(super) queries: Queries,
    pub(super) seats: Vec<SocketAddr>,
    pub(super) reactions: Vec<Reaction>,
    /// What the game got that was not a reaction, and when.
    pub(super) inbox: Vec<(Instant, Packet)>,
    /// What came for a port that belongs to none of the proxies.
    pub(super) diverted: Vec<Packet>,
    /// What has arrived at a patient port, and when.
    unread: Vec<(Instant, Packet)>,
    ticks: u64,
    next_tick: Instant,
}

impl World {
    /// A match with a player proxy at the end of each wire, and no players yet.
    pub(super) fn new(wires: &[Wire]) -> Self {
        let mut net = Network::new();
        let server_settings = ServerSettings {
            game: GAME,
            sources: vec![SERVER.ip()],
            keys: keys(&[1]),
            max_wait: ms(250),
            late: LatePolicy::Deliver,
            game_header: false,
            max_queued_bytes: 1 << 24,
            limits: Limits::default(),
        };
        let port = net.open(SERVER).unwrap();
        let mut world = Self {
            server: ServerProxy::new(port, server_settings.clone(), [0; 32]),
            server_settings,
            server_features: ServerFeatures::default(),
            edges: Vec::new(),
            edge_features: PlayerFeatures {
                repair: true,
                streams_to_unconfirmed: false,
                keeps_listeners: true,
                rebuilds_link: true,
            },
            edge_settings: PlayerSettings {
                keys: keys(&[1]),
                max_rate: 10_000,
                max_unconfirmed_bytes: 16_384,
                limits: Limits::default(),
            },
            players: Vec::new(),
            tick: None,
            stagger: Duration::from_micros(20),
            extras: 0,
            queries: Queries::default(),
            seats: Vec::new(),
            reactions: Vec::new(),
            inbox: Vec::new(),
            diverted: Vec::new(),
            unread: Vec::new(),
            ticks: 0,
            next_tick: net.now,
            net,
        };
        for (edge, wire) in wires.iter().enumerate() {
            world.net.wires.insert(edge_address(edge).ip(), *wire);
            world.net.open(edge_address(edge));
            let proxy = world.start_edge(edge);
            world.edges.push(proxy);
        }
        world
    }

    /// A match that has been playing at 20 Hz, with `each` players behind every wire.
    pub(super) fn playing(wires: &[Wire], each: usize) -> Self {
        let mut world = Self::new(wires);
        for edge in (0..wires.len()).flat_map(|edge| vec![edge; each]) {
            world.join(edge);
        }
        world.run(ms(2000));
        for player in 0..world.players.len() {
            world.say(player, b"again, in case the first was lost");
        }
        world.tick = Some(ms(50));
        world.run(ms(2000));
        world.pause();
        world.forget();
        world
    }

    fn seed(&mut self) -> [u8; 32] {
        std::array::from_fn(|_| self.net.random.u8(..))
    }

    fn start_edge(&mut self, edge: usize) -> PlayerProxy {
        let local = SocketAddr::new(edge_address(edge).ip(), self.net.random.u16(40_000..));
        let upstream = Path {
            port: self.net.open(local).unwrap(),
            local: local.ip(),
            peer: SERVER,
        };
        let port = self.net.port_at(edge_address(edge)).unwrap();
        self.net.patient.remove(&port);
        let mut proxy = PlayerProxy::new(port, upstream, self.edge_settings.clone(), self.seed());
        proxy.set_features(self.edge_features);
        proxy
    }

    pub(super) fn restart_edge(&mut self, edge: usize) {
        let listen = edge_address(edge);
        self.net
            .ports
            .retain(|_, bound| bound.ip() != listen.ip() || *bound == listen);
        self.edges[edge] = self.start_edge(edge);
    }

    pub(super) fn restart_server(&mut self) {
        self.net
            .ports
            .retain(|_, bound| bound.ip() != SERVER.ip() || *bound == SERVER);
        let port = self.net.port_at(SERVER).unwrap();
        self.server = ServerProxy::new(port, self.server_settings.clone(), self.seed());
    }

    /// Gives every proxy the settings as they now are.
    pub(super) fn reconfigure(&mut self) {
        self.server
            .reconfigure(self.server_settings.clone(), self.net.now);
        self.server.set_features(self.server_features);
        for edge in &mut self.edges {
            edge.set_features(self.edge_features);
            edge.reconfigure(self.edge_settings.clone());
        }
    }

    pub(super) fn wire(&mut self, edge: usize) -> &mut Wire {
        self.net.wires.get_mut(&edge_address(edge).ip()).unwrap()
    }

    pub(super) fn join(&mut self, edge: usize) -> usize {
        self.players.push(Player {
            edge,
            reaction: Some(ms(40)),
            inbox: Vec::new(),
            reacted: 0,
        });
        self.say(self.players.len() - 1, b"hello");
        self.players.len() - 1
    }

    pub(super) fn say(&mut self, player: usize, bytes: &[u8]) {
        let to = edge_address(self.players[player].edge);
        self.net
            .post(Duration::ZERO, player_address(player), to, bytes.into());
    }

    /// Stops the game until all that is in flight has arrived.
    pub(super) fn pause(&mut self) {
        let tick = self.tick.take();
        self.run(ms(500));
        self.tick = tick;
    }

    pub(super) fn forget(&mut self) {
        self.reactions.clear();
        self.net.lost.clear();
        self.inbox.clear();
        self.players
            .iter_mut()
            .for_each(|player| player.reacted = 0);
    }

    pub(super) fn run(&mut self, duration: Duration) {
        let end = self.net.now + duration;
        self.next_tick = self.next_tick.max(self.net.now);
        while self.net.now < end {
            if let Some(tick) = self.tick.filter(|_| self.next_tick <= self.net.now) {
                self.send_tick();
                self.next_tick += tick;
            }
            let now = self.net.now;
            let settled = self.receive();
            let mut wake = vec![self.server.poll(now, now, &mut self.net)];
            wake.extend(
                self.edges
                    .iter_mut()
                    .map(|edge| edge.poll(now, settled, &mut self.net)),
            );
            assert!(
                wake.iter().flatten().all(|wake| *wake > now),
                "no proxy spins"
            );
            wake.extend([self.net.next_arrival(), self.tick.map(|_| self.next_tick)]);
            wake.push(self.unread.first().map(|_| now.next_beat()));
            self.net.now = wake.into_iter().flatten().fold(end, Instant::min);
        }
    }

    /// Delivers what has arrived, but at patient ports only on a beat. Returns the time before
    /// which nothing is unread.
    fn receive(&mut self) -> Instant {
        let now = self.net.now;
        let on_beat = now == now.last_beat();
        if on_beat {
            for (arrived, packet) in std::mem::take(&mut self.unread) {
                self.deliver(packet, arrived);
            }
        }
        while let Some(packet) = self.net.arrival() {
            let port = self.net.port_at(packet.to);
            let overtakes = self.unread.iter().any(|(_, it)| it.to == packet.to);
            if overtakes || !on_beat && port.is_some_and(|it| self.net.patient.contains(&it)) {
                self.unread.push((now, packet));
            } else {
                self.deliver(packet, now);
            }
        }
        self.unread.first().map_or(now, |(arrived, _)| *arrived)
    }

    fn send_tick(&mut self) {
        self.ticks += 1;
        self.queries.on_tick(&mut self.net);
        for (index, seat) in (0..).zip(&self.seats) {
            let delay = self.stagger * index;
            let sent = self.net.now
                + if self.stagger < ms(1) {
                    Duration::ZERO
                } else {
                    delay
                };
            let update = format!("tick {} {}", self.ticks, sent.as_nanos());
            self.net.post(delay, GAME, *seat, update.into());
            for extra in 1..=self.extras {
                self.net.post(
                    delay + Duration::from_micros(600) * extra,
                    GAME,
                    *seat,
                    vec![0; 900],
                );
            }
        }
    }

    fn deliver(&mut self, packet: Packet, arrived: Instant) {
        let (now, text) = (self.net.now, String::from_utf8_lossy(&packet.bytes));
        let numbers: Vec<u64> = text
            .split(' ')
            .skip(1)
            .map_while(|it| it.parse().ok())
            .collect();
        if let Some(port) = self.net.port_at(packet.to) {
            let (local, peer) = (packet.to.ip(), packet.from);
            let datagram = Datagram {
                path: Path { port, local, peer },
                arrived,
                bytes: &packet.bytes,
            };
            match (0..self.edges.len()).find(|edge| edge_address(*edge).ip() == local) {
                Some(edge) => self.edges[edge].receive(datagram, now, &mut self.net),
                None if self.net.wires.contains_key(&local) => self.diverted.push(packet),
                None => self.server.receive(datagram, now, &mut self.net),
            }
        } else if text.starts_with("query ") {
            self.queries.on_packet(&packet, numbers[0], &mut self.net);
        } else if packet.to == GAME {
            if !self.seats.contains(&packet.from) {
                self.seats.push(packet.from);
            }
            match numbers[..] {
                [player, tick, moment] if text.starts_with("act ") => {
                    self.reactions.push(Reaction {
                        player: player as usize,
                        tick,
                        moment: Instant::from_nanos(moment),
                        delivered: now,
                        seat: packet.from,
                    })
                }
                _ => self.inbox.push((now, packet)),
            }
        } else if let Some(index) =
            (0..self.players.len()).find(|it| player_address(*it) == packet.to)
        {
            let player = &mut self.players[index];
            match (&numbers[..], player.reaction) {
                ([tick, sent], Some(longest)) => {
                    let reaction = longest.mul_f64(self.net.random.f64());
                    let action =
                        format!("act {index} {tick} {}", sent + reaction.as_nanos() as u64);
                    self.net
                        .post(reaction, packet.to, packet.from, action.into());
                    player.reacted += 1;
                }
                _ => player.inbox.push(packet.bytes),
            }
        }
    }

    /// The share of races more than 0.1 ms apart that the earlier moment won.
    pub(super) fn fairness(&self) -> f64 {
        let (mut races, mut fair) = (0_u32, 0_u32);
        for (index, first) in self.reactions.iter().enumerate() {
            let rivals = self.reactions[index + 1..].iter().take(500);
            for second in rivals.filter(|second| second.tick == first.tick) {
                let apart = (second.moment - first.moment) + (first.moment - second.moment);
                if apart > Duration::from_micros(100) {
                    races += 1;
                    fair += u32::from(first.moment < second.moment);
                }
            }
        }
        assert!(races > 10, "there were races");
        f64::from(fair) / f64::from(races)
    }

    /// A quantile of the time from an action's moment to its delivery.
    pub(super) fn delay(&self, quantile: f64) -> Duration {
        let mut delays: Vec<_> = self
            .reactions
            .iter()
            .map(|it| it.delivered - it.moment)
            .collect();
        delays.sort_unstable();
        delays[((delays.len() - 1) as f64 * quantile) as usize]
    }

    /// Actions that were sent and not delivered. Fails if any was delivered twice.
    pub(super) fn lost(&self) -> usize {
        let distinct: HashSet<_> = self
            .reactions
            .iter()
            .map(|it| (it.player, it.tick))
            .collect();
        assert_eq!(distinct.len(), self.reactions.len(), "nothing is doubled");
        self.players
            .iter()
            .map(|player| player.reacted)
            .sum::<usize>()
            - distinct.len()
    }
}
