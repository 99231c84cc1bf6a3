//! One match through one contender.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fairlag_test_support::{Delivery, Edge, Emulator, Game, Path, Players, Score, Seat, Venue};

use super::Options;
use super::chain::{Chain, Contender, Layout};
use super::scenario::{Scenario, Trouble};
use crate::gateway::meter::interface_bytes;
use crate::runs::Column;

/// Play before the scoring, in which round trips are learnt.
const WARM_UP: Duration = Duration::from_secs(1);

/// Play after it, for the last actions to arrive.
const GRACE: Duration = Duration::from_secs(1);

/// When a cable is pulled or a daemon killed.
const TROUBLE_AT: Duration = Duration::from_secs(2);

/// The counters of `status` by which a proxy owns up to losing a player's datagram.
const LOSSES: [&str; 7] = [
    "/datagrams/receive_overflows",
    "/datagrams/bad_frames",
    "/datagrams/send_errors",
    "/matches/0/events/replayed",
    "/matches/0/events/over_rate",
    "/matches/0/events/late_dropped",
    "/matches/0/events/unknown_player",
];

pub(super) struct Figures {
    races: usize,
    pub(super) fair_pct: f64,
    /// From an update's send time plus the reaction, to the action's arrival at the game.
    pub(super) p50_ms: f64,
    pub(super) p99_ms: f64,
    sent: usize,
    pub(super) lost: usize,
    /// Datagrams that fairlag's own counters say it lost.
    pub(super) dropped: u64,
    /// Actions that were doubled or altered, and changes of a player's source address.
    pub(super) spoilt: usize,
    /// The bytes of all frames into the game's site, over those that reach the game.
    pub(super) bytes_ratio: f64,
    /// How long the trouble was felt.
    pub(super) recovery_s: f64,
}

impl Figures {
    pub(super) const COLUMNS: &[Column<Self>] = &[
        ("races", |it| it.races as f64, 0),
        ("fair %", |it| it.fair_pct, 2),
        ("p50 ms", |it| it.p50_ms, 2),
        ("p99 ms", |it| it.p99_ms, 2),
        ("actions", |it| it.sent as f64, 0),
        ("lost", |it| it.lost as f64, 0),
        ("bytes in/to game", |it| it.bytes_ratio, 2),
        ("spoilt", |it| it.spoilt as f64, 0),
    ];
}

pub(super) fn run(scenario: &Scenario, contender: Contender, options: &Options) -> Result<Figures> {
    let venue = Venue::new(Emulator::cheapest()?)?;
    let edges: Vec<Edge> = scenario
        .paths
        .iter()
        .map(|path| venue.edge(*path))
        .collect::<Result<_>>()?;
    let game = Game::start(&venue.game, (venue.game.ipv4, 27960), scenario.rules)?;
    let mut chain = Chain::start(contender, Layout::of(&venue, &edges, game.address()))?;
    let seats = edges.iter().flat_map(|edge| {
        let (host, server) = (
            &*edge.players,
            chain.layout.entrance(contender, &edge.proxy),
        );
        vec![Seat { host, server }; scenario.players_per_edge]
    });
    let players = Players::start(seats, scenario.rules)?;
    players.wait_until_joined()?;
    thread::sleep(WARM_UP);

    // The proxy's host also receives the game's own frames, which do not come from outside.
    let bytes = || -> Result<[f64; 2]> {
        let [to_game, from_game] = interface_bytes(&venue.game)?;
        let [to_proxy, _] = interface_bytes(&venue.proxy)?;
        Ok([to_proxy as f64 - from_game as f64, to_game as f64])
    };
    let (before, mut after) = (bytes()?, [0.0; 2]);
    let started = Instant::now();
    let score = thread::scope(|scope| {
        let score = scope.spawn(|| game.play(players, scenario.duration, GRACE));
        cause(scenario, &venue, &edges, &mut chain)?;
        thread::sleep(scenario.duration.saturating_sub(started.elapsed()));
        after = bytes()?;
        score.join().ok().context("the game panicked")?
    })?;

    let mut dropped = 0;
    for daemon in &chain.daemons {
        let status = &daemon.json("status")?["daemons"][0];
        for counter in LOSSES {
            dropped += status
                .pointer(counter)
                .and_then(|it| it.as_u64())
                .context(counter)?;
        }
    }
    options.inspect(&chain)?;
    let delays = score.delays_ms();
    Ok(Figures {
        races: score.races,
        fair_pct: score.fair_pct(),
        p50_ms: delays.percentile(50.0),
        p99_ms: delays.percentile(99.0),
        sent: score.sent,
        lost: score.lost,
        dropped,
        spoilt: score.doubled + score.damaged + score.address_changes,
        bytes_ratio: match contender {
            Contender::Direct => 1.0,
            _ => (after[0] - before[0]) / (after[1] - before[1]),
        },
        recovery_s: recovery(scenario, &score).as_secs_f64(),
    })
}

