//! The figures that sum a run up.

use std::collections::BTreeMap;

use fairlag_test_support::iperf::Direction;
use fairlag_test_support::{Mbit, Samples};

use super::scenario::{DIP, Link, Scenario};
use super::trial::{STEPS_PER_SECOND, Trace};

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
    /// Its heading, and its decimals.
    fn column(self) -> (&'static str, usize) {
        match self {
            Self::Mean => ("mean ms", 1),
            Self::Deviation => ("std dev ms", 1),
            Self::Worst => ("max ms", 1),
            Self::P50 => ("p50 ms", 1),
            Self::P95 => ("p95 ms", 1),
            Self::P99 => ("p99 ms", 1),
            Self::StartUp => ("start ms", 1),
            Self::GameLost => ("game lost", 0),
            Self::Goodput => ("Mbit/s", 2),
            Self::OfUnmanaged => ("% of none", 1),
            Self::OfCapacity => ("% of link", 1),
            Self::Retransmits => ("retransmits", 0),
            Self::Jain => ("Jain", 3),
            Self::SmallestShare => ("least flow %", 1),
            Self::Fall => ("after fall s", 1),
            Self::Rise => ("after rise s", 1),
        }
    }
}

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
        if scenario.variants.is_some() {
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

    /// Prints a verdict for each of the scenario's targets, and says whether all were met.
    pub(super) fn judge(&self, scenario: &Scenario) -> bool {
        let mut all_met = true;
        for &(mut figure, bound) in &scenario.targets {
            // No link carries more than its capacity, so this stand-in is the stricter.
            if figure == Figure::OfUnmanaged && !self.values.contains_key(&figure) {
                figure = Figure::OfCapacity;
            }
            let value = self.values.get(&figure).copied();
            all_met &= bound.judge(figure.column().0, value.unwrap_or(f64::NAN));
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

pub(super) fn print(scenario: &Scenario, rows: &[(String, Figures)]) {
    let has_target = |figure| scenario.targets.iter().any(|(known, _)| *known == figure);
    let figures = rows
        .last()
        .into_iter()
        .flat_map(|(_, figures)| figures.values.keys().copied());
    let columns: Vec<_> = figures
        .filter(|&figure| figure != Figure::SmallestShare || has_target(figure))
        .collect();
    let print_row = |name: &str, cell: &dyn Fn(Figure) -> String| {
        let padded =
            |&figure: &Figure| format!("  {:>1$}", cell(figure), figure.column().0.len().max(5));
        println!(
            "  {name:13}{}",
            columns.iter().map(padded).collect::<String>()
        );
    };
    print_row("", &|figure| figure.column().0.to_owned());
    for (label, figures) in rows {
        print_row(label, &|figure| match figures.values.get(&figure) {
            Some(value) => format!("{value:.0$}", figure.column().1),
            None => "-".to_owned(),
        });
    }
}
