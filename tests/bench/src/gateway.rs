//! The gateway beside an unmanaged link, CAKE and fq_codel. Each run has a new home to itself.

mod contender;
mod fetch;
mod figures;
pub(crate) mod meter;
mod scenario;
mod thesis;
pub(crate) mod trial;
mod versus;

use std::time::Duration;

use anyhow::{Result, ensure};
use contender::Contender;
use fairlag_test_support::Emulator;
use figures::{Figure, Figures, Results, Row};
use scenario::{Link, Load, Scenario, Variant};

use crate::runs::Runs;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The scenarios to run, by name, or by the start of their names and a `*` [default: all]
    scenarios: Vec<String>,
    /// List the scenarios and stop
    #[arg(long)]
    list: bool,
    /// Who runs. Without `none`, goodput is compared with what the link can carry
    #[arg(short, long, value_delimiter = ',', value_name = "NAME")]
    contenders: Vec<Contender>,
    /// Runs of each contender
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    /// A steady link of this rate, in Mbit/s
    #[arg(long, value_name = "MBIT")]
    rate: Option<f64>,
    /// The ISP's buffer
    #[arg(long, default_value = "100ms", value_parser = humantime::parse_duration)]
    buffer: Duration,
    /// The servers' round trips in ms. Flows are dealt out among them
    #[arg(long, value_delimiter = ',', value_name = "MS")]
    rtts: Vec<u64>,
    /// The number of TCP flows in each loaded direction
    #[arg(long)]
    flows: Option<usize>,
    /// The senders' congestion control
    #[arg(long, value_name = "NAME")]
    cc: Option<String>,
    /// Seconds of start-up, before the measurement
    #[arg(long, value_name = "SECONDS")]
    settle: Option<u32>,
    /// Seconds of measurement
    #[arg(long)]
    seconds: Option<u32>,
    /// Use IPv6
    #[arg(long)]
    ipv6: bool,
    /// The gateway's hook
    #[arg(long, default_value = "xdp")]
    hook: String,
    /// More flags for `fairlag gateway`. Its --down or --up replaces the scenario's
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    flags: String,
    /// The rate of CAKE and fq_codel, as a percentage of the link's at the start
    #[arg(long, default_value_t = 95.0, value_name = "PERCENT")]
    cake: f64,
    /// Print capacity, rates and the game's delay for every 100 ms, each flow's goodput, and why TCP
    /// sent segments again
    #[arg(long)]
    series: bool,
    /// Print `fairlag status --json` and `flows --json` this often, such as 500ms
    #[arg(long, value_name = "PERIOD", value_parser = humantime::parse_duration)]
    inspect: Option<Duration>,
}

/// Runs the chosen scenarios, and says whether fairlag met every target.
pub(crate) fn run(options: &Options) -> Result<bool> {
    let scenarios = options.scenarios()?;
    if options.list {
        scenarios.iter().for_each(|scenario| println!("{scenario}"));
        return Ok(true);
    }
    let emulator = Emulator::cheapest()?;
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    println!(
        "Linux {}, distance by {emulator:?}, {:?} of buffer",
        kernel.trim(),
        options.buffer
    );
    let mut short = Vec::new();
    for scenario in &scenarios {
        println!("\n{scenario}");
        if !compare(scenario, options, emulator)? {
            short.push(scenario.name.as_str());
        }
    }
    if !short.is_empty() {
        println!("\nShort of a target: {}", short.join(" "));
    }
    Ok(short.is_empty())
}

fn compare(scenario: &Scenario, options: &Options, emulator: Emulator) -> Result<bool> {
    let variants = match scenario.variants {
        Some(variants) => {
            let asked = |it: &Variant| {
                options.contenders.is_empty() || options.contenders.contains(&it.contender)
            };
            variants(scenario).into_iter().filter(asked).collect()
        }
        None => {
            let contenders = Contender::choose(&options.contenders, scenario)?;
            if scenario.load == Load::Fetches {
                return fetch::compare(scenario, &contenders, options, emulator);
            }
            let variant = |contender: Contender| Variant {
                label: contender.name(),
                contender,
                scenario: scenario.clone(),
            };
            Vec::from_iter(contenders.into_iter().map(variant))
        }
    };
    let mut unmanaged = None;
    let runs = Runs::measure(variants.iter().map(Row), options.repeats.into(), |row| {
        let Row(variant) = row;
        let trace = trial::run(&variant.scenario, variant.contender, options, emulator)?;
        trace.print(options.series, &variant.label);
        let is_yardstick = row == Row(&variants[0]) && variant.contender == Contender::None;
        let yardstick = unmanaged.as_ref().filter(|_| !is_yardstick);
        let figures = Figures::new(&variant.scenario, &trace, yardstick);
        if is_yardstick {
            unmanaged = Some(figures.clone());
        }
        Ok(figures)
    })?;
    let results = Results(runs);
    results.print(|figure| {
        figure != Figure::SmallestShare || scenario.targets.iter().any(|(it, _)| *it == figure)
    })?;
    let ours = results.rows_of(Contender::Fairlag).next();
    let all_met = ours.is_none_or(|row| results.judge(row, &scenario.targets));
    Ok(all_met && (!scenario.versus || versus::judge(scenario, &results)))
}

impl Options {
    fn scenarios(&self) -> Result<Vec<Scenario>> {
        let matches = |pattern: &String, scenario: &Scenario| match pattern.strip_suffix('*') {
            Some(start) => scenario.name.starts_with(start),
            None => scenario.name == *pattern,
        };
        let mut scenarios = scenario::all();
        for pattern in &self.scenarios {
            let known = scenarios.iter().any(|scenario| matches(pattern, scenario));
            ensure!(known, "there is no scenario {pattern:?}: see --list");
        }
        if !self.scenarios.is_empty() {
            scenarios.retain(|scenario| {
                self.scenarios
                    .iter()
                    .any(|pattern| matches(pattern, scenario))
            });
        }
        for scenario in &mut scenarios {
            scenario.link = self.rate.map_or(scenario.link, Link::Steady);
            scenario.flows = self.flows.unwrap_or(scenario.flows);
            scenario.settle = self.settle.unwrap_or(scenario.settle);
            scenario.seconds = self.seconds.unwrap_or(scenario.seconds);
            if let Some(name) = &self.cc {
                scenario.congestion_control.clone_from(name);
            }
            if !self.rtts.is_empty() {
                scenario.rtts.clone_from(&self.rtts);
            }
        }
        Ok(scenarios)
    }
}