fn cause(scenario: &Scenario, venue: &Venue, edges: &[Edge], chain: &mut Chain) -> Result<()> {
    let (Some(trouble), Some(farthest)) = (scenario.trouble, edges.last()) else {
        return Ok(());
    };
    if let Trouble::Junk(rate) = trouble {
        let socket = venue.core.enter(|| UdpSocket::bind("0.0.0.0:0"))?;
        return send_junk(&socket, chain.layout.tunnel(), rate, scenario.duration);
    }
    thread::sleep(TROUBLE_AT);
    match trouble {
        Trouble::CutPlayer => farthest.metro.ip("link set port1 down"),
        Trouble::CutPath => farthest.set_path(Path {
            loss: 1.0,
            ..Path::default()
        }),
        Trouble::KillServerProxy => chain.restart(0),
        Trouble::KillPlayerProxy => chain.restart(edges.len()),
        Trouble::Junk(_) => Ok(()),
    }
}

/// Random bytes, half of them behind the first bytes of a tunnel frame.
fn send_junk(socket: &UdpSocket, to: SocketAddr, rate: u32, duration: Duration) -> Result<()> {
    let (start, mut random, mut bytes) = (Instant::now(), fastrand::Rng::with_seed(1), [0; 1200]);
    for index in 0..rate * duration.as_secs() as u32 {
        if index % 10 == 0 {
            thread::sleep((Duration::from_secs(1) * index / rate).saturating_sub(start.elapsed()));
        }
        random.fill(&mut bytes[..100]);
        if random.bool() {
            bytes[..4].copy_from_slice(&[b'F', b'L', 1, random.u8(..4)]);
        }
        socket.send_to(&bytes[..random.usize(..bytes.len())], to)?;
    }
    Ok(())
}

fn recovery(scenario: &Scenario, score: &Score) -> Duration {
    let deliveries = score.deliveries.iter();
    // An action arrived no later than this: its own reaction is not recorded.
    let arrival = |it: &Delivery| it.at + it.delay + scenario.rules.slowest_reaction;
    let end = match (scenario.trouble, &scenario.paths[..]) {
        // The last action that was held longer than the players who remain explain.
        (Some(Trouble::CutPath | Trouble::CutPlayer), [.., Some(next), Some(gone)]) => deliveries
            .filter(|it| it.delay > (next.rtt + gone.rtt) / 2)
            .map(arrival)
            .max(),
        // The last player's first action on an update that was sent after the kill.
        _ => (0..score.firsts.len())
            .map(|player| {
                let own = deliveries
                    .clone()
                    .filter(|it| it.player == player && it.at > TROUBLE_AT + scenario.rules.tick);
                own.map(arrival).min().unwrap_or(Duration::MAX)
            })
            .max(),
    };
    end.unwrap_or(Duration::MAX).saturating_sub(TROUBLE_AT)
}
