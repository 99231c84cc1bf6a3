//! A pair of proxies, with a game and players that a test plays by hand.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use fairlag_test_support::{
    Daemon, Edge, Emulator, Host, PATIENCE, Path, Result, Venue, fairlag, start, wait_until,
};
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::Value;

pub(crate) const GAME_PORT: u16 = 27960;
pub(crate) const TUNNEL_PORT: u16 = 7000;
pub(crate) const EDGE_PORT: u16 = 7001;

pub(crate) fn at(address: impl Into<IpAddr>, port: u16) -> SocketAddr {
    SocketAddr::new(address.into(), port)
}

/// A new key file on `host`.
pub(crate) fn keygen(host: &Host) -> Result<PathBuf> {
    static MADE: AtomicU32 = AtomicU32::new(0);
    let key = host.scratch(&format!("key-{}", MADE.fetch_add(1, Ordering::Relaxed)));
    host.spawn(fairlag(&format!("keygen {}", key.display())))?
        .finish(PATIENCE)?;
    Ok(key)
}

/// The daemon's part of `status --json`.
pub(crate) fn status(daemon: &Daemon) -> Result<Value> {
    Ok(daemon.json("status")?["daemons"][0].take())
}

/// The number at a JSON pointer into the status, such as `/matches/0/events/forged`.
pub(crate) fn count(daemon: &Daemon, pointer: &str) -> Result<u64> {
    let status = status(daemon)?;
    let number = status.pointer(pointer).and_then(Value::as_u64);
    number.with_context(|| format!("no {pointer} in {status}"))
}

/// Waits until `condition` holds. A failure is a panic, at which every daemon shows its status and log.
#[track_caller]
pub(crate) fn wait_for(what: &str, condition: impl FnMut() -> Result<bool>) {
    wait_until(what, PATIENCE, condition).unwrap();
}

#[track_caller]
pub(crate) fn wait_for_count(daemon: &Daemon, pointer: &str, least: u64) {
    wait_for(&format!("{pointer} is {least}"), || {
        Ok(count(daemon, pointer)? >= least)
    });
}

#[track_caller]
pub(crate) fn wait_for_log(daemon: &Daemon, text: &str, times: usize) {
    let logged = || Ok(daemon.stderr().matches(text).count() >= times);
    wait_for(&format!("the log says {text:?}"), logged);
}

/// A player proxy keeps datagrams for only two seconds while it shakes hands.
#[track_caller]
pub(crate) fn wait_for_links(edge: &Daemon) {
    wait_for("every match has its link", || {
        let status = status(edge)?;
        let matches = status["matches"].as_array().context("no matches")?;
        Ok(matches.iter().all(|it| it["links"] == 1))
    });
}

/// Plays a scene that needs the machine to keep time. `scene` returns false if it did not come
/// about as planned, as after a stall. A check that fails is never tried again.
pub(crate) fn stage(mut scene: impl FnMut() -> Result<bool>) -> Result<()> {
    for _ in 0..10 {
        if scene()? {
            return Ok(());
        }
    }
    bail!("the scene could not be set up in ten tries")
}

/// A UDP socket of the game's or a player's.
pub(crate) struct Peer(pub(crate) UdpSocket);

impl Peer {
    pub(crate) fn new(host: &Host, address: SocketAddr) -> Result<Self> {
        // A child that another test is just starting may still hold a socket that we have closed.
        let mut socket = None;
        wait_until(&format!("{address} can be bound"), PATIENCE, || {
            socket = host.enter(|| UdpSocket::bind(address)).ok();
            Ok(socket.is_some())
        })?;
        let socket = socket.context("it was bound")?;
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
        Ok(Self(socket))
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub(crate) fn send(&self, bytes: &[u8], to: SocketAddr) {
        self.0.send_to(bytes, to).unwrap();
    }

    /// The next datagram, if one comes within `time`.
    pub(crate) fn receive_within(&self, time: Duration) -> Option<(Vec<u8>, SocketAddr)> {
        let mut bytes = vec![0; 65536];
        self.0.set_read_timeout(Some(time)).unwrap();
        // A socket with a timeout is never restarted after a signal.
        let (length, from) = loop {
            match self.0.recv_from(&mut bytes) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                outcome => break outcome.ok()?,
            }
        };
        bytes.truncate(length);
        Some((bytes, from))
    }

    pub(crate) fn receive(&self) -> Result<(Vec<u8>, SocketAddr)> {
        Ok(self.receive_within(PATIENCE).expect("a datagram comes"))
    }

