//! Five real relays, twice over: local lag beside FILA, and one vector in three beside a budget.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};

use super::comparison::{Comparison, Row, Stage, millis};
use super::plot::{Line, Plot};
use crate::mesh::{Load, LoadScore, Mesh, Plan, Seat, Tanks, TanksScore};

const LAG_STORY: &str = "Four relays each send an event every 30 ms to a fifth, over 20 to 45 ms. \
    Its three players are up to 70 ms further on, and get 4% more events than they can work off. \
    An event is fair if all three have it 150 ms after it was made, and can show it together. With \
    plain local lag their queues grow without end. FILA drops a few moves that newer ones have \
    made obsolete, and never a shot. All clocks are seconds apart.";

const VECTORS_STORY: &str = "Three players watch 24 tanks from 200, 500 and 800 ms away, by dead \
    reckoning. The error is how far what a player sees is from what the sender means, summed over \
    time. In the base case everyone gets every third vector. The deterministic budget sends as \
    many, but more of them to those whose error is larger.";

const THRESHOLD: Duration = Duration::from_millis(150);
const MARGIN: Duration = Duration::from_millis(35);

/// About how long relays take to meet, and the clients of each experiment to subscribe.
const LAG_SET_UP: Duration = Duration::from_secs(5);
const VECTORS_SET_UP: Duration = Duration::from_secs(10);

/// Runs two meshes side by side, so that a stall of the machine falls on both.
fn both(stage: &Stage, plans: [Plan; 2], flags: [&str; 2]) -> Result<[Vec<Seat>; 2]> {
    let binary = stage.binary;
    let [first, second] = plans;
    thread::scope(|scope| {
        let other = scope.spawn(|| Mesh::play(binary, second, flags[1]));
        let first = Mesh::play(binary, first, flags[0]);
        let second = other
            .join()
            .unwrap_or_else(|cause| std::panic::resume_unwind(cause));
        Ok([first?, second?])
    })
}

pub(super) fn compare_lag(stage: &Stage) -> Result<Comparison> {
    let load = Load::fila(THRESHOLD, MARGIN, stage.measured);
    let plans = [load.plan(), load.plan()];
    (stage.announce)("mesh, local lag", LAG_SET_UP + plans[0].length);
    let flags = ["--local-lag --drop off", "--local-lag"];
    let scores = both(stage, plans, flags)?.map(|seats| load.score(&seats));
    let runs = ["local lag", "FILA"];
    let line = |(name, score): (&str, &LoadScore)| Line {
        name: name.into(),
        points: (score.ages.iter())
            .map(|(at, age)| (at.as_secs_f64(), millis(*age)))
            .collect(),
    };
    let threshold = Line {
        name: "threshold".into(),
        points: [0.0, stage.measured.as_secs_f64()]
            .map(|at| (at, millis(THRESHOLD)))
            .into(),
    };
    let figures = |score: &LoadScore| {
        json!({
            "events": score.events,
            "fair_pct": score.fair_pct,
            "shown_apart_p99_ms": millis(score.shown_apart),
            "dropped_pct": score.dropped_pct,
            "correlated_lost": score.correlated_lost,
        })
    };
    Ok(Comparison {
        title: "Players who can hardly keep up",
        story: LAG_STORY,
        runs,
        rows: vec![
            Row::new("events that all have in time", &scores, |it| {
                format!("{:.1}%", it.fair_pct)
            }),
            Row::new("99% of those are shown within", &scores, |it| {
                format!("{:.1} ms", millis(it.shown_apart))
            }),
            Row::new("events dropped", &scores, |it| {
                format!("{:.1}%", it.dropped_pct)
            }),
            Row::new("correlated events lost", &scores, |it| {
                it.correlated_lost.to_string()
            }),
        ],
        plots: vec![Plot {
            title: "Each event's age when the last player has it",
            unit: "ms",
            lines: runs
                .into_iter()
                .zip(&scores)
                .map(line)
                .chain([threshold])
                .collect(),
        }],
        json: json!({ "local_lag": figures(&scores[0]), "fila": figures(&scores[1]) }),
    })
}

pub(super) fn compare_vectors(stage: &Stage) -> Result<Comparison> {
    // A budget needs a few dozen vectors of each tank to find its level.
    let tanks = Tanks::paper(stage.measured * 2);
    let plans = [tanks.plan(), tanks.plan()];
    (stage.announce)("mesh, dead reckoning", VECTORS_SET_UP + plans[0].length);
    let flags = ["--vectors broadcast", "--vectors deterministic"];
    let scores = both(stage, plans, flags)?.map(|seats| tanks.score(&seats));
    let figures = |score: &TanksScore| -> Value {
        json!({
            "error_mean": score.error_mean,
            "error_stddev": score.error_stddev,
            "errors": score.errors,
            "vectors": score.vectors,
        })
    };
    Ok(Comparison {
        title: "Dead reckoning, near and far",
        story: VECTORS_STORY,
        runs: ["1 vector in 3", "budget"],
        rows: vec![
            Row::new("mean error", &scores, |it| format!("{:.1}", it.error_mean)),
            Row::new("its spread among players", &scores, |it| {
                format!("{:.1}", it.error_stddev)
            }),
            Row::new("vectors sent", &scores, |it| it.vectors.to_string()),
        ],
        plots: vec![
            errors("Each player's error, with every third vector", &scores[0]),
            errors("Each player's error, with the budget", &scores[1]),
        ],
        json: json!({ "broadcast": figures(&scores[0]), "budget": figures(&scores[1]) }),
    })
}

fn errors(title: &'static str, score: &TanksScore) -> Plot {
    let line = |(delay, history): (u32, &Vec<(Duration, f64)>)| Line {
        name: format!("player at {delay} ms"),
        points: history
            .iter()
            .map(|(at, error)| (at.as_secs_f64(), *error))
            .collect(),
    };
    Plot {
        title,
        unit: "units × seconds",
        lines: [200, 500, 800]
            .into_iter()
            .zip(&score.history)
            .map(line)
            .collect(),
    }
}
