//! The homes, and the target in each.

use std::fmt;
use std::time::Duration;

use fairlag_test_support::Mbit;
use fairlag_test_support::iperf::Direction::{self, Down, Up};

/// A seed moves each rate, distance and flow count by up to this part, either way.
const RATE_SPREAD: f64 = 0.25;
const DISTANCE_SPREAD: f64 = 0.4;
const COUNT_SPREAD: f64 = 0.25;

pub(super) struct Household {
    pub(super) name: &'static str,
    pub(super) line: Line,
    /// The console and [`Who::Tv`] use this line, if there is one.
    pub(super) second_line: Option<Line>,
    pub(super) loads: Vec<Load>,
    pub(super) delay: DelayTarget,
    /// The percentage of CAKE's goodput that must be carried.
    pub(super) goodput: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Line {
    pub(super) down: Mbit,
    pub(super) up: Mbit,
}

/// The bound on the game's p99 delay, in ms.
#[derive(Clone, Copy)]
pub(super) enum DelayTarget {
    CakePlus(f64),
    AtMost(f64),
    /// Half of CAKE's, or this if that is more.
    HalfOfCakeOr(f64),
}

/// The end of a load that is in the home. The game runs on the console.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Who {
    Router,
    Console,
    Laptop,
    Tv,
}

#[derive(Clone, Debug)]
pub(super) struct Load {
    pub(super) who: Who,
    pub(super) rtt_ms: u64,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    /// Endless CUBIC transfers.
    Bulk(Direction, usize),
    /// The same through WireGuard, which this host runs.
    Tunnelled(Direction, usize, Who),
    /// One BBR download over a path that loses this part of its packets.
    Lossy(f64),
    /// An upload by TCP at this many Mbit/s.
    LiveStream(f64),
    /// Video by RTP at this many Mbit/s, each picture in one burst.
    Call(f64),
    /// So many fetches at a time of so many bytes, each on a new connection.
    Fetches(usize, usize),
    /// A chunk of video of so many bytes in each period, all on one connection.
    TcpVideo(usize, Duration),
    /// The same by HTTP/3, each on a new connection.
    QuicVideo(usize, Duration),
}

/// Varies figures, unless its seed is 0.
struct Draw(Option<fastrand::Rng>);

impl Draw {
    fn vary(&mut self, value: f64, spread: f64) -> f64 {
        let noise = self.0.as_mut().map_or(0.0, |it| 2.0 * it.f64() - 1.0);
        value * (1.0 + spread * noise)
    }

    fn line(&mut self, down: f64, up: f64) -> Line {
        let [down, up] =
            [down, up].map(|it| Mbit((self.vary(it, RATE_SPREAD) * 10.0).round() / 10.0));
        Line { down, up }
    }

    fn load(&mut self, &(who, rtt_ms, kind): &(Who, u64, Kind)) -> Load {
        let mut count = |flows: usize| self.vary(flows as f64, COUNT_SPREAD).round() as usize;
        let kind = match kind {
            Kind::Bulk(way, flows) => Kind::Bulk(way, count(flows)),
            Kind::Tunnelled(way, flows, by) => Kind::Tunnelled(way, count(flows), by),
            Kind::Fetches(flows, bytes) => Kind::Fetches(count(flows), bytes),
            Kind::TcpVideo(bytes, period) => Kind::TcpVideo(count(bytes), period),
            Kind::QuicVideo(bytes, period) => Kind::QuicVideo(count(bytes), period),
            fixed => fixed,
        };
        let rtt_ms = self.vary(rtt_ms as f64, DISTANCE_SPREAD).round() as u64;
        Load { who, rtt_ms, kind }
    }
}

pub(super) fn all(seed: u64) -> Vec<Household> {
    use DelayTarget::*;
    use Kind::*;
    use Who::*;
    let mut draw = Draw((seed != 0).then(|| fastrand::Rng::with_seed(seed)));
    let second_line = Some(draw.line(10.0, 2.0));
    let mut home = |name, (down, up), delay, goodput, loads: &[(Who, u64, Kind)]| Household {
        name,
        line: draw.line(down, up),
        second_line: None,
        loads: loads.iter().map(|load| draw.load(load)).collect(),
        delay,
        goodput,
    };
    let (level, ahead, dsl) = (CakePlus(1.0), CakePlus(0.0), (20.0, 5.0));
    let swarm =
        [30, 80, 180].map(|rtt| [(Laptop, rtt, Bulk(Down, 15)), (Laptop, rtt, Bulk(Up, 8))]);
    // With unequal periods, chunks meet in every way.
    let periods = [2000, 2300].map(Duration::from_millis);
    let tcp_videos = [
        (Laptop, 20, TcpVideo(2_000_000, periods[0])),
        (Tv, 40, TcpVideo(3_000_000, periods[1])),
    ];
    let quic_videos = [
        (Laptop, 20, QuicVideo(2_000_000, periods[0])),
        (Tv, 40, QuicVideo(2_000_000, periods[1])),
    ];
    let router_tunnel = [(Laptop, 40, Tunnelled(Down, 4, Router))];
    let laptop_tunnel = [(Laptop, 40, Tunnelled(Up, 1, Laptop))];
    let call = [(Tv, 30, Call(3.0)), (Laptop, 40, Bulk(Up, 1))];
    let live = [(Console, 30, LiveStream(6.0)), (Laptop, 40, Bulk(Up, 20))];
    let lopsided = [(Laptop, 40, Bulk(Down, 4)), (Laptop, 40, Bulk(Up, 1))];
    let fetches = [(Laptop, 30, Fetches(16, 1_000_000))];
    let both_lines = [(Laptop, 40, Bulk(Down, 3)), (Tv, 40, Bulk(Down, 3))];
    vec![
        home(
            "router-down",
            dsl,
            level,
            97.0,
            &[(Router, 40, Bulk(Down, 1))],
        ),
        home("router-up", dsl, level, 97.0, &[(Router, 40, Bulk(Up, 1))]),
        home("router-tunnel", dsl, level, 97.0, &router_tunnel),
        home("laptop-tunnel", dsl, level, 97.0, &laptop_tunnel),
        home("call", dsl, level, 97.0, &call),
        home("live-stream", (30.0, 10.0), level, 97.0, &live),
        home(
            "torrent",
            (30.0, 3.0),
            AtMost(15.0),
            90.0,
            swarm.as_flattened(),
        ),
        home("lopsided", (60.0, 1.5), HalfOfCakeOr(15.0), 90.0, &lopsided),
        home("fetches", (50.0, 10.0), ahead, 97.0, &fetches),
        home("tcp-video", (50.0, 10.0), ahead, 97.0, &tcp_videos),
        home("quic-video", (30.0, 10.0), AtMost(15.0), 97.0, &quic_videos),
        home(
            "lossy-bbr",
            (30.0, 10.0),
            ahead,
            90.0,
            &[(Laptop, 40, Lossy(0.01))],
        ),
        Household {
            second_line,
            ..home("two-lines", (30.0, 6.0), AtMost(12.0), 0.0, &both_lines)
        },
    ]
}

impl fmt::Display for Household {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}:", self.name)?;
        for Line { down, up } in [&self.line].into_iter().chain(&self.second_line) {
            write!(formatter, " {}/{} Mbit/s,", down.0, up.0)?;
        }
        let load = |Load { who, rtt_ms, kind }: &Load| format!(" {who:?} {kind:?} at {rtt_ms} ms");
        formatter.write_str(&Vec::from_iter(self.loads.iter().map(load)).join(","))
    }
}