    /// Receives exactly `bytes` next, and tells from where.
    pub(crate) fn expect(&self, bytes: &[u8]) -> Result<SocketAddr> {
        let (received, from) = self.receive()?;
        ensure!(
            received == bytes,
            "got {} other bytes: {:?}",
            received.len(),
            &received[..received.len().min(40)]
        );
        Ok(from)
    }

    /// Sends `bytes` through `proxy` to `game` and back. Returns the address that the game saw.
    pub(crate) fn echo(&self, proxy: SocketAddr, game: &Self, bytes: &[u8]) -> Result<SocketAddr> {
        self.send(bytes, proxy);
        let seat = game.expect(bytes).context("at the game")?;
        game.send(bytes, seat);
        let from = self.expect(bytes).context("at the player")?;
        ensure!(from == proxy, "the answer came from {from}, not {proxy}");
        Ok(seat)
    }

    /// The same for a path that may lose datagrams for a while, as a game client would.
    pub(crate) fn echo_in_the_end(
        &self,
        proxy: SocketAddr,
        game: &Self,
        bytes: &[u8],
    ) -> Result<SocketAddr> {
        let pause = Duration::from_millis(25);
        let reflect = |expected: &[u8]| {
            while let Some((received, from)) = game.receive_within(pause) {
                game.send(&received, from);
            }
            let mut answers = std::iter::from_fn(|| self.receive_within(pause));
            Ok(answers.any(|(received, _)| received == expected))
        };
        wait_for("a datagram comes back", || {
            self.send(bytes, proxy);
            reflect(bytes)
        });
        // Other tries may still be on their way, and this one follows them.
        self.send(b"the last try", proxy);
        wait_for("the last try comes back", || reflect(b"the last try"));
        self.echo(proxy, game, bytes)
    }
}

/// A site and its edges, on which a test starts the proxies.
pub(crate) struct Rig {
    pub(crate) venue: Venue,
    pub(crate) edges: Vec<Edge>,
    pub(crate) key: PathBuf,
    pub(crate) io: &'static str,
}

impl Rig {
    /// With an edge at each of these round trips, in milliseconds. Zero is a plain cable.
    pub(crate) fn new(io: &'static str, round_trips: &[u64]) -> Result<Self> {
        let venue = Venue::new(Emulator::DelayLine)?;
        let edge = |rtt: &u64| venue.edge((*rtt > 0).then(|| Path::rtt_ms(*rtt)));
        Ok(Self {
            edges: round_trips.iter().map(edge).collect::<Result<_>>()?,
            key: keygen(&venue.proxy)?,
            venue,
            io,
        })
    }

    pub(crate) fn game_address(&self) -> SocketAddr {
        at(self.venue.game.ipv4, GAME_PORT)
    }

    pub(crate) fn tunnel_address(&self) -> SocketAddr {
        at(self.venue.proxy.ipv4, TUNNEL_PORT)
    }

    pub(crate) fn edge_address(&self, edge: usize) -> SocketAddr {
        at(self.edges[edge].proxy.ipv4, EDGE_PORT)
    }

    /// Starts a daemon with this rig's key and back end.
    pub(crate) fn start(&self, host: &Host, arguments: &str) -> Result<Daemon> {
        start(
            host,
            &format!(
                "{arguments} --key-file {} --io {}",
                self.key.display(),
                self.io
            ),
        )
    }

    pub(crate) fn server_at(
        &self,
        listen: SocketAddr,
        game: SocketAddr,
        flags: &str,
    ) -> Result<Daemon> {
        self.start(
            &self.venue.proxy,
            &format!("server-proxy --listen {listen} --game {game} {flags}"),
        )
    }

    /// Starts a player proxy, and waits for its link.
    pub(crate) fn edge_at(
        &self,
        edge: usize,
        listen: SocketAddr,
        upstream: SocketAddr,
        flags: &str,
    ) -> Result<Daemon> {
        let daemon = self.unlinked_edge(edge, listen, upstream, flags)?;
        wait_for_links(&daemon);
        Ok(daemon)
    }

    pub(crate) fn unlinked_edge(
        &self,
        edge: usize,
        listen: SocketAddr,
        upstream: SocketAddr,
        flags: &str,
    ) -> Result<Daemon> {
        let arguments = format!("player-proxy --listen {listen} --upstream {upstream} {flags}");
        self.start(&self.edges[edge].proxy, &arguments)
    }

    pub(crate) fn server(&self, flags: &str) -> Result<Daemon> {
        self.server_at(self.tunnel_address(), self.game_address(), flags)
    }

