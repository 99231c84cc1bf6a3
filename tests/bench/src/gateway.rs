//! The gateway beside an unmanaged link and CAKE. Each run has a new home to itself.

mod contender;
mod fetch;
mod figures;
mod meter;
mod scenario;
mod thesis;
mod trial;

use std::time::Duration;

use anyhow::{Result, ensure};
use fairlag_test_support::Emulator;

use contender::Contender;
use figures::Figures;
use scenario::{Link, Load, Scenario};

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
    /// CAKE's rate, as a percentage of the link's at the start
    #[arg(long, default_value_t = 95.0, value_name = "PERCENT")]
    cake: f64,
    /// Print capacity, rates and the game's delay for every 100 ms, and each flow's goodput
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
        Some(variants) => variants(scenario),
        None => {
            let contenders = Contender::choose(&options.contenders, scenario)?;
            if scenario.load == Load::Fetches {
                return fetch::compare(scenario, &contenders, options, emulator);
            }
            let variant = |contender: Contender| (contender.name(), contender, scenario.clone());
            contenders.into_iter().map(variant).collect()
        }
    };
    let is_managed = |(_, contender, _): &thesis::Variant| *contender != Contender::None;
    let mut rows: Vec<(String, Figures)> = Vec::new();
    for (label, contender, scenario) in &variants {
        let trace = trial::run(scenario, *contender, options, emulator)?;
        trace.print(options.series, label);
        let unmanaged = rows.first().filter(|_| !is_managed(&variants[0]));
        let figures = Figures::new(scenario, &trace, unmanaged.map(|(_, figures)| figures));
        rows.push((label.clone(), figures));
    }
    figures::print(scenario, &rows);
    let ours = variants
        .iter()
        .position(|(_, contender, _)| *contender == Contender::Fairlag);
    Ok(ours.is_none_or(|row| rows[row].1.judge(scenario)))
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
