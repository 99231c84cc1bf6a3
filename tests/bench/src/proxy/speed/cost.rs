//! What a chain adds to direct play: CPU for a crowd, and delay for one player.

use std::time::Duration;

use anyhow::Result;
use fairlag_test_support::Samples;

use super::bed::Bed;
use super::{PEERS, PROXIES};
use crate::proxy::Options;
use crate::proxy::chain::Contender::{self, Direct, Nginx, QuilkinXdp, Xdp, XdpBusy};
use crate::runs::Runs;
use crate::target::Bound::AtMost;

struct Figures {
    cpu_us: f64,
    lost: usize,
    delays_us: Samples,
}

fn measure(
    options: &Options,
    contenders: &[Contender],
    players: u32,
    duration: Duration,
) -> Result<Runs<Contender, Figures>> {
    let contenders = std::iter::once(Direct).chain(options.chosen(contenders));
    Runs::measure(contenders, options.repeats, |contender| {
        let bed = Bed::new(options)?;
        let (chain, mut load) = bed.play(contender, players)?;
        let tally = load.play(60.0, options.duration(duration))?;
        options.inspect(&chain)?;
        Ok(Figures {
            cpu_us: tally.cpu_us(),
            lost: tally.lost(),
            delays_us: tally.delays_us(),
        })
    })
}

pub(super) fn crowd(options: &Options) -> Result<bool> {
    let runs = measure(options, &PROXIES, 200, Duration::from_secs(3))?;
    runs.print(&[
        ("CPU µs/datagram", |it| it.cpu_us, 1),
        ("lost", |it| it.lost as f64, 0),
        ("delay p50 µs", |it| it.delays_us.percentile(50.0), 0),
        ("p99 µs", |it| it.delays_us.percentile(99.0), 0),
    ])?;
    let cpu = |contender| runs.spread(contender, |it| it.cpu_us).median;
    let added = |contender| cpu(contender) - cpu(Direct);
    let best = PEERS.map(added).into_iter().fold(f64::NAN, f64::min);
    for contender in runs.contenders().skip(1) {
        let added = added(contender);
        println!(
            "  {contender} adds {added:.1} µs, {:.2} times the best peer's",
            added / best
        );
    }
    let delay = |part| runs.ratio(Xdp, QuilkinXdp, |it| it.delays_us.percentile(part));
    Ok(
        AtMost(0.2).judge("xdp, added CPU against the best peer's", added(Xdp) / best)
            & AtMost(1.0).judge("xdp, median delay against Quilkin's", delay(50.0))
            & AtMost(1.0).judge("xdp, p99 delay against Quilkin's", delay(99.0))
            & AtMost(0.0).judge("xdp, lost", runs.spread(Xdp, |it| it.lost as f64).most),
    )
}

pub(super) fn lone(options: &Options) -> Result<bool> {
    let contenders = [&PROXIES[..], &[XdpBusy]].concat();
    let runs = measure(options, &contenders, 1, Duration::from_secs(5))?;
    let p99 = |it: &Figures| it.delays_us.percentile(99.0);
    runs.print(&[
        ("one way, p50 µs", |it| it.delays_us.percentile(50.0), 0),
        ("p90 µs", |it| it.delays_us.percentile(90.0), 0),
        ("p99 µs", p99, 0),
        ("lost", |it| it.lost as f64, 0),
    ])?;
    let added = |contender| runs.spread(contender, p99).median - runs.spread(Direct, p99).median;
    Ok(AtMost(1.0).judge("xdp, added p99 against nginx's", added(Xdp) / added(Nginx)))
}
