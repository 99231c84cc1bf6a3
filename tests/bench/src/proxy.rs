//! The proxies beside direct play and two hops of nginx stream. Each run has a new network.

mod chain;
mod scenario;
mod soak;
mod trial;

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::runs::Runs;
use chain::Contender;
use scenario::Scenario;
use trial::Figures;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The scenarios to run [default: all but soak]
    scenarios: Vec<String>,
    /// List the scenarios and stop
    #[arg(long)]
    list: bool,
    /// Who runs [default: all that the scenario applies to]
    #[arg(short, long, value_delimiter = ',', value_name = "NAME")]
    contenders: Vec<Contender>,
    /// Seconds of measurement
    #[arg(long)]
    seconds: Option<u64>,
    /// Runs of each contender
    #[arg(long, default_value_t = 3)]
    repeats: usize,
    /// Print the server proxy's `status` after each run
    #[arg(long)]
    inspect: bool,
}

/// Runs the chosen scenarios, and says whether fairlag met every target.
pub(crate) fn run(options: &Options) -> Result<bool> {
    let scenarios = scenario::all();
    if options.list {
        for Scenario { name, about, .. } in &scenarios {
            println!("{name}: {about}");
        }
        println!("soak: {}", soak::ABOUT);
        return Ok(true);
    }
    let is_chosen = |name: &str| options.scenarios.iter().any(|chosen| chosen == name);
    for name in &options.scenarios {
        let known = name == "soak" || scenarios.iter().any(|scenario| scenario.name == name);
        ensure!(known, "there is no scenario {name:?}: see --list");
    }
    let seconds = options.seconds.map(Duration::from_secs);
    let mut all_met = true;
    for mut scenario in scenarios {
        if options.scenarios.is_empty() || is_chosen(scenario.name) {
            scenario.duration = seconds.unwrap_or(scenario.duration);
            all_met &= compare(&scenario, options)?;
        }
    }
    if is_chosen("soak") {
        all_met &= soak::run(seconds)?;
    }
    Ok(all_met)
}

fn compare(scenario: &Scenario, options: &Options) -> Result<bool> {
    println!(
        "\n{}: {}; {:?}",
        scenario.name, scenario.about, scenario.duration
    );
    let is_chosen =
        |it: &Contender| options.contenders.is_empty() || options.contenders.contains(it);
    let contenders = scenario.contenders.iter().copied().filter(is_chosen);
    let runs = Runs::measure(contenders, options.repeats, |contender| {
        trial::run(scenario, contender, options.inspect)
    })?;
    runs.print(Figures::COLUMNS)?;
    let mut all_met = true;
    for ours in runs
        .contenders()
        .filter(|it| matches!(it, Contender::Xdp | Contender::Socket))
    {
        let cost = runs.ratio(ours, Contender::Nginx, |it| it.cpu_us_per_datagram);
        println!("  {ours}, CPU against nginx: {cost:.2}");
        for (name, figure, bound) in &scenario.targets {
            all_met &= bound.judge(&format!("{ours}, {name}"), runs.spread(ours, figure).median);
        }
    }
    Ok(all_met)
}
