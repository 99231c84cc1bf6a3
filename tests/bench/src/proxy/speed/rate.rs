//! The highest rate with no loss, found by raising the tick rate of a match of 200.

use std::time::Duration;

use anyhow::Result;

use super::bed::Bed;
use super::load::Load;
use super::{PEERS, PROXIES};
use crate::proxy::Options;
use crate::proxy::chain::Contender::Xdp;
use crate::runs::Runs;
use crate::target::Bound::AtLeast;

const PLAYERS: u32 = 200;

/// Ticks a second: 4,000 to 4 million datagrams.
const SLOWEST: f64 = 10.0;
const FASTEST: f64 = 10_000.0;

/// They narrow a factor of four to 4%.
const BISECTIONS: usize = 5;

#[derive(Default)]
struct Figures {
    per_second: f64,
    cpu_us: f64,
}

/// A stall of the machine can cost any contender a datagram, so each rate gets two tries.
fn carries(load: &mut Load, ticks: f64, duration: Duration) -> Result<Option<Figures>> {
    for _ in 0..2 {
        let tally = load.play(ticks, duration)?;
        if tally.lost() == 0 {
            let (per_second, cpu_us) = (tally.per_second(), tally.cpu_us());
            return Ok(Some(Figures { per_second, cpu_us }));
        }
    }
    Ok(None)
}

/// Brief trials find a rate that is too high, and full ones the answer below it.
fn search(load: &mut Load, duration: Duration) -> Result<Figures> {
    let mut high = 4.0 * SLOWEST;
    while high < FASTEST && carries(load, high, duration / 8)?.is_some() {
        high *= 2.0;
    }
    let mut best = Figures::default();
    while best.per_second == 0.0 && high > SLOWEST {
        let mut low = high / 4.0;
        for _ in 0..BISECTIONS {
            let ticks = (low * high).sqrt();
            match carries(load, ticks, duration)? {
                Some(figures) if figures.per_second > best.per_second => {
                    (low, best) = (ticks, figures)
                }
                _ => high = ticks,
            }
        }
    }
    Ok(best)
}

pub(super) fn run(options: &Options) -> Result<bool> {
    let runs = Runs::measure(options.chosen(&PROXIES), options.repeats, |contender| {
        let bed = Bed::new(options)?;
        let (chain, mut load) = bed.play(contender, PLAYERS)?;
        let figures = search(&mut load, options.duration(Duration::from_secs(1)))?;
        options.inspect(&chain)?;
        Ok(figures)
    })?;
    runs.print(&[
        ("datagrams a second", |it| it.per_second, 0),
        ("CPU µs/datagram there", |it| it.cpu_us, 2),
    ])?;
    let against_best = |contender| {
        let ratios = PEERS.map(|peer| runs.ratio(contender, peer, |it| it.per_second));
        ratios.into_iter().fold(f64::NAN, f64::min)
    };
    for contender in runs.contenders() {
        println!(
            "  {contender}: {:.2} times the best peer's",
            against_best(contender)
        );
    }
    Ok(AtLeast(3.0).judge("xdp, rate against the best peer's", against_best(Xdp)))
}
