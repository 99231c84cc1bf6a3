//! What every daemon has, whatever its role: shared flags, logging, signals, the control socket,
//! metrics, probes, the history and the web page. The last five only read the role's answers to
//! queries, so they add no work to its packet path.

mod clients;
#[cfg(any(has_proxy, has_relay))]
mod drain;
mod health;
mod http;
mod metrics;
mod probes;
mod recorder;
mod service;
mod settings;
mod socket;
mod understood;
mod web;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use fairlag_net::signals::Signals;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[cfg(has_gateway)]
pub(crate) use self::service::Service;
pub(crate) use self::settings::{Group, HttpAddress, Settings};
pub(crate) use self::web::WebHost;
use crate::config::Config;
use crate::values::{Parsed, Time};
use crate::{control, output};

/// The flags of every daemon.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Daemon")]
pub(crate) struct DaemonArgs {
    /// TOML config file; flags win over it, and SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the flags and the files that they name, and start nothing
    #[arg(long)]
    pub(crate) check: bool,
    /// With --check, print the settings as they were understood, as a config file
    #[arg(long, requires = "check")]
    print: bool,
    /// Unix socket for the inspecting commands [default: /run/fairlag/ROLE.sock]
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,
    /// Let this group use the control socket, besides root and the daemon's own user
    #[arg(long, value_name = "GROUP")]
    control_group: Option<Group>,
    /// Serve /metrics, /healthz and /readyz over HTTP, such as on 127.0.0.1:9464
    #[arg(long, value_name = "ADDR")]
    metrics: Option<HttpAddress>,
    /// Serve a live, read-only page, such as on 192.168.1.1:8080; it has no login
    #[arg(long, value_name = "ADDR")]
    web: Option<HttpAddress>,
    /// Names by which browsers may ask for that page, besides its address, such as router.lan
    #[arg(long, value_name = "NAME", num_args = 1.., value_delimiter = ',')]
    web_host: Vec<WebHost>,
    /// After SIGTERM, serve on until the players have left, for this long at most [default: 0s]
    #[arg(long, value_name = "TIME")]
    drain: Option<Time>,
    /// Log diagnostics too, those of the kernel programs included
    #[arg(long, short)]
    pub(crate) verbose: bool,
}

/// Blocks the signals that the run loop handles. Call this before starting any thread, but after
/// reading files and looking up names: those may hang, and Ctrl-C must still end them.
pub(crate) fn take_signals() -> anyhow::Result<Signals> {
    Signals::install().context("cannot take over signals")
}

impl DaemonArgs {
    pub(crate) fn start_logging(&self) {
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
    }

    /// Reads the config file, if one was named.
    pub(crate) fn config(&self) -> anyhow::Result<Config> {
        Config::load(self.config.as_deref())
    }

    /// The settings for a daemon of this role. Flags win over the config file.
    pub(crate) fn settings(&self, config: &Config, role: &'static str) -> Settings {
        let web_hosts = match self.web_host.is_empty() {
            true => config.web_host.iter().map(|it| it.0.clone()).collect(),
            false => self.web_host.clone(),
        };
        let control = self.control.clone().or_else(|| config.control.clone());
        Settings {
            role,
            control: control.unwrap_or_else(|| control::default_path(role)),
            group: Parsed::flag_or_file(self.control_group, &config.control_group),
            metrics: Parsed::flag_or_file(self.metrics, &config.metrics),
            web: Parsed::flag_or_file(self.web, &config.web),
            web_hosts,
            drain: Parsed::flag_or_file(self.drain, &config.drain)
                .map_or(Duration::ZERO, |time| time.0),
        }
    }

    /// Ends a `--check` that found nothing wrong.
    pub(crate) fn pass_check(&self) -> anyhow::Result<()> {
        let comment = if self.print { "# " } else { "" };
        output::line(&match &self.config {
            Some(path) => format!("{comment}{} is valid", path.display()),
            None => format!("{comment}the flags are valid"),
        })?;
        if self.print {
            understood::print()?;
        }
        Ok(())
    }
}
