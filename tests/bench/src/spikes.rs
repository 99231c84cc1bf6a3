//! Makes spikes of known causes in households that are drawn from seeds, and sees what
//! `fairlag games` says of them.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Mutex;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::Context;
use fairlag_test_support::iperf::{self, Direction};
use fairlag_test_support::*;
use fastrand::Rng;
use tabwriter::TabWriter;

use crate::target::Bound;

/// The least part of the spikes that must get the right cause, and the most that may get a wrong one.
const LEAST_RIGHT: Bound = Bound::AtLeast(0.9);
const MOST_WRONG: Bound = Bound::AtMost(0.049);

/// The calm before each spike, in which the gateway sees what is usual.
const CALM: Duration = Duration::from_secs(5);

/// A report counts for a spike if it lies within this time of it.
const SLACK: Duration = Duration::from_secs(1);

/// No household takes this long.
const ENDLESS: Duration = Duration::from_secs(600);

/// Households that run side by side. Each takes a few per cent of a core.
const AT_ONCE: usize = 6;

/// The devices that may flood the link.
const SUSPECTS: [&str; 2] = ["laptop", "phone"];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The seed of the first household
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Households, each of which has two spikes of each kind
    #[arg(long, default_value_t = 6)]
    homes: u64,
    /// Let nothing but the game run between the spikes, and hold no figure against a target
    #[arg(long)]
    idle: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Device,
    Wifi,
    Isp,
    Beyond,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Right,
    Wrong,
    Unknown,
    Missed,
}

/// A spike that was made, or one that was reported.
#[derive(Debug)]
struct Spike {
    start: Instant,
    end: Instant,
    /// `wifi`, `isp`, `beyond`, `unknown`, or a device's name.
    cause: String,
}

impl Spike {
    fn overlaps(&self, other: &Self) -> bool {
        self.start < other.end + SLACK && other.start < self.end + SLACK
    }

    /// One wrong word among the reports makes it wrong.
    fn outcome(&self, reported: &[Self]) -> Outcome {
        let causes = reported
            .iter()
            .filter(|it| it.overlaps(self))
            .map(|it| &it.cause);
        let outcomes = Vec::from_iter(causes.map(|cause| match cause.as_str() {
            "unknown" => Outcome::Unknown,
            cause if cause == self.cause => Outcome::Right,
            _ => Outcome::Wrong,
        }));
        let mut gravest_first = [Outcome::Wrong, Outcome::Right, Outcome::Unknown].into_iter();
        (gravest_first.find(|it| outcomes.contains(it))).unwrap_or(Outcome::Missed)
    }
}

/// The spikes that were made in one household, and those that were reported.
type Evening = (Vec<(Kind, Spike)>, Vec<Spike>);

struct Household {
    random: Rng,
    home: Home,
    rate: Mbit,
    /// What the television takes from its server between the spikes.
    background: Mbit,
    player: Node,
    suspects: [Node; 2],
    television: Node,
    /// Those of the game, the television and the suspects, with the usual ways to them.
    servers: [(Node, Path); 3],
}

impl Household {
    fn draw(seed: u64, is_idle: bool) -> Result<Self> {
        let mut random = Rng::with_seed(seed);
        let rate = Mbit(f64::from(random.u8(4..=8)));
        let home = Home::new(HomePlan {
            down: rate,
            up: Mbit(rate.0 / 2.0),
            buffer: Duration::from_millis(random.u64(100..250)),
            ..HomePlan::default()
        })?;
        let mut path = || Path {
            jitter: Duration::from_millis(random.u64(0..=3)),
            ..Path::rtt_ms(random.u64(15..80))
        };
        let game_path = Path {
            loss: 0.002,
            ..path()
        };
        let [film_path, file_path] = [path(), path()];
        let server = |name, path| anyhow::Ok((home.server(name, path)?, path));
        // A trickle, a film, or a download that fills the link.
        let part = [0.03, 0.4, 1.0][seed as usize % 3];
        Ok(Self {
            rate,
            background: Mbit(if is_idle { 0.0 } else { rate.0 * part }),
            player: home.device("console")?,
            suspects: [home.device(SUSPECTS[0])?, home.device(SUSPECTS[1])?],
            television: home.device("television")?,
            servers: [
                server("game", game_path)?,
                server("films", film_path)?,
                server("files", file_path)?,
            ],
            home,
            random,
        })
    }

