//! A day of a daemon's load and delay, in 65 kB of memory, and `fairlag history`, which prints it.
//!
//! Times count from the daemon's start, because a router sets its clock only after it has booted.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::control::Query;
use crate::inspect::InspectArgs;
use crate::output::{self, Table, or_dash};
use crate::trends::{Trends, Unit};

/// The time between two samples, which is also the finest step.
pub(crate) const PERIOD: Duration = Duration::from_secs(1);

/// Ten minutes by the second, and a day by the minute.
const RECENT_STEPS: usize = 600;
const DAY_STEP: Duration = Duration::from_secs(60);
const DAY_STEPS: usize = 1440;

/// The table has at most so many rows: one for each hour of a whole day.
const TABLE_ROWS: usize = 24;

/// The samples of one trend in one step.
#[derive(Clone, Copy, Default)]
struct Summary {
    value: f32,
    samples: u16,
}

impl Summary {
    /// Keeps the worst delay, since a mean would hide a spike, and the mean of anything else.
    fn add(&mut self, sample: f32, unit: Unit) {
        self.samples = self.samples.saturating_add(1);
        self.value = match unit {
            Unit::Millis => self.value.max(sample),
            _ => self.value + (sample - self.value) / f32::from(self.samples),
        };
    }

    fn value(self) -> Option<f32> {
        (self.samples > 0).then(|| (self.value * 100.0).round() / 100.0)
    }
}

/// The latest steps of one length.
pub(crate) struct Ring {
    trends: &'static Trends,
    step: Duration,
    length: usize,
    /// The last of these is step number `ended`.
    steps: VecDeque<[Summary; 4]>,
    ended: u128,
}

impl Ring {
    fn new(trends: &'static Trends, step: Duration, length: usize) -> Self {
        Self {
            trends,
            step,
            length,
            steps: VecDeque::from(vec![Default::default(); length]),
            ended: 0,
        }
    }

    fn record(&mut self, uptime: Duration, samples: [Option<f64>; 4]) {
        let number = uptime.as_nanos() / self.step.as_nanos();
        for _ in 0..number.saturating_sub(self.ended).min(self.length as u128) {
            self.steps.pop_front();
            self.steps.push_back(Default::default());
        }
        self.ended = number;
        let summaries = self.steps.back_mut().into_iter().flatten();
        for ((summary, trend), sample) in summaries.zip(self.trends).zip(samples) {
            if let Some(sample) = sample {
                summary.add(sample as f32, trend.unit);
            }
        }
    }

    pub(crate) fn span(&self) -> Span {
        let trends = self.trends.iter().enumerate().map(|(index, trend)| Series {
            title: trend.title.into(),
            unit: trend.unit,
            values: self.steps.iter().map(|it| it[index].value()).collect(),
        });
        Span {
            step_s: self.step.as_secs(),
            trends: trends.collect(),
        }
    }
}

pub(crate) struct History {
    role: &'static str,
    pub(crate) recent: Ring,
    pub(crate) day: Ring,
}

impl History {
    pub(crate) fn new(role: &'static str, trends: &'static Trends) -> Self {
        Self {
            role,
            recent: Ring::new(trends, PERIOD, RECENT_STEPS),
            day: Ring::new(trends, DAY_STEP, DAY_STEPS),
        }
    }

    pub(crate) fn record(&mut self, uptime: Duration, samples: [Option<f64>; 4]) {
        self.recent.record(uptime, samples);
        self.day.record(uptime, samples);
    }

    pub(crate) fn document(&self) -> Document {
        Document {
            role: self.role.into(),
            recent: self.recent.span(),
            day: self.day.span(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Document {
    role: String,
    recent: Span,
    day: Span,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Span {
    step_s: u64,
    trends: Vec<Series>,
}

#[derive(Serialize, Deserialize)]
struct Series {
    title: String,
    unit: Unit,
    /// One for each step. The last is the step that is under way.
    values: Vec<Option<f32>>,
}

/// `fairlag history`.
pub(crate) fn run(args: &InspectArgs) -> anyhow::Result<()> {
    let documents: Vec<Document> = args.rows(Query::History, "gateway or a daemon with --web")?;
    if args.json {
        return Ok(output::json(&json!({ "daemons": documents }))?);
    }
    for (index, document) in documents.iter().enumerate() {
        if index > 0 {
            output::line("")?;
        }
        let role = &document.role;
        output::line(&format!("{role}: the mean load, and the worst delay"))?;
        table(&document.day).print()?;
    }
    Ok(())
}

/// The time since the first sample, newest first, in rows of whole steps.
fn table(span: &Span) -> Table {
    let known = |series: &Series| series.values.iter().skip_while(|it| it.is_none()).count();
    let steps = span.trends.iter().map(known).max().unwrap_or(0);
    let per_row = steps.div_ceil(TABLE_ROWS).max(1);
    let mut table = Table::default();
    let titles = span.trends.iter().map(|it| it.title.to_uppercase());
    table.row_of(["AGO".to_owned()].into_iter().chain(titles));
    for row in 0..steps.div_ceil(per_row) {
        let cell = |series: &Series| {
            let mut summary = Summary::default();
            let values = series.values.iter().rev().skip(row * per_row).take(per_row);
            (values.flatten()).for_each(|value| summary.add(*value, series.unit));
            or_dash(summary.value().map(|it| series.unit.long(it.into())))
        };
        let ago = Duration::from_secs(span.step_s * (row * per_row) as u64);
        let ago = humantime::format_duration(ago).to_string();
        table.row_of([ago].into_iter().chain(span.trends.iter().map(cell)));
    }
    table
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trends::GATEWAY;

    #[test]
    fn a_day_is_kept_with_its_mean_load_its_worst_delay_and_its_gaps() {
        let mut history = History::new("gateway", &GATEWAY);
        let two_days = 2 * 86_400;
        for second in (0..two_days).filter(|it| !(two_days - 180..two_days - 120).contains(it)) {
            let delay = if second == 86_400 { 80.0 } else { 1.0 };
            let load = (second % 2 * 1000) as f64;
            let samples = [Some(load), None, Some(delay), None];
            history.record(Duration::from_secs(second), samples);
        }
        let Document { recent, day, .. } = history.document();
        let [load, silent, delay, _] = [0, 1, 2, 3].map(|index| &day.trends[index].values);
        assert_eq!(load.len(), DAY_STEPS);
        assert_eq!(load[DAY_STEPS - 3..], [None, Some(500.0), Some(500.0)]);
        assert_eq!(delay[..2], [Some(80.0), Some(1.0)]);
        assert!(silent.iter().all(Option::is_none));
        let seconds = &recent.trends[0].values;
        assert_eq!(seconds[RECENT_STEPS - 2..], [Some(0.0), Some(1000.0)]);
    }
}
