//! Turns a proxy's flags and config file into a checked plan for each match.

use std::collections::HashSet;
use std::net::IpAddr;
use std::thread;
use std::time::Duration;

use anyhow::Context;

use super::options::Process;
use super::{KeyFiles, Plan, Remotes, Role};
use crate::config::Config;
use crate::usage::Usage;

/// Each worker has a socket on every queue, so their product must stay modest.
const MAX_WORKERS: usize = 64;

/// Under the time between an idle link's frames, which must not keep a core busy.
const MAX_BUSY_POLL: Duration = Duration::from_millis(100);

/// What the flags and the config file ask for.
pub(super) struct Wanted<R: Role> {
    pub(super) process: Process,
    pub(super) plans: Vec<Plan<R::Settings>>,
    pub(super) keys: KeyFiles,
}

impl<R: Role> Wanted<R> {
    /// Flags win over a match's keys, and those over the section's.
    pub(super) fn new(flags: &R, config: Config, running: &Remotes) -> anyhow::Result<Self> {
        let (mut section, mut keys) = (R::section(config), KeyFiles::default());
        let matches = section.take_matches();
        let whole = flags.clone().or(&section);
        let process = whole.process();
        if process.busy_poll > Some(MAX_BUSY_POLL) {
            return Err(Usage("--busy-poll must be at most 100ms".into()).into());
        }
        let mut plans = Vec::new();
        if matches.is_none() {
            plans.push(whole.plan(&mut keys, running)?);
        }
        for (number, mut own) in (1..).zip(matches.unwrap_or_default()) {
            let label = format!(
                "match {}",
                own.name().map_or(number.to_string(), str::to_owned)
            );
            if own.process() != Process::default() || own.take_matches().is_some() {
                let problem = format!(
                    "{label}: `io`, `workers`, `busy-poll` and `match` belong under [{}]",
                    R::NAME
                );
                return Err(Usage(problem).into());
            }
            plans.push(
                flags
                    .clone()
                    .or(&own)
                    .or(&section)
                    .plan(&mut keys, running)
                    .context(label)?,
            );
        }
        let mut seen = HashSet::new();
        if let Some(Plan { listen, .. }) = plans.iter().find(|plan| !seen.insert(plan.listen)) {
            let problem = format!("two matches listen on {listen}: give each its own `listen`");
            return Err(Usage(problem).into());
        }
        Ok(Self {
            process,
            plans,
            keys,
        })
    }

    pub(super) fn workers(&self) -> Result<usize, Usage> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        match self.process.workers.map(usize::from) {
            None => Ok(self.plans.len().min(cores).clamp(1, MAX_WORKERS)),
            Some(workers @ 1..=MAX_WORKERS) => Ok(workers),
            Some(_) => Err(Usage(format!("--workers must be from 1 to {MAX_WORKERS}"))),
        }
    }

    /// The local addresses and the remote ones, by which interfaces are chosen.
    pub(super) fn addresses(&self) -> (Vec<IpAddr>, Vec<IpAddr>) {
        self.plans
            .iter()
            .map(|plan| (plan.listen.ip(), plan.remote.ip()))
            .unzip()
    }
}
