//! The relay: the papers' experiments in virtual time and on real relays, a large mesh, and speed.

mod fan_out;
mod nats;
mod papers;
mod scale;

use anyhow::{Result, ensure};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The scenarios to run [default: all but scale]
    scenarios: Vec<String>,
    /// List the scenarios and stop
    #[arg(long)]
    list: bool,
    /// Runs of each contender, each with a seed of its own
    #[arg(long, default_value_t = 3)]
    repeats: usize,
    /// Relays in `scale`, each with 50 players
    #[arg(long, default_value_t = 200)]
    relays: usize,
}

type Scenario = (&'static str, &'static str, fn(&Options) -> Result<bool>);

const ALL: &[Scenario] = &[
    (
        "fila",
        "FILA beside local lag, by threshold, margin and load; virtual time",
        papers::fila,
    ),
    (
        "shown",
        "how far apart players are shown an event under local lag, on real relays",
        papers::shown,
    ),
    (
        "ila",
        "ILA-RED beside on-off, off and RIO, by senders and load; virtual time",
        papers::ila,
    ),
    (
        "vectors",
        "the dead-reckoning rules, by the time between vectors; virtual time",
        papers::vectors,
    ),
    (
        "scale",
        "200 relays and 10,000 players; virtual time",
        scale::run,
    ),
    (
        "fan-out",
        "events a second to 100 players, on a real relay and on NATS",
        fan_out::run,
    ),
];

/// Runs the chosen scenarios, and says whether fairlag met every target.
pub(crate) fn run(options: &Options) -> Result<bool> {
    for name in &options.scenarios {
        ensure!(
            ALL.iter().any(|it| it.0 == name),
            "there is no scenario {name:?}: see --list"
        );
    }
    let mut all_met = true;
    for (name, about, run) in ALL {
        let named = options.scenarios.iter().any(|it| it == name);
        if options.list {
            println!("{name}: {about}");
        } else if named || (options.scenarios.is_empty() && *name != "scale") {
            println!("\n{name}: {about}");
            all_met &= run(options)?;
        }
    }
    Ok(all_met)
}
