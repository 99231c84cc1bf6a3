//! fairlag against CAKE and fq_codel, with CAKE over a range of rates: its curve of delay
//! against goodput, and the verdict at its best.

use super::contender::Contender::{self, Cake, Fairlag, FqCodel, Together};
use super::figures::{Figure, Results};
use super::scenario::{Load, Scenario, Variant};
use crate::target::Bound::{AtLeast, AtMost};

/// Any shaper's delay falls with its rate. Nobody gives up more of the link than this for it.
const LEAST_GOODPUT: f64 = 85.0;
/// Where CAKE hardly reaches that, its best setting is within this many points of its most.
const GOODPUT_RANGE: f64 = 5.0;

/// Each contender at its percentages of the link's rate.
pub(super) fn sweep(scenario: &Scenario) -> Vec<Variant> {
    let settings: &[(Contender, &[f64])] = match scenario.load {
        Load::Uploads => &[
            (Cake, &[95.0, 99.0]),
            (Fairlag, &[100.0]),
            (Together, &[99.0]),
        ],
        _ => &[
            (Cake, &[85.0, 90.0, 95.0, 99.0]),
            (FqCodel, &[90.0]),
            (Fairlag, &[100.0]),
        ],
    };
    let variant = |contender: Contender, percent| Variant {
        label: format!("{} at {percent}%", contender.name()),
        contender,
        scenario: Scenario {
            percent: Some(percent),
            ..scenario.clone()
        },
    };
    let settings = settings.iter();
    settings
        .flat_map(|&(contender, percents)| percents.iter().map(move |&it| variant(contender, it)))
        .collect()
}

/// Holds fairlag against CAKE's best setting, and says whether it met every target.
pub(super) fn judge(scenario: &Scenario, results: &Results) -> bool {
    let goodput = |row| results.median(row, Figure::OfCapacity);
    let delay = |row| results.median(row, Figure::P99);
    // The least delay at this goodput or more, or else the most goodput.
    let best = |contender, least: f64| {
        let enough = results
            .rows_of(contender)
            .filter(|&row| goodput(row) >= least);
        let best = enough.min_by(|&a, &b| delay(a).total_cmp(&delay(b)));
        best.or_else(|| {
            (results.rows_of(contender)).max_by(|&a, &b| goodput(a).total_cmp(&goodput(b)))
        })
    };
    let most = results.rows_of(Cake).map(goodput).fold(0.0, f64::max);
    let least = LEAST_GOODPUT.min(most - GOODPUT_RANGE);
    let Some((peer, ours)) =
        best(Cake, least).and_then(|peer| Some((peer, best(Fairlag, goodput(peer))?)))
    else {
        return true;
    };
    println!("  {ours} against {peer}:");
    let start = results.median(peer, Figure::StartUp);
    let targets = match scenario.load {
        Load::Uploads => vec![(Figure::P99, AtMost(delay(peer) + 2.0))],
        _ => vec![
            (Figure::OfCapacity, AtLeast(goodput(peer))),
            (Figure::P99, AtMost((delay(peer) / 2.0).max(1.0))),
            (Figure::StartUp, AtMost(start / 3.0)),
            (Figure::Retransmits, AtMost(0.0)),
        ],
    };
    for figure in [Figure::P99, Figure::StartUp, Figure::OfCapacity] {
        let ratio = results.median(ours, figure) / results.median(peer, figure);
        println!("        {}: {ratio:.2} times", figure.column().0);
    }
    results.judge(ours, &targets)
}