    /// Plays a game through two spikes of each kind.
    fn play(mut self, seed: u64) -> Result<Evening> {
        let leases = (self.suspects.iter().zip(SUSPECTS))
            .map(|(device, name)| format!("0 * {} {name} *\n", device.ipv4));
        std::fs::write(
            self.home.router.scratch("leases"),
            String::from_iter(leases),
        )?;
        let rates = match self.random.bool() {
            true => format!("--down {} --up {}", self.rate, Mbit(self.rate.0 / 2.0)),
            false => String::new(),
        };
        let flags = format!("gateway --lan lan --leases /dev/shm/leases {rates}");
        let gateway = {
            // Loading takes a second of CPU, and several at once could outlast the lab's patience.
            static STARTING: Mutex<()> = Mutex::new(());
            let _turn = STARTING.lock();
            start(&self.home.router, &flags)?
        };
        let _background = (self.background.0 > 0.0)
            .then(|| self.stream())
            .transpose()?;
        sleep(CALM);
        // irtt's server answers each packet. In the lab's game, the player answers the server.
        let (server, _) = &self.servers[0];
        let _echo = seed
            .is_multiple_of(2)
            .then(|| irtt::Flow::start(&self.player, server, server.ipv4, ENDLESS))
            .transpose()?;
        let _game = (seed % 2 == 1).then(|| self.start_game()).transpose()?;

        let mut kinds = [Kind::Device, Kind::Wifi, Kind::Isp, Kind::Beyond].repeat(2);
        self.random.shuffle(&mut kinds);
        let mut made = Vec::new();
        for kind in kinds {
            sleep(CALM);
            let start = Instant::now();
            let cause = self.make(kind)?.to_owned();
            let end = Instant::now();
            made.push((kind, Spike { start, end, cause }));
        }
        sleep(CALM);
        Ok((made, reported(&gateway)?))
    }

    fn stream(&self) -> Result<iperf::Transfer> {
        let (server, _) = &self.servers[1];
        let flags = match self.background < self.rate {
            true => format!("-C cubic -l 2800 -b {}M", self.background.0),
            false => "-C cubic".to_owned(),
        };
        let listener = iperf::Server::start(server, server.ipv4)?;
        listener.transfer(&self.television, Direction::Down, ENDLESS.as_secs(), &flags)
    }

    fn start_game(&mut self) -> Result<(Game, Players)> {
        let rules = GameRules {
            tick: Duration::from_millis([16, 33, 50][self.random.usize(..3)]),
            slowest_reaction: Duration::from_millis(8),
            ..GameRules::default()
        };
        let (server, _) = &self.servers[0];
        let address = (server.ipv4, 27960);
        let game = Game::start(server, address, rules)?;
        let seat = Seat {
            host: &self.player,
            server: address.into(),
        };
        Ok((game, Players::start([seat], rules)?))
    }

    /// Makes one spike, and gives its cause when it is over.
    fn make(&mut self, kind: Kind) -> Result<&'static str> {
        let delay = Duration::from_millis(self.random.u64(70..200));
        let length = Duration::from_millis(self.random.u64(500..2500));
        let lengthen = |servers: &[(Node, Path)]| {
            for (server, path) in servers {
                let rtt = path.rtt + delay * 2;
                server.set_path(Path { rtt, ..*path })?;
            }
            sleep(length);
            (servers.iter()).try_for_each(|(server, path)| server.set_path(*path))
        };
        match kind {
            Kind::Device => {
                let suspect = self.random.usize(..SUSPECTS.len());
                let flood = format!("-u -l 1200 -b {}M", self.rate.0 * 1.3);
                let (server, _) = &self.servers[2];
                let server = iperf::Server::start(server, server.ipv4)?;
                let seconds = self.random.u64(1..=3);
                let transfer =
                    server.transfer(&self.suspects[suspect], Direction::Down, seconds, &flood)?;
                // UDP has no count of retransmissions, which makes its report an error.
                transfer.finish().ok();
                Ok(SUSPECTS[suspect])
            }
            // The air carries next to nothing, either way, and the frames wait.
            Kind::Wifi => {
                for (rate, pause) in [("1kbit", delay * 4), ("10mbit", Duration::ZERO)] {
                    for (host, interface) in [(&*self.player, "eth0"), (&self.home.switch, "port2")]
                    {
                        let limiter = format!("tbf rate {rate} burst 280 limit 1mb");
                        host.run(&format!("tc qdisc replace dev {interface} root {limiter}"))?;
                    }
                    sleep(pause);
                }
                Ok("wifi")
            }
            // The link becomes slower than the load on it.
            Kind::Isp if self.background >= Mbit(1.0) && self.random.bool() => {
                self.home.down.set_rate(Mbit(self.background.0 * 0.2))?;
                sleep(length);
                self.home.down.set_rate(self.rate)?;
                Ok("isp")
            }
            Kind::Isp => lengthen(&self.servers).map(|()| "isp"),
            Kind::Beyond => lengthen(&self.servers[..1]).map(|()| "beyond"),
        }
    }
}

