//! The `fairlag` command, which runs the gateway, the proxies and the relay, and inspects them.
//!
//! The algorithms are in the libraries, which have no sockets and no clock, and `fairlag-net` does
//! the system calls. This crate joins the two, and deals with the user. Its modules divide the work
//! like this:
//!
//! | Modules | Job |
//! |---|---|
//! | `gateway`, `proxy`, `relay` | One role each: its options, its run loop and its reports. |
//! | `udp` | What the proxies and the relay share: addresses, keys, back ends and worker threads. |
//! | `daemon` | What all roles share: logging, signals, the control socket, metrics and the page. |
//! | `config`, `uci`, `text`, `values` | Reading the config file, and the values that flags share with it. |
//! | `control` | The protocol between a daemon and the commands that inspect it. |
//! | `inspect`, `verdict`, `top`, `history`, `reload` | Those commands. |
//! | `trends` | The load and the delay that `top` and the history show of each role. |
//! | `home` | The guess at the LAN, which the gateway shares with `doctor`. |
//! | `doctor`, `lab`, `manuals` | Commands that need no running daemon. |
//! | `features`, `help`, `output`, `usage` | The text that the user sees. |
//!
//! Each role is a cargo feature. The source is gated by the flags that `build.rs` derives from the
//! features, such as `has_gateway`. This file parses the command line and chooses the exit status.

#![forbid(unsafe_code)]

mod config;
mod control;
mod daemon;
mod doctor;
mod features;
#[cfg(has_gateway)]
mod gateway;
mod help;
mod history;
mod home;
mod inspect;
#[cfg(feature = "lab")]
mod lab;
#[cfg(feature = "manuals")]
mod manuals;
mod output;
#[cfg(has_proxy)]
mod proxy;
#[cfg(has_relay)]
mod relay;
mod reload;
mod text;
mod top;
mod trends;
#[cfg(has_gateway)]
mod uci;
#[cfg(any(has_proxy, has_relay))]
mod udp;
mod usage;
mod values;
mod verdict;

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
    #[cfg(has_gateway)]
    // The gateway has no players to wait for, so `--drain` does nothing.
    #[command(mut_arg("drain", |arg| arg.hide(true)))]
    Gateway(Box<gateway::GatewayArgs>),
    /// Stand in front of a game server, and hand it actions in order of reaction time
    #[cfg(has_proxy)]
    ServerProxy(proxy::ProxyArgs<proxy::ServerOptions>),
    /// Stand near players, and time their reactions for a server proxy
    #[cfg(has_proxy)]
    PlayerProxy(proxy::ProxyArgs<proxy::PlayerOptions>),
    /// Carry the events of games that cooperate, in a mesh of edge servers
    #[cfg(has_relay)]
    Relay(Box<relay::RelayArgs>),
    /// Make a key file for the proxies or the relays
    #[cfg(any(has_proxy, has_relay))]
    Keygen(udp::keys::KeygenArgs),
    /// Make a token that admits a player or a game server to the relays
    #[cfg(has_relay)]
    Token(relay::token::TokenArgs),
    /// Print the public keys that check a relay's stamps
    #[cfg(has_relay)]
    PublicKey(relay::stamps::PublicKeyArgs),
    /// Check the signed time stamps of recorded events
    #[cfg(has_relay)]
    Verify(relay::stamps::VerifyArgs),
    /// List the players of the proxies and relays
    #[cfg(any(has_proxy, has_relay))]
    Players(InspectArgs),
    /// Show what the running daemons are doing
    Status(InspectArgs),
    /// List the flows that the gateway sees
    #[cfg(has_gateway)]
    Flows(InspectArgs),
    /// List the devices in the home, with their rates, shares and games
    #[cfg(has_gateway)]
    Devices(InspectArgs),
    /// List the recent games, with each spike in their delay and its cause
    #[cfg(has_gateway)]
    Games(InspectArgs),
    /// Show the load and the delay of the last day
    History(InspectArgs),
    /// Watch delay, load, and flows, players or links, live
    Top(Daemons),
    /// Make the running daemons read their config and key files again
    Reload(Daemons),
    /// Look for what would keep fairlag from working on this host, and change nothing
    Doctor(doctor::DoctorArgs),
    /// Classify the flows of a packet capture, as the gateway would
    #[cfg(has_gateway)]
    Analyze(gateway::AnalyzeArgs),
    /// Print the settings of OpenWrt's sqm as the gateway's, and say what is left out
    #[cfg(has_gateway)]
    ImportSqm(uci::ImportSqmArgs),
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
        #[cfg(has_gateway)]
        Command::Gateway(args) => gateway::run(&args),
        #[cfg(has_proxy)]
        Command::ServerProxy(args) => proxy::run(&args),
        #[cfg(has_proxy)]
        Command::PlayerProxy(args) => proxy::run(&args),
        #[cfg(any(has_proxy, has_relay))]
        Command::Keygen(args) => udp::keys::keygen(&args),
        #[cfg(has_relay)]
        Command::Relay(args) => relay::run(&args),
        #[cfg(has_relay)]
        Command::Token(args) => relay::token::run(args),
        #[cfg(has_relay)]
        Command::PublicKey(args) => relay::stamps::public_key(&args),
        #[cfg(has_relay)]
        Command::Verify(args) => relay::stamps::verify(&args),
        #[cfg(any(has_proxy, has_relay))]
        Command::Players(args) => inspect::players(&args),
        Command::Status(args) => inspect::status(&args),
        #[cfg(has_gateway)]
        Command::Flows(args) => gateway::flows(&args),
        #[cfg(has_gateway)]
        Command::Devices(args) => gateway::devices(&args),
        #[cfg(has_gateway)]
        Command::Games(args) => gateway::games(&args),
        Command::History(args) => history::run(&args),
        Command::Top(daemons) => top::run(daemons),
        Command::Reload(daemons) => reload::run(&daemons),
        Command::Doctor(args) => doctor::run(&args),
        #[cfg(has_gateway)]
        Command::Analyze(args) => gateway::analyze(&args),
        #[cfg(has_gateway)]
        Command::ImportSqm(args) => uci::import_sqm(&args),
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
    output::print_error(&error);
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
