//! The proxies beside direct play and two hops of nginx stream. Each run has a new network.

mod chain;
mod scenario;
mod soak;
mod trial;

use std::time::Duration;

use anyhow::{Result, ensure};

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
    Figures::print_head();
    let is_chosen =
        |it: &&Contender| options.contenders.is_empty() || options.contenders.contains(it);
    let mut ours = Vec::new();
    for &contender in scenario.contenders.iter().filter(is_chosen) {
        let figures = trial::run(scenario, contender, options.inspect)?;
        figures.print(contender);
        if matches!(contender, Contender::Xdp | Contender::Socket) {
            ours.push((contender, figures));
        }
    }
    let mut all_met = true;
    for (contender, figures) in &ours {
        for (name, figure, bound) in &scenario.targets {
            all_met &= bound.judge(&format!("{contender}, {name}"), figure(figures));
        }
    }
    Ok(all_met)
}
