//! The `fairlag` command: arguments, and the exit status for each outcome.

#![forbid(unsafe_code)]

#[allow(dead_code, reason = "the roles that use it are not linked in yet")]
mod config;
#[allow(dead_code, reason = "the roles that use it are not linked in yet")]
mod control;
#[allow(dead_code, reason = "the roles that use it are not linked in yet")]
mod daemon;
mod inspect;
#[allow(dead_code, reason = "the roles that use it are not linked in yet")]
mod output;
#[allow(dead_code, reason = "the roles that use it are not linked in yet")]
mod usage;

use std::io;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::inspect::InspectArgs;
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
    /// Show what the running daemons are doing
    Status(InspectArgs),
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Status(args) => inspect::status(&args),
    }
}

fn main() -> ExitCode {
    let outcome = match Cli::try_parse() {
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
    let line = output::printable(&format!("{error:#}"));
    let _ = io::Write::write_all(&mut io::stderr(), format!("fairlag: {line}\n").as_bytes());
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
