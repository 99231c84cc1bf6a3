//! The figures that sum a run up.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use fairlag_test_support::iperf::Direction;
use fairlag_test_support::{Mbit, Samples};

use super::contender::Contender;
use super::scenario::{DIP, Link, Scenario, Variant};
use super::trial::{STEPS_PER_SECOND, Trace};
use crate::runs::{Column, Runs};
use crate::target::Bound;

/// The payload's part of a full frame with IPv4 and TCP time stamps.
const PAYLOAD_SHARE: f64 = 1448.0 / 1514.0;
/// A link has recovered from a fall once the delay stays under this many ms,
const RECOVERED_DELAY: f64 = 15.0;
/// and from a rise once a whole second carries this much of the new rate.
const RECOVERED_SHARE: f64 = 0.85;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Figure {
    Mean,
    Deviation,
    Worst,
    P50,
    P95,
    P99,
    /// The worst delay before the measurement.
    StartUp,
    GameLost,
    Goodput,
    /// Like the next, that of the worse direction if both are loaded.
    OfUnmanaged,
    OfCapacity,
    Retransmits,
    Jain,
    SmallestShare,
    Fall,
    Rise,
}

impl Figure {
    const ALL: [Self; 16] = [
        Self::Mean,
        Self::Deviation,
        Self::Worst,
        Self::P50,
        Self::P95,
        Self::P99,
        Self::StartUp,
        Self::GameLost,
        Self::Goodput,
        Self::OfUnmanaged,
        Self::OfCapacity,
        Self::Retransmits,
        Self::Jain,
        Self::SmallestShare,
        Self::Fall,
        Self::Rise,
    ];

    pub(super) fn column(self) -> Column<Figures> {
        match self {
            Self::Mean => ("mean ms", |run| run.get(Self::Mean), 1),
            Self::Deviation => ("std dev ms", |run| run.get(Self::Deviation), 1),
            Self::Worst => ("max ms", |run| run.get(Self::Worst), 1),
            Self::P50 => ("p50 ms", |run| run.get(Self::P50), 1),
            Self::P95 => ("p95 ms", |run| run.get(Self::P95), 1),
            Self::P99 => ("p99 ms", |run| run.get(Self::P99), 1),
            Self::StartUp => ("start ms", |run| run.get(Self::StartUp), 1),
            Self::GameLost => ("game lost", |run| run.get(Self::GameLost), 0),
            Self::Goodput => ("Mbit/s", |run| run.get(Self::Goodput), 2),
            Self::OfUnmanaged => ("% of none", |run| run.get(Self::OfUnmanaged), 1),
            Self::OfCapacity => ("% of link", |run| run.get(Self::OfCapacity), 1),
            Self::Retransmits => ("retransmits", |run| run.get(Self::Retransmits), 0),
            Self::Jain => ("Jain", |run| run.get(Self::Jain), 3),
            Self::SmallestShare => ("least flow %", |run| run.get(Self::SmallestShare), 1),
            Self::Fall => ("after fall s", |run| run.get(Self::Fall), 1),
            Self::Rise => ("after rise s", |run| run.get(Self::Rise), 1),
        }
    }
}

#[derive(Clone)]
pub(super) struct Figures {
    values: BTreeMap<Figure, f64>,
    /// The goodput in each loaded direction, or in both together on a shared medium.
    totals: Vec<f64>,
}

impl Figures {
    pub(super) fn new(scenario: &Scenario, trace: &Trace, unmanaged: Option<&Self>) -> Self {
        let (start, end) = (
            f64::from(scenario.settle),
            f64::from(scenario.settle + scenario.seconds),
        );
        let delays: Samples = trace.delays(start, end).collect();
        let lost = trace.game.iter().filter(|(_, delay)| delay.is_none());
        let rates = &scenario.rates()[scenario.settle as usize..];
        let capacity = rates.iter().map(|rate| rate.0).sum::<f64>() / rates.len() as f64;
        let goodputs = |flows: &Vec<(String, Mbit)>| flows.iter().map(|(_, rate)| rate.0).collect();
        let directions: Vec<Vec<f64>> = trace.goodputs.iter().map(goodputs).collect();
        let mut totals: Vec<f64> = directions.iter().map(|flows| flows.iter().sum()).collect();
        if scenario.medium.is_some() {
            totals = vec![totals.iter().sum()];
        }
        let mut values = BTreeMap::from([
            (Figure::P50, delays.percentile(50.0)),
            (Figure::P95, delays.percentile(95.0)),
            (Figure::P99, delays.percentile(99.0)),
            (
                Figure::StartUp,
                trace.delays(0.0, start).fold(f64::NAN, f64::max),
            ),
            (Figure::GameLost, lost.count() as f64),
            (Figure::Goodput, totals.iter().sum()),
            (
                Figure::OfCapacity,
                100.0 * least(totals.iter().copied()) / (capacity * PAYLOAD_SHARE),
            ),
            (Figure::Retransmits, trace.retransmits as f64),
            (
                Figure::Jain,
                least(directions.iter().map(|flows| jain(flows))),
            ),
            (
                Figure::SmallestShare,
                100.0 * least(directions.concat()) / capacity,
            ),
        ]);
        if let Some(unmanaged) = unmanaged {
            let ratios = totals
                .iter()
                .zip(&unmanaged.totals)
                .map(|(ours, theirs)| ours / theirs);
            values.insert(Figure::OfUnmanaged, 100.0 * least(ratios));
        }
        if scenario.medium.is_some() {
            let all = Vec::from_iter(trace.delays(start, end));
            let mean = all.iter().sum::<f64>() / all.len() as f64;
            let squares: f64 = all.iter().map(|delay| (delay - mean).powi(2)).sum();
            values.insert(Figure::Mean, mean);
            values.insert(Figure::Deviation, (squares / all.len() as f64).sqrt());
            values.insert(Figure::Worst, delays.percentile(100.0));
        }
        if scenario.link == Link::Step {
            values.insert(Figure::Fall, after_fall(trace, start));
            values.insert(Figure::Rise, after_rise(trace, scenario));
        }
        Self { values, totals }
    }