    pub(crate) fn edge(&self, edge: usize, flags: &str) -> Result<Daemon> {
        self.edge_at(edge, self.edge_address(edge), self.tunnel_address(), flags)
    }

    pub(crate) fn game(&self) -> Result<Peer> {
        Peer::new(&self.venue.game, self.game_address())
    }

    pub(crate) fn player(&self, edge: usize) -> Result<Peer> {
        let players = &self.edges[edge].players;
        Peer::new(players, at(players.ipv4, 0))
    }
}

/// One player, playing through one pair of proxies over plain cables.
pub(crate) struct Pair {
    pub(crate) server: Daemon,
    pub(crate) edge: Daemon,
    pub(crate) game: Peer,
    pub(crate) player: Peer,
    pub(crate) seat: SocketAddr,
    pub(crate) rig: Rig,
}

impl Pair {
    pub(crate) fn new(io: &'static str, server_flags: &str, edge_flags: &str) -> Result<Self> {
        Self::on(Rig::new(io, &[0])?, server_flags, edge_flags)
    }

    pub(crate) fn on(rig: Rig, server_flags: &str, edge_flags: &str) -> Result<Self> {
        let (server, edge) = (rig.server(server_flags)?, rig.edge(0, edge_flags)?);
        let (game, player) = (rig.game()?, rig.player(0)?);
        player.echo(rig.edge_address(0), &game, b"hello")?;
        let seat = player.echo(rig.edge_address(0), &game, b"again")?;
        Ok(Self {
            server,
            edge,
            game,
            player,
            seat,
            rig,
        })
    }

    /// Checks that `bytes` go there and back, from the player's usual seat.
    pub(crate) fn echo(&self, bytes: &[u8]) -> Result<()> {
        let edge = self.rig.edge_address(0);
        self.expect_seat(self.player.echo(edge, &self.game, bytes)?)
    }

    pub(crate) fn echo_in_the_end(&self, bytes: &[u8]) -> Result<()> {
        let edge = self.rig.edge_address(0);
        self.expect_seat(self.player.echo_in_the_end(edge, &self.game, bytes)?)
    }

    fn expect_seat(&self, seat: SocketAddr) -> Result<()> {
        ensure!(
            seat == self.seat,
            "the player moved from {} to {seat}",
            self.seat
        );
        Ok(())
    }
}

/// A near and a far player in play, so that the near one's actions are held.
pub(crate) struct Duel {
    pub(crate) server: Daemon,
    pub(crate) edges: [Daemon; 2],
    pub(crate) game: Peer,
    pub(crate) players: [Peer; 2],
    pub(crate) seats: [SocketAddr; 2],
    pub(crate) rig: Rig,
}

impl Duel {
    pub(crate) const TICKS: u64 = 10;

    pub(crate) fn new(io: &'static str, far_ms: u64, server_flags: &str) -> Result<Self> {
        let rig = Rig::new(io, &[0, far_ms])?;
        let (server, game) = (rig.server(server_flags)?, rig.game()?);
        let edges = [rig.edge(0, "")?, rig.edge(1, "")?];
        let players = [rig.player(0)?, rig.player(1)?];
        let mut seats = [game.address(); 2];
        for (edge, player) in players.iter().enumerate() {
            player.send(b"hello", rig.edge_address(edge));
            seats[edge] = game.receive()?.1;
        }
        Ok(Self {
            server,
            edges,
            game,
            players,
            seats,
            rig,
        })
    }

    pub(crate) fn act(&self, player: usize, bytes: &[u8]) {
        self.players[player].send(bytes, self.rig.edge_address(player));
    }

    /// Sends both players enough updates to be in play. Once the near one has them, returns when
    /// the last was sent, or none if a stall has split a tick.
    pub(crate) fn tick(&self) -> Result<Option<Instant>> {
        let ticks = || {
            // Otherwise the server proxy, woken by one player's update, delays the other's.
            fairlag_net::emulation::run_promptly();
            let mut last = Instant::now();
            for _ in 0..Self::TICKS {
                thread::sleep(Duration::from_millis(10));
                last = Instant::now();
                self.seats
                    .iter()
                    .for_each(|seat| self.game.send(b"tick", *seat));
            }
            last
        };
        let last = thread::scope(|scope| scope.spawn(ticks).join()).unwrap();
        (0..Self::TICKS).try_for_each(|_| self.players[0].expect(b"tick").map(drop))?;
        Ok((count(&self.server, "/matches/0/rounds")? == Self::TICKS).then_some(last))
    }
}
