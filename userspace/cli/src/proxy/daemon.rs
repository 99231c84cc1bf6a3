//! A proxy's main thread: it turns options into matches, spreads them over the workers, and
//! follows the signals. It never touches a datagram.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail};
use fairlag_net::io::Steering;
use fairlag_net::signals::Signal;
use fairlag_net::wait;
use serde_json::Value;
use tracing::{error, info, warn};

use super::options::Process;
use super::report::Status;
use super::worker::{MatchId, Worker};
use super::{KeyFiles, Plan, Role};
use crate::config::Config;
use crate::control::Query;
use crate::daemon::DaemonArgs;
use crate::output::printable;
use crate::udp::{Backend, Handle, IoChoice, cannot_listen};
use crate::usage::Usage;

/// Each worker has a socket on every queue, so their product must stay modest.
const MAX_WORKERS: usize = 64;

/// Under the time between an idle link's frames, which must not keep a core busy.
const MAX_BUSY_POLL: Duration = Duration::from_millis(100);

/// The arguments of either proxy.
#[derive(clap::Args)]
pub(crate) struct ProxyArgs<R: clap::Args> {
    #[command(flatten)]
    options: R,
    #[command(flatten)]
    daemon: DaemonArgs,
}

/// What the flags and the config file ask for.
struct Wanted<R: Role> {
    process: Process,
    plans: Vec<Plan<R::Settings>>,
    keys: KeyFiles,
}

