//! The figures of a run, and whether they meet a home's targets.

use super::household::{DelayTarget, Household};
use super::trial::Contender;
use crate::runs::{Column, Runs};
use crate::target::Bound::{AtLeast, AtMost};

/// With no rates given, the delay may be this many ms higher.
const UNTOLD_ALLOWANCE: f64 = 5.0;
/// A chunk of video may take this percentage of its time under CAKE.
const CHUNK_TIME: f64 = 115.0;
/// Each of two lines must carry this percentage of its rate.
const LINE_USE: f64 = 80.0;

/// Times are in ms, and rates in Mbit/s of payload. What does not apply is NaN.
#[derive(Default)]
pub(super) struct Figures {
    pub(super) p50: f64,
    pub(super) p99: f64,
    pub(super) game_lost: f64,
    pub(super) down: f64,
    pub(super) up: f64,
    pub(super) call_lost: f64,
    /// The mean time of a chunk of video.
    pub(super) chunk: f64,
    /// The percentage of its rate that the emptier of two lines carried.
    pub(super) emptier_line: f64,
}

pub(super) const COLUMNS: [Column<Figures>; 8] = [
    ("p50 ms", |it| it.p50, 1),
    ("p99 ms", |it| it.p99, 1),
    ("game lost", |it| it.game_lost, 0),
    ("down Mbit/s", |it| it.down, 2),
    ("up Mbit/s", |it| it.up, 2),
    ("call lost", |it| it.call_lost, 0),
    ("chunk ms", |it| it.chunk, 0),
    ("emptier line %", |it| it.emptier_line, 0),
];

/// Prints a verdict on each target, and says whether all were met. Without CAKE there are none.
pub(super) fn judge(home: &Household, runs: &Runs<Contender, Figures>) -> bool {
    if runs.contenders().all(|it| it != Contender::Cake) {
        return true;
    }
    let cake = |figure: fn(&Figures) -> f64| runs.spread(Contender::Cake, figure).median;
    let mut all_met = true;
    for contender in runs.contenders().filter(|it| *it != Contender::Cake) {
        let ours = |figure: fn(&Figures) -> f64| runs.spread(contender, figure).median;
        let of_cake = |figure| 100.0 * ours(figure) / cake(figure);
        let mut delay = match home.delay {
            DelayTarget::CakePlus(ms) => cake(|it| it.p99) + ms,
            DelayTarget::AtMost(ms) => ms,
            DelayTarget::HalfOfCakeOr(ms) => ms.max(cake(|it| it.p99) / 2.0),
        };
        if contender == Contender::Untold && home.second_line.is_none() {
            delay += UNTOLD_ALLOWANCE;
        }
        let mut targets = vec![
            ("p99 ms", ours(|it| it.p99), AtMost(delay)),
            ("game lost", ours(|it| it.game_lost), AtMost(0.0)),
            ("call lost", ours(|it| it.call_lost), AtMost(0.0)),
        ];
        targets.push(if home.second_line.is_some() {
            (
                "emptier line %",
                ours(|it| it.emptier_line),
                AtLeast(LINE_USE),
            )
        } else if cake(|it| it.chunk).is_nan() {
            (
                "% of CAKE's goodput",
                of_cake(|it| it.down + it.up),
                AtLeast(home.goodput),
            )
        } else {
            (
                "% of CAKE's chunk time",
                of_cake(|it| it.chunk),
                AtMost(CHUNK_TIME),
            )
        });
        for (name, value, bound) in targets {
            all_met &= bound.judge(&format!("{contender}: {name}"), value);
        }
    }
    all_met
}
