//! Many small matches in one pair of proxies, each with one worker.

use std::fs;
use std::time::Duration;

use anyhow::Result;

use super::bed::Bed;
use crate::proxy::Options;
use crate::proxy::chain::Chain;
use crate::proxy::chain::Contender::Xdp;
use crate::proxy::memory::{kilobytes, resident_kilobytes};
use crate::runs::Runs;
use crate::target::Bound::AtMost;

const PLAYERS: [u16; 2] = [1000, 10_000];
const PER_MATCH: u16 = 10;

/// The same at both sizes, so the tick rate is 20 Hz and 2 Hz. It is what two cores carry, with the
/// watermarks, the players and the games on them too.
const DATAGRAMS_PER_SECOND: f64 = 40_000.0;

struct Figures {
    /// Resident in the server proxy and the player proxy, and in the kernel's caches for both.
    bytes: [f64; 3],
    cpu_us: f64,
    lost: usize,
    p99_ms: f64,
}

fn trial(players: u16, options: &Options) -> Result<Figures> {
    let bed = Bed::new(options)?;
    let layout = bed.layout(Xdp, players / PER_MATCH);
    let mut load = bed.load(Xdp, &layout, players.into())?;
    let slab = || kilobytes(&fs::read_to_string("/proc/meminfo")?, "Slab:");
    let (before, chain) = (slab()?, Chain::start(Xdp, layout)?);
    // With so many matches, watermarks are up to 40 ms apart.
    load.hold = Duration::from_millis(200);
    load.join()?;
    let ticks = DATAGRAMS_PER_SECOND / 2.0 / f64::from(players);
    let tally = load.play(ticks, options.duration(Duration::from_secs(3)))?;
    let [server, edge] = [0, 1].map(|index| resident_kilobytes(&chain.daemons[index]));
    let bytes = [server?, edge?, slab()? - before].map(|kilobytes| 1024.0 * kilobytes);
    options.inspect(&chain)?;
    Ok(Figures {
        bytes,
        cpu_us: tally.cpu_us(),
        lost: tally.lost(),
        p99_ms: tally.delays_us().percentile(99.0) / 1e3,
    })
}

pub(super) fn run(options: &Options) -> Result<bool> {
    let runs = Runs::measure(PLAYERS, options.repeats, |players| trial(players, options))?;
    runs.print(&[
        ("CPU µs/datagram", |it| it.cpu_us, 1),
        ("lost", |it| it.lost as f64, 0),
        ("delay p99 ms", |it| it.p99_ms, 1),
        ("server proxy MB", |it| it.bytes[0] / 1e6, 1),
        ("player proxy MB", |it| it.bytes[1] / 1e6, 1),
        ("kernel MB", |it| it.bytes[2] / 1e6, 1),
    ])?;
    let [few, many] = PLAYERS;
    // The difference leaves out what a daemon needs anyway, and takes in a share of each match.
    let [server, edge, kernel] = [0, 1, 2].map(|place| {
        let bytes = |players| runs.spread(players, |it| it.bytes[place]).median;
        (bytes(many) - bytes(few)) / f64::from(many - few)
    });
    println!("  the kernel's bytes for each player, mostly the seat's socket: {kernel:.0}");
    Ok(
        AtMost(2000.0).judge("server proxy, bytes for each player", server)
            & AtMost(2000.0).judge("player proxy, bytes for each player", edge)
            & AtMost(1.5).judge(
                "CPU at 10,000 against 1,000",
                runs.ratio(many, few, |it| it.cpu_us),
            )
            & AtMost(0.0).judge(
                "lost at 10,000",
                runs.spread(many, |it| it.lost as f64).median,
            ),
    )
}