impl<R: Role> Wanted<R> {
    /// Flags win over a match's keys, and those over the section's.
    fn new(flags: &R, config: Config) -> anyhow::Result<Self> {
        let (mut section, mut keys) = (R::section(config), KeyFiles::default());
        let matches = section.take_matches();
        let whole = flags.clone().or(&section);
        let process = whole.process();
        if process.busy_poll > Some(MAX_BUSY_POLL) {
            return Err(Usage("--busy-poll must be at most 100ms".into()).into());
        }
        let mut plans = Vec::new();
        if matches.is_empty() {
            plans.push(whole.plan(&mut keys)?);
        }
        for (number, mut own) in (1..).zip(matches) {
            let label = format!(
                "match {}",
                own.name().map_or(number.to_string(), str::to_owned)
            );
            if own.process() != Process::default() || !own.take_matches().is_empty() {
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
                    .plan(&mut keys)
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

    fn workers(&self) -> Result<usize, Usage> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        match self.process.workers.map(usize::from) {
            None => Ok(self.plans.len().min(cores).min(MAX_WORKERS)),
            Some(workers @ 1..=MAX_WORKERS) => Ok(workers),
            Some(_) => Err(Usage(format!("--workers must be from 1 to {MAX_WORKERS}"))),
        }
    }

    /// The local addresses and the remote ones, by which interfaces are chosen.
    fn addresses(&self) -> (Vec<IpAddr>, Vec<IpAddr>) {
        self.plans
            .iter()
            .map(|plan| (plan.listen.ip(), plan.remote.ip()))
            .unzip()
    }
}

/// Runs a proxy until it is told to stop.
pub(crate) fn run<R: Role>(args: &ProxyArgs<R>) -> anyhow::Result<()> {
    let signals = args.daemon.start()?;
    let config = args.daemon.config()?;
    let settings = args.daemon.settings(&config, R::NAME);
    let wanted = Wanted::new(&args.options, config)?;
    if args.daemon.check {
        wanted.workers()?;
        wanted.keys.warn_of_readable();
        return args.daemon.pass_check();
    }
    // A taken port is the clearest sign of a second daemon, so it is reported first.
    for plan in &wanted.plans {
        UdpSocket::bind(plan.listen).map_err(|error| cannot_listen(plan.listen, &error))?;
    }
    let endpoints = settings.open()?;
    let (mut fleet, backend) = Fleet::start(&wanted)?;
    let (workers, summary) = (Arc::clone(&fleet.workers), backend.to_string());
    let service = endpoints.serve(move |query| answer(&workers, &backend, query))?;
    wanted.keys.warn_of_readable();
    info!(
        "{} is up: {}, on {}",
        R::NAME,
        fleet.summary(),
        printable(&summary)
    );
    loop {
        wait::readable([Some(signals.as_fd())], None)?;
        match signals.take() {
            Some(Signal::Stop) => {
                service.drain(&signals);
                return fleet.stop();
            }
            Some(Signal::Reload) => {
                let wanted = args
                    .daemon
                    .config()
                    .and_then(|config| Wanted::new(&args.options, config));
                match wanted.and_then(|wanted| fleet.reload(&wanted)) {
                    Ok(()) => info!("reloaded: {}", fleet.summary()),
                    Err(cause) => {
                        error!("nothing was reloaded: {}", printable(&format!("{cause:#}")))
                    }
                }
            }
            None => {}
        }
    }
}

fn answer<R: Role>(
    workers: &[Handle<Worker<R>>],
    backend: &Backend,
    query: Query,
) -> anyhow::Result<Value> {
    Ok(match query {
        Query::Status => {
            let mut status = Status::new(R::NAME, backend.clone(), workers.len());
            for (number, worker) in workers.iter().enumerate() {
                let (counters, matches) = worker.call(move |worker| worker.status(number))?;
                status.add(counters, matches);
            }
            serde_json::to_value(status)?
        }
        Query::Players => {
            let rows = workers
                .iter()
                .map(|worker| worker.call(|worker| worker.players()));
            let rows: Vec<_> = rows.collect::<anyhow::Result<_>>()?;
            serde_json::to_value(rows.iter().flatten().collect::<Vec<_>>())?
        }
        Query::Flows => Value::Null,
    })
}

/// Where a match runs.
struct Placed {
    worker: usize,
    id: MatchId,
    remote: SocketAddr,
}

/// The workers, and their matches by listen address.
struct Fleet<R: Role> {
    workers: Arc<[Handle<Worker<R>>]>,
    matches: HashMap<SocketAddr, Placed>,
    process: Process,
    steering: Option<Steering>,
}

impl<R: Role> Fleet<R> {
    fn start(wanted: &Wanted<R>) -> anyhow::Result<(Self, Backend)> {
        let (count, choice) = (wanted.workers()?, wanted.process.io.unwrap_or_default());
        let (local, remote) = wanted.addresses();
        let (ios, steering, backend) = choice.open(&local, &remote, count)?;
        let workers = ios
            .into_iter()
            .enumerate()
            .map(|(number, io)| Worker::spawn(number, io, wanted.process.busy_poll));
        let mut fleet = Self {
            workers: workers.collect::<io::Result<_>>()?,
            matches: HashMap::new(),
            process: wanted.process,
            steering,
        };
        wanted
            .plans
            .iter()
            .try_for_each(|plan| fleet.add(plan.clone()))?;
        Ok((fleet, backend))
    }

    fn summary(&self) -> String {
        match self.matches.iter().next() {
            Some((listen, placed)) if self.matches.len() == 1 => {
                format!("{listen} to {}", placed.remote)
            }
            _ => format!("{} matches", self.matches.len()),
        }
    }

    /// Starts a match on the worker that has the fewest.
    fn add(&mut self, plan: Plan<R::Settings>) -> anyhow::Result<()> {
        let mut load = vec![0; self.workers.len()];
        self.matches
            .values()
            .for_each(|placed| load[placed.worker] += 1);
        let worker = (0..load.len())
            .min_by_key(|worker| load[*worker])
            .unwrap_or(0);
        let (listen, remote) = (plan.listen, plan.remote);
        let id = self.workers[worker].call(|worker| worker.start(plan))?;
        let id = id.map_err(|error| cannot_listen(listen, &error))?;
        self.matches.insert(listen, Placed { worker, id, remote });
        Ok(())
    }

    /// A match whose two addresses are unchanged plays on.
    fn reload(&mut self, wanted: &Wanted<R>) -> anyhow::Result<()> {
        if let (Some(steering), Some(IoChoice::Xdp)) = (&self.steering, self.process.io) {
            let (local, remote) = wanted.addresses();
            if let Some(interface) = steering.missing(&local, &remote)? {
                bail!("AF_XDP is not set up on {interface}: restart to add an interface");
            }
        }
        if wanted.process != self.process {
            warn!("`io`, `workers` and `busy-poll` stay as they are until a restart");
        }
        wanted.keys.warn_of_readable();
        let kept: HashSet<_> = wanted
            .plans
            .iter()
            .map(|plan| (plan.listen, plan.remote))
            .collect();
        let ended = self
            .matches
            .extract_if(|listen, placed| !kept.contains(&(*listen, placed.remote)));
        for (_, Placed { worker, id, .. }) in ended {
            self.workers[worker].call(move |worker| worker.stop(id))?;
        }
        for plan in wanted.plans.iter().cloned() {
            if let Some(&Placed { worker, id, .. }) = self.matches.get(&plan.listen) {
                self.workers[worker].call(move |worker| worker.reconfigure(id, plan))?;
            } else if let Err(cause) = self.add(plan) {
                error!("a match was not added: {cause:#}");
            }
        }
        Ok(())
    }

    fn stop(self) -> anyhow::Result<()> {
        self.workers
            .iter()
            .try_for_each(|worker| Ok(worker.call(Worker::stop_all)??))
    }
}