/// The spikes of the longest session. The floods are short flows, which may look like games too.
fn reported(gateway: &Daemon) -> Result<Vec<Spike>> {
    let answer = gateway.json("games")?;
    let now = Instant::now();
    let games = answer["games"].as_array().into_iter().flatten();
    let game = games.max_by_key(|it| it["duration_s"].as_f64().map(|seconds| seconds as u64));
    let spikes = game.and_then(|it| it["spikes"].as_array());
    let spikes = spikes.context("no game was listed")?.iter().map(|it| {
        let start = now - Duration::from_secs_f64(it["s_ago"].as_f64()?);
        Some(Spike {
            start,
            end: start + Duration::from_secs_f64(it["duration_ms"].as_f64()? / 1e3),
            cause: it["device"].as_str().or(it["cause"].as_str())?.to_owned(),
        })
    });
    spikes.collect::<Option<_>>().context("cannot read a spike")
}

fn play_all(seeds: &[u64], is_idle: bool) -> Vec<Result<Evening>> {
    thread::scope(|scope| {
        let play = |&seed| scope.spawn(move || Household::draw(seed, is_idle)?.play(seed));
        let threads = Vec::from_iter(seeds.iter().map(play));
        let ended = threads.into_iter().map(|thread| thread.join());
        Vec::from_iter(ended.map(|it| it.unwrap_or_else(|cause| std::panic::resume_unwind(cause))))
    })
}

/// Tells whether the targets are met.
pub(crate) fn run(options: &Options) -> Result<bool> {
    let mut counts = BTreeMap::<(Kind, Outcome), u32>::new();
    let mut false_alarms = 0;
    let seeds = Vec::from_iter(options.seed..options.seed + options.homes);
    for (&seed, evening) in seeds.iter().zip(
        seeds
            .chunks(AT_ONCE)
            .flat_map(|it| play_all(it, options.idle)),
    ) {
        let (made, reported) = evening?;
        for (kind, spike) in &made {
            let outcome = spike.outcome(&reported);
            *counts.entry((*kind, outcome)).or_default() += 1;
            let near = reported.iter().filter(|it| it.overlaps(spike));
            let said = Vec::from_iter(near.map(|it| it.cause.as_str())).join(", ");
            println!("seed {seed}: {} -> {said} ({outcome:?})", spike.cause);
        }
        for spike in reported
            .iter()
            .filter(|it| !made.iter().any(|(_, made)| made.overlaps(it)))
        {
            println!(
                "seed {seed}: nothing -> {} for {:?}",
                spike.cause,
                spike.end - spike.start
            );
            false_alarms += 1;
        }
    }
    let mut table = TabWriter::new(io::stdout());
    writeln!(table, "\nCAUSE\tRIGHT\tWRONG\tUNKNOWN\tMISSED")?;
    for kind in [Kind::Device, Kind::Wifi, Kind::Isp, Kind::Beyond] {
        let outcomes = [
            Outcome::Right,
            Outcome::Wrong,
            Outcome::Unknown,
            Outcome::Missed,
        ];
        let cells = outcomes.map(|it| counts.get(&(kind, it)).unwrap_or(&0).to_string());
        writeln!(table, "{kind:?}\t{}", cells.join("\t"))?;
    }
    table.flush()?;
    let [right, wrong] = [Outcome::Right, Outcome::Wrong].map(|outcome| {
        let matching = counts.iter().filter(|it| it.0.1 == outcome).map(|it| it.1);
        f64::from(matching.sum::<u32>()) / f64::from(counts.values().sum::<u32>())
    });
    println!("{false_alarms} were reported that had not been made");
    Ok(options.idle
        || LEAST_RIGHT.judge("part with the right cause", right)
            & MOST_WRONG.judge("part with a wrong cause", wrong))
}
