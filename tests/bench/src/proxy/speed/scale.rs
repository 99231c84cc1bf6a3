//! Many small matches in one pair of proxies.

use std::time::Duration;
use std::{fmt, fs};

use anyhow::Result;

use super::bed::Bed;
use crate::proxy::Options;
use crate::proxy::chain::Chain;
use crate::proxy::chain::Contender::Xdp;
use crate::proxy::memory::{kilobytes, resident_kilobytes};
use crate::runs::Runs;
use crate::target::Bound::AtMost;

const PER_MATCH: u16 = 10;

#[derive(Clone, Copy, PartialEq)]
struct Size {
    players: u16,
    tick_hz: u8,
    workers: u8,
}

const fn size(players: u16, tick_hz: u8, workers: u8) -> Size {
    Size {
        players,
        tick_hz,
        workers,
    }
}

/// Two cores carry 10,000 players only at a slow tick, with the players and the games on them too.
const FEW: Size = size(1000, 2, 1);
const MANY: Size = size(10_000, 2, 1);
const AT_A_USUAL_TICK: [Size; 4] = [
    size(1000, 20, 1),
    size(1000, 20, 2),
    size(2000, 20, 1),
    size(2000, 20, 2),
];

impl fmt::Display for Size {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            players,
            tick_hz,
            workers,
        } = self;
        write!(formatter, "{players} at {tick_hz} Hz, workers {workers}")
    }
}

struct Figures {
    /// Resident in the server proxy and the player proxy, and in the kernel's caches for both.
    bytes: [f64; 3],
    cpu_us: f64,
    lost: usize,
    p50_ms: f64,
    p99_ms: f64,
}

fn trial(
    Size {
        players,
        tick_hz,
        workers,
    }: Size,
    options: &Options,
) -> Result<Figures> {
    let bed = Bed::new(options)?;
    let mut layout = bed.layout(Xdp, players / PER_MATCH);
    layout.workers = workers;
    let mut load = bed.load(Xdp, &layout, players.into())?;
    let slab = || kilobytes(&fs::read_to_string("/proc/meminfo")?, "Slab:");
    let (before, chain) = (slab()?, Chain::start(Xdp, layout)?);
    // A busy player proxy sends its watermarks less often.
    load.hold = Duration::from_millis(200);
    load.join()?;
    let tally = load.play(tick_hz.into(), options.duration(Duration::from_secs(3)))?;
    let [server, edge] = [0, 1].map(|index| resident_kilobytes(&chain.daemons[index]));
    let bytes = [server?, edge?, slab()? - before].map(|kilobytes| 1024.0 * kilobytes);
    options.inspect(&chain)?;
    Ok(Figures {
        bytes,
        cpu_us: tally.cpu_us(),
        lost: tally.lost(),
        p50_ms: tally.delays_us().percentile(50.0) / 1e3,
        p99_ms: tally.delays_us().percentile(99.0) / 1e3,
    })
}

pub(super) fn run(options: &Options) -> Result<bool> {
    let sizes = [FEW, MANY].into_iter().chain(AT_A_USUAL_TICK);
    let runs = Runs::measure(sizes, options.repeats, |size| trial(size, options))?;
    runs.print(&[
        ("CPU µs/datagram", |it| it.cpu_us, 1),
        ("lost", |it| it.lost as f64, 0),
        ("delay p50 ms", |it| it.p50_ms, 2),
        ("delay p99 ms", |it| it.p99_ms, 1),
        ("server proxy MB", |it| it.bytes[0] / 1e6, 1),
        ("player proxy MB", |it| it.bytes[1] / 1e6, 1),
        ("kernel MB", |it| it.bytes[2] / 1e6, 1),
    ])?;
    let [few, many] = [FEW, MANY];
    // The difference leaves out what a daemon needs anyway, and takes in a share of each match.
    let [server, edge, kernel] = [0, 1, 2].map(|place| {
        let bytes = |size| runs.spread(size, |it| it.bytes[place]).median;
        (bytes(many) - bytes(few)) / f64::from(many.players - few.players)
    });
    println!("  the kernel's bytes for each player, mostly the seat's socket: {kernel:.0}");
    Ok(
        AtMost(2000.0).judge("server proxy, bytes for each player", server)
            & AtMost(2000.0).judge("player proxy, bytes for each player", edge)
            & AtMost(1.0).judge(
                "CPU at 10,000 against 1,000",
                runs.ratio(many, few, |it| it.cpu_us),
            )
            & AtMost(0.0).judge(
                "lost at 10,000",
                runs.spread(many, |it| it.lost as f64).median,
            ),
    )
}
