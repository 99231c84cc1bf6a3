//! What every daemon does at its start: shared flags, logging and signals.

use std::io;
use std::path::PathBuf;

use anyhow::Context;
use fairlag_net::signals::Signals;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::config::Config;
use crate::control;

/// The flags of every daemon.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Daemon")]
pub(crate) struct DaemonArgs {
    /// TOML config file; flags win over it, and SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Unix socket for the inspecting commands [default: /run/fairlag/ROLE.sock]
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,
    /// Log diagnostics too, those of the kernel programs included
    #[arg(long, short)]
    pub(crate) verbose: bool,
}

impl DaemonArgs {
    /// Starts logging and takes over the signals. Call it before starting any thread.
    pub(crate) fn start(&self) -> anyhow::Result<Signals> {
        let ours = if self.verbose {
            Level::DEBUG
        } else {
            Level::INFO
        };
        let filter = Targets::new()
            .with_default(Level::ERROR)
            .with_target("fairlag", ours);
        // A closed stderr must not end a daemon, and reporting that failure would.
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        tracing_subscriber::registry()
            .with(lines)
            .with(filter)
            .init();
        Signals::install().context("cannot take over signals")
    }

    /// Reads the config file, if one was named.
    pub(crate) fn config(&self) -> anyhow::Result<Config> {
        Config::load(self.config.as_deref())
    }

    /// Where the daemon of this role answers.
    pub(crate) fn control_path(&self, config: &Config, role: &str) -> PathBuf {
        let named = self.control.as_ref().or(config.control.as_ref());
        named
            .cloned()
            .unwrap_or_else(|| control::default_path(role))
    }
}
