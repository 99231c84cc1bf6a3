//! Measures fairlag beside its peers, and holds the figures against their targets.

#![forbid(unsafe_code)]

mod cost;
mod gateway;
mod homes;
mod proxy;
mod relay;
mod runs;
mod shaper;
mod spikes;
mod target;

use std::process::ExitCode;

use clap::Parser;

/// Measures fairlag beside its peers. Exits with 1 if a figure falls short of its target.
#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
enum Role {
    /// A game's delay and the goodput beside it, with the queue at the ISP
    Gateway(gateway::Options),
    /// The same beside CAKE, in households that are drawn from seeds
    Homes(homes::Options),
    /// Whether `fairlag games` names the cause of spikes that are drawn from seeds
    Spikes(spikes::Options),
    /// The gateway's time for each packet, its forwarding rate, and its daemon's load
    GatewayCost(cost::Options),
    /// Who wins a match's races, and at what delay and cost
    Proxy(proxy::Options),
    /// The papers' experiments, a mesh of 200, and events a second
    Relay(relay::Options),
}

fn main() -> ExitCode {
    let all_met = match Role::parse() {
        Role::Gateway(options) => gateway::run(&options),
        Role::Homes(options) => homes::run(&options),
        Role::Spikes(options) => spikes::run(&options),
        Role::GatewayCost(options) => cost::run(&options),
        Role::Proxy(options) => proxy::run(&options),
        Role::Relay(options) => relay::run(&options),
    };
    match all_met {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
