//! What the gateway costs: time for each packet, forwarding rate, and the daemon's CPU and memory.

mod controller;
mod forwarding;
mod frames;
mod instructions;
mod packets;
mod programs;
mod quiet_downloads;
mod wire;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use fairlag_test_support::Daemon;
use nix::time::ClockId;
use nix::unistd::Pid;

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// Each kernel program's time for one packet, beside an empty one, the clock and the table
    Packets,
    /// The rate that one core forwards, beside plain routing and HTB
    Forwarding,
    /// The same for two cores at once, each with flows of its own
    TwoCores,
    /// The daemon's CPU and memory
    Controller,
    /// The same with competing downloads, of which the kernel can hold the frames only in the guest
    Greedy,
    /// The instructions added to each frame of real downloads, beside CAKE. Only in the guest
    Instructions,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What to measure [default: all that run on the host]
    parts: Vec<Part>,
    /// Runs of each contender
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    /// The numbers of flows for `packets`
    #[arg(long, value_delimiter = ',', default_value = "1,65536")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(frames::MAX_FLOWS)))]
    flows: Vec<u32>,
    /// For `packets`: this gateway object, and not the committed one
    #[arg(long, value_name = "FILE")]
    object: Option<PathBuf>,
}

/// Runs the chosen parts, and says whether fairlag met every target.
pub(crate) fn run(options: &Options) -> Result<bool> {
    use Part::*;
    let repeats = options.repeats.into();
    let parts = match &options.parts[..] {
        [] => &[Packets, Forwarding, TwoCores, Controller, Greedy],
        parts => parts,
    };
    let mut all_met = true;
    for part in parts {
        all_met &= match part {
            Packets => packets::compare(options)?,
            Forwarding => forwarding::compare(1, repeats)?,
            TwoCores => forwarding::compare(2, repeats)?,
            Controller => controller::compare_paced(repeats)?,
            Greedy => controller::compare_greedy(repeats)?,
            Instructions => instructions::compare(repeats)?,
        };
    }
    Ok(all_met)
}

/// The CPU time that all of a daemon's threads have used.
fn cpu_time(daemon: &Daemon) -> Result<Duration> {
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(daemon.id().try_into()?))?;
    Ok(clock.now()?.into())
}
