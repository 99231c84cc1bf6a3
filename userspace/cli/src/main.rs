//! The `fairlag` command: arguments, and the exit status for each outcome.

#![forbid(unsafe_code)]

mod config;
mod control;
mod daemon;
mod doctor;
mod gateway;
mod help;
mod inspect;
#[cfg(feature = "lab")]
mod lab;
#[cfg(feature = "manuals")]
mod manuals;
mod output;
mod proxy;
mod relay;
mod reload;
mod text;
mod top;
mod udp;
mod usage;
mod values;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::inspect::{Daemons, InspectArgs};
use crate::usage::Usage;

/// Makes online games fast and fair.
#[derive(Parser)]
#[command(name = "fairlag", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Keep downloads and uploads from queueing in front of games, on a router or access point
    // It has no players to wait for.
    #[command(mut_arg("drain", |arg| arg.hide(true)))]
    Gateway(gateway::GatewayArgs),
    /// Stand in front of a game server, and hand it actions in order of reaction time
    ServerProxy(proxy::ProxyArgs<proxy::ServerOptions>),
    /// Stand near players, and time their reactions for a server proxy
    PlayerProxy(proxy::ProxyArgs<proxy::PlayerOptions>),
    /// Carry the events of games that cooperate, in a mesh of edge servers
    Relay(Box<relay::RelayArgs>),
    /// Make a key file for the proxies or the relays
    Keygen(udp::keys::KeygenArgs),
    /// Print the public keys that check a relay's stamps
    PublicKey(relay::stamps::PublicKeyArgs),
    /// Check the signed time stamps of recorded events
    Verify(relay::stamps::VerifyArgs),
    /// List the players of the proxies and relays
    Players(InspectArgs),
    /// Show what the running daemons are doing
    Status(InspectArgs),
    /// List the flows that the gateway sees
    Flows(InspectArgs),
    /// Watch delay, load, and flows, players or links, live
    Top(Daemons),
    /// Make the running daemons read their config and key files again
    Reload(Daemons),
    /// Look for what would keep fairlag from working on this host, and change nothing
    Doctor(doctor::DoctorArgs),
    /// Classify the flows of a packet capture, as the gateway would
    Analyze(gateway::AnalyzeArgs),
    /// Show what fairlag does, on throw-away networks
    #[cfg(feature = "lab")]
    Lab(lab::LabArgs),
    /// Print the completion script for a shell
    #[cfg(feature = "manuals")]
    Completions(manuals::CompletionsArgs),
    /// Write the man pages into a directory
    #[cfg(feature = "manuals")]
    Man(manuals::ManArgs),
}

/// The whole command line, with its examples.
fn command_line() -> clap::Command {
    help::with_examples(Cli::command())
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Gateway(args) => gateway::run(&args),
        Command::ServerProxy(args) => proxy::run(&args),
        Command::PlayerProxy(args) => proxy::run(&args),
        Command::Keygen(args) => udp::keys::keygen(&args),
        Command::Relay(args) => relay::run(&args),
        Command::PublicKey(args) => relay::stamps::public_key(&args),
        Command::Verify(args) => relay::stamps::verify(&args),
        Command::Players(args) => inspect::players(&args),
        Command::Status(args) => inspect::status(&args),
        Command::Flows(args) => gateway::flows(&args),
        Command::Top(daemons) => top::run(daemons),
        Command::Reload(daemons) => reload::run(&daemons),
        Command::Doctor(args) => doctor::run(&args),
        Command::Analyze(args) => gateway::analyze(&args),
        #[cfg(feature = "lab")]
        Command::Lab(args) => lab::run(&args),
        #[cfg(feature = "manuals")]
        Command::Completions(args) => manuals::completions(&args, command_line()),
        #[cfg(feature = "manuals")]
        Command::Man(args) => manuals::man(&args, command_line()),
    }
}

fn main() -> ExitCode {
    let matches = command_line().try_get_matches();
    let outcome = match matches.and_then(|matches| Cli::from_arg_matches(&matches)) {
        Ok(cli) => run(cli.command),
        Err(error) => Err(usage::from_clap(&error).into()),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    // The reader of our output has seen enough, as in `fairlag flows | head`.
    if error.downcast_ref().is_some_and(output::is_closed_pipe) {
        return ExitCode::SUCCESS;
    }
    output::complain(&error);
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