    fn get(&self, figure: Figure) -> f64 {
        self.values.get(&figure).copied().unwrap_or(f64::NAN)
    }
}

/// A row of a comparison.
#[derive(Clone, Copy)]
pub(super) struct Row<'a>(pub(super) &'a Variant);

impl PartialEq for Row<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.0.label == other.0.label
    }
}

impl fmt::Display for Row<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0.label)
    }
}

/// Every run of a scenario.
pub(super) struct Results<'a>(pub(super) Runs<Row<'a>, Figures>);

impl<'a> Results<'a> {
    pub(super) fn rows_of(&self, contender: Contender) -> impl Iterator<Item = Row<'a>> {
        (self.0.contenders()).filter(move |row| row.0.contender == contender)
    }

    pub(super) fn median(&self, row: Row<'a>, figure: Figure) -> f64 {
        self.0.spread(row, figure.column().1).median
    }

    /// Prints the `wanted` figures, of those that any row has.
    pub(super) fn print(&self, wanted: impl Fn(Figure) -> bool) -> Result<()> {
        let known = |figure| (self.0.contenders()).any(|row| !self.median(row, figure).is_nan());
        let figures = Figure::ALL
            .into_iter()
            .filter(|&it| wanted(it) && known(it));
        self.0.print(&Vec::from_iter(figures.map(Figure::column)))
    }

    /// Prints a verdict on a row's median for each target, and says whether all were met.
    pub(super) fn judge(&self, row: Row<'a>, targets: &[(Figure, Bound)]) -> bool {
        let mut all_met = true;
        for &(mut figure, bound) in targets {
            // No link carries more than its capacity, so this stand-in is the stricter.
            if figure == Figure::OfUnmanaged && self.median(row, figure).is_nan() {
                figure = Figure::OfCapacity;
            }
            all_met &= bound.judge(figure.column().0, self.median(row, figure));
        }
        all_met
    }
}

fn least(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NAN, f64::min)
}

fn jain(rates: &[f64]) -> f64 {
    let squares: f64 = rates.iter().map(|rate| rate * rate).sum();
    rates.iter().sum::<f64>().powi(2) / (rates.len() as f64 * squares)
}

fn after_fall(trace: &Trace, fall: f64) -> f64 {
    let rise = fall + f64::from(DIP);
    let mut dip = trace
        .game
        .iter()
        .filter(|(sent, _)| (fall..rise).contains(sent));
    match dip.rfind(|(_, delay)| delay.is_none_or(|delay| delay >= RECOVERED_DELAY)) {
        None => 0.0,
        // The rise itself empties the queue for the last datagrams before it.
        Some((sent, _)) if *sent > rise - 1.0 => f64::INFINITY,
        Some((sent, _)) => sent - fall,
    }
}

fn after_rise(trace: &Trace, scenario: &Scenario) -> f64 {
    let way = 1 + usize::from(scenario.directions() == [Direction::Up]);
    let rise = (scenario.settle + DIP) * STEPS_PER_SECOND;
    let steps = trace.steps.get(rise as usize..).unwrap_or_default();
    let sum =
        |second: &[[Mbit; 3]], column: usize| second.iter().map(|step| step[column].0).sum::<f64>();
    steps
        .windows(STEPS_PER_SECOND as usize)
        .position(|second| sum(second, way) >= RECOVERED_SHARE * sum(second, 0))
        .map_or(f64::INFINITY, |step| {
            1.0 + step as f64 / f64::from(STEPS_PER_SECOND)
        })
}
