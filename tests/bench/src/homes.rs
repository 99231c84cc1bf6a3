//! Households in which the gateway must not be behind CAKE. Each draws its rates, distances and
//! flow counts from a seed, and the worst seed counts.

mod activity;
mod call;
mod household;
mod judge;
mod trial;
mod web;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use fairlag_test_support::Emulator;
use household::Household;
use trial::Contender;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The homes to run [default: all]
    homes: Vec<String>,
    /// List the homes and stop
    #[arg(long)]
    list: bool,
    /// The seeds to draw each home from. Seed 0 gives it as it is listed
    #[arg(long, value_delimiter = ',', default_value = "0,1,2")]
    seeds: Vec<u64>,
    /// Who runs [default: all]
    #[arg(short, long, value_delimiter = ',', value_name = "NAME")]
    contenders: Vec<Contender>,
    /// Seconds of measurement
    #[arg(long, default_value_t = 10)]
    seconds: u32,
    /// The congestion control of the HTTP/3 servers
    #[arg(long, default_value = "cubic", value_name = "NAME")]
    quic_cc: String,
    /// More flags for `fairlag gateway`
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    flags: String,
    /// Print the game's worst delay in every 100 ms
    #[arg(long)]
    series: bool,
    /// Print `fairlag status --json` and `flows --json` this often, such as 500ms
    #[arg(long, value_name = "PERIOD", value_parser = humantime::parse_duration)]
    inspect: Option<std::time::Duration>,
}

/// Runs the chosen homes, and says whether fairlag met every target.
pub(crate) fn run(options: &Options) -> Result<bool> {
    let listed = household::all(0);
    for name in &options.homes {
        let is_known = listed.iter().any(|home| home.name == name);
        ensure!(is_known, "there is no home {name:?}: see --list");
    }
    let is_chosen = |it: &Household| {
        options.homes.is_empty() || options.homes.iter().any(|name| name == it.name)
    };
    let mut short = Vec::new();
    for (index, home) in listed.iter().enumerate().filter(|(_, it)| is_chosen(it)) {
        if options.list {
            println!("{home}");
        } else if !compare(index, options)? {
            short.push(home.name);
        }
    }
    if !short.is_empty() {
        println!("\nShort of a target: {}", short.join(" "));
    }
    Ok(short.is_empty())
}

fn compare(index: usize, options: &Options) -> Result<bool> {
    let emulator = Emulator::cheapest()?;
    let mut all_met = true;
    for &seed in &options.seeds {
        let home = household::all(seed).swap_remove(index);
        println!("\n{home}, seed {seed}");
        let is_asked =
            |it: &Contender| options.contenders.is_empty() || options.contenders.contains(it);
        // Rates are given for one line only.
        let suits = |it: &Contender| *it != Contender::Fairlag || home.second_line.is_none();
        let contenders = Contender::value_variants().iter().copied();
        let runs =
            crate::runs::Runs::measure(contenders.filter(is_asked).filter(suits), 1, |it| {
                trial::run(&home, it, options, emulator)
            })?;
        runs.print(&judge::COLUMNS)?;
        all_met &= judge::judge(&home, &runs);
    }
    Ok(all_met)
}
