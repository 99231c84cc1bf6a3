//! The demonstrations of `fairlag lab`. Each runs twice on the same network plan, without fairlag
//! and then with its real daemons, and sets the two runs side by side.

mod contest;
mod download;
mod household;
mod plot;
mod report;
mod stream;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde_json::Value;

pub use report::html;

/// One of the demonstrations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demo {
    /// A household on one slow link, for the gateway.
    Home,
    /// Four players at different distances, for the proxies.
    Match,
}

/// How to run a demonstration.
pub struct Stage<'a> {
    /// The `fairlag` binary.
    pub binary: &'a Path,
    /// How long each of the two runs is measured.
    pub measured: Duration,
    /// Told as each run starts what it is, and about how long it will take.
    pub announce: &'a dyn Fn(&str, Duration),
}

/// What a demonstration showed.
pub struct Comparison {
    /// Its heading.
    pub title: &'static str,
    /// The figures, for people.
    pub rows: Vec<Row>,
    /// The figures, for programs: an object with `without` and `with`.
    pub json: Value,
    story: &'static str,
    plots: Vec<plot::Plot>,
}

/// One figure of a [`Comparison`].
pub struct Row {
    /// What it is.
    pub label: String,
    /// Its value and unit in each run, in the order of [`RUNS`].
    pub values: [String; 2],
}

/// The names of the two runs.
pub const RUNS: [&str; 2] = ["without fairlag", "with fairlag"];

impl Demo {
    /// Runs it. This needs root, `ip`, `tc` and `nft`.
    pub fn run(self, stage: &Stage) -> Result<Comparison> {
        match self {
            Self::Home => household::compare(stage),
            Self::Match => contest::compare(stage),
        }
    }
}

impl Row {
    fn new<T>(label: impl Into<String>, runs: &[T; 2], value: impl Fn(&T) -> String) -> Self {
        Self {
            label: label.into(),
            values: runs.each_ref().map(value),
        }
    }
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}
