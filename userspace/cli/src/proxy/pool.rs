//! Spreads a proxy's matches over its workers, and adds and removes them at a reload.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use fairlag_net::io::Steering;
use fairlag_proxy::MatchReport;
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use tracing::{error, warn};

use super::options::ProcessOptions;
use super::plan::{MatchKey, Plan, Remotes};
use super::role::Role;
use super::settings::ProxySettings;
use super::tcp::{self, TcpForwarder, TcpPlan, TcpPort};
use super::worker::{MatchId, Worker};
use crate::output::printable;
use crate::udp::{Backend, IoChoice, WorkerHandle, cannot_listen, close_all};

/// The worker that has the port which the matches of `--agones` share.
const AGONES_WORKER: usize = 0;

/// Who asked for a match, and so may end it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Config,
    Agones,
}

/// Where a match runs.
struct Placement {
    worker: usize,
    id: MatchId,
    remote: SocketAddr,
    origin: Origin,
    tcp: Option<TcpPort>,
}

/// The workers, and their matches.
pub(super) struct WorkerPool<R: Role> {
    pub(super) workers: Arc<[WorkerHandle<Worker<R>>]>,
    pub(super) tcp: TcpForwarder,
    matches: HashMap<MatchKey, Placement>,
    /// How many matches the config asks for.
    wanted: usize,
    agones_port: Option<SocketAddr>,
    process: ProcessOptions,
    steering: Option<Steering>,
}

impl<R: Role> WorkerPool<R> {
    pub(super) fn start(settings: &ProxySettings<R>) -> anyhow::Result<(Self, Backend)> {
        let count = settings.workers()?;
        let choice = settings.process.io.unwrap_or_default();
        let (local, remote) = settings.addresses();
        let (ios, steering, backend) = choice.open(&local, &remote, count)?;
        let workers = ios
            .into_iter()
            .enumerate()
            .map(|(number, io)| Worker::spawn(number, io, settings.process.busy_poll));
        let mut pool = Self {
            workers: workers.collect::<io::Result<_>>()?,
            tcp: TcpForwarder::default(),
            matches: HashMap::new(),
            wanted: settings.plans.len(),
            agones_port: settings.agones.as_ref().map(|it| it.listen),
            process: settings.process,
            steering,
        };
        pool.keep_agones_port(settings)?;
        for plan in &settings.plans {
            pool.add(plan.clone(), Origin::Config)?;
        }
        Ok((pool, backend))
    }

    fn keep_agones_port(&self, settings: &ProxySettings<R>) -> anyhow::Result<()> {
        let Some(agones) = &settings.agones else {
            return Ok(());
        };
        let listen = agones.listen;
        let options = agones.template.port_options();
        let kept =
            self.workers[AGONES_WORKER].call(move |it| it.keep_listening(listen, options))?;
        kept.map_err(|error| cannot_listen(listen, &error))
    }

    pub(super) fn summary(&self) -> String {
        match self.matches.iter().next() {
            Some((key, placement)) if self.matches.len() == 1 => {
                format!("{} to {}", key.listen, placement.remote)
            }
            _ => format!("{} matches", self.matches.len()),
        }
    }

    /// The matches that the config has asked for.
    fn configured(&self) -> impl Iterator<Item = (&MatchKey, &Placement)> {
        (self.matches.iter()).filter(|(_, placement)| placement.origin == Origin::Config)
    }

    pub(super) fn remotes(&self) -> Remotes {
        let configured = self.configured();
        configured
            .map(|(key, it)| (key.clone(), it.remote))
            .collect()
    }

    /// Checks that the new matches' addresses can be bound, before any old match is ended for them.
    fn try_listening(&self, settings: &ProxySettings<R>) -> anyhow::Result<()> {
        let ours: HashSet<u16> = self
            .configured()
            .map(|(key, _)| key.listen.port())
            .collect();
        let with_tcp = self.configured().filter(|(_, it)| it.tcp.is_some());
        let ours_on_tcp: HashSet<u16> = with_tcp.map(|(key, _)| key.listen.port()).collect();
        let running = self.remotes();
        for plan @ Plan { listen, tcp, .. } in &settings.plans {
            let mut probe = *listen;
            if ours.contains(&listen.port()) {
                probe.set_port(0);
            }
            if !running.contains_key(&plan.key()) {
                UdpSocket::bind(probe).map_err(|error| cannot_listen(*listen, &error))?;
            }
            if tcp.is_some() && !ours_on_tcp.contains(&listen.port()) {
                tcp::bind(*listen)
                    .map_err(|error| cannot_listen(*listen, &error).context("TCP"))?;
            }
        }
        Ok(())
    }

    /// The report of each match of the config. A worker that does not answer has none.
    pub(super) fn reports(&self) -> HashMap<MatchKey, MatchReport> {
        let mut reports = HashMap::new();
        for (number, worker) in self.workers.iter().enumerate() {
            let own = self.configured().filter(|(_, it)| it.worker == number);
            let ids = Vec::from_iter(own.map(|(key, it)| (key.clone(), it.id)));
            let report = |worker: &mut Worker<R>| {
                Vec::from_iter(ids.into_iter().map(|(key, id)| (key, worker.report(id))))
            };
            reports.extend(worker.call(report).unwrap_or_default());
        }
        reports
    }

    /// Starts a match of the config, in place of the one that has its key.
    pub(super) fn replace(&mut self, plan: Plan<R::Settings>) -> anyhow::Result<()> {
        let key = plan.key();
        if self.configured().any(|(running, _)| *running == key) {
            self.remove(&key)?;
        }
        self.add(plan, Origin::Config)
    }

    /// Explains why a match could not open a socket.
    fn cannot_open(&self, listen: SocketAddr, error: &io::Error) -> anyhow::Error {
        match getrlimit(Resource::RLIMIT_NOFILE) {
            Ok((limit, _)) if error.raw_os_error() == Some(Errno::EMFILE as i32) => {
                let total = self.wanted.max(self.matches.len() + 1);
                // The matches that did fit show how many files each takes.
                let needed = (limit as usize).saturating_mul(total) / self.matches.len().max(1);
                anyhow!(
                    "the limit on open files (`ulimit -n`) is {limit}, and {total} matches need \
                     about {needed}: raise it, or LimitNOFILE under systemd"
                )
            }
            _ => cannot_listen(listen, error),
        }
    }

    /// The worker that has the port at `listen`, or else the one with the fewest matches.
    fn choose_worker(&self, listen: SocketAddr) -> usize {
        if self.agones_port == Some(listen) {
            return AGONES_WORKER;
        }
        let mut load = vec![0; self.workers.len()];
        for (key, placement) in &self.matches {
            if key.listen == listen {
                return placement.worker;
            }
            load[placement.worker] += 1;
        }
        (0..load.len()).min_by_key(|it| load[*it]).unwrap_or(0)
    }

    fn open_tcp(&mut self, listen: SocketAddr, plan: TcpPlan) -> anyhow::Result<TcpPort> {
        let opened = self.tcp.listen(listen, plan);
        opened.map_err(|error| self.cannot_open(listen, &error).context("TCP"))
    }

    pub(super) fn add(
        &mut self,
        mut plan: Plan<R::Settings>,
        origin: Origin,
    ) -> anyhow::Result<()> {
        let key = plan.key();
        let remote = plan.remote;
        let worker = self.choose_worker(key.listen);
        let tcp = plan.tcp.take().map(|it| self.open_tcp(key.listen, it));
        let tcp = tcp.transpose()?;
        let id = self.workers[worker].call(|worker| worker.start(plan))?;
        let id = id.map_err(|error| self.cannot_open(key.listen, &error))?;
        let placement = Placement {
            worker,
            id,
            remote,
            origin,
            tcp,
        };
        self.matches.insert(key, placement);
        Ok(())
    }

    /// Gives a running match new options. Its two addresses must be unchanged.
    pub(super) fn reconfigure(&mut self, mut plan: Plan<R::Settings>) -> anyhow::Result<()> {
        let key = plan.key();
        let mut placement = self.matches.remove(&key).context("it is not running")?;
        let tcp = match (placement.tcp.take(), plan.tcp.take()) {
            (Some(port), Some(plan)) => {
                port.reconfigure(plan);
                Ok(Some(port))
            }
            (None, Some(plan)) => self.open_tcp(key.listen, plan).map(Some),
            (_, None) => Ok(None),
        };
        let outcome = tcp.map(|port| placement.tcp = port);
        let Placement { worker, id, .. } = placement;
        self.matches.insert(key, placement);
        self.workers[worker].call(move |worker| worker.reconfigure(id, plan))?;
        outcome
    }

    pub(super) fn remove(&mut self, key: &MatchKey) -> anyhow::Result<()> {
        match self.matches.remove(key) {
            Some(Placement { worker, id, .. }) => self.workers[worker].call(move |it| it.stop(id)),
            None => Ok(()),
        }
    }

    /// Applies a new configuration. A match whose two addresses are unchanged keeps running.
    pub(super) fn reload(&mut self, settings: &ProxySettings<R>) -> anyhow::Result<()> {
        if settings.agones.as_ref().map(|it| it.listen) != self.agones_port {
            bail!("`agones` and its `listen` can be changed only by a restart");
        }
        if let (Some(steering), Some(IoChoice::Xdp)) = (&self.steering, self.process.io) {
            let (local, remote) = settings.addresses();
            if let Some(interface) = steering.missing(&local, &remote)? {
                let interface = printable(&interface);
                warn!("AF_XDP is not set up on {interface}, which is on sockets until a restart");
            }
        }
        self.try_listening(settings)?;
        if settings.process != self.process {
            warn!("`io`, `workers` and `busy-poll` stay as they are until a restart");
        }
        settings.keys.warn_of_readable();
        self.wanted = settings.plans.len();
        self.keep_agones_port(settings)?;
        let kept: Remotes = settings
            .plans
            .iter()
            .map(|it| (it.key(), it.remote))
            .collect();
        for (key, remote) in self.remotes() {
            if kept.get(&key) != Some(&remote) {
                self.remove(&key)?;
            }
        }
        for plan in settings.plans.iter().cloned() {
            if self.matches.contains_key(&plan.key()) {
                self.reconfigure(plan)?;
            } else if let Err(cause) = self.add(plan, Origin::Config) {
                error!("a match was not added: {cause:#}");
            }
        }
        Ok(())
    }

    pub(super) fn stop(self) -> anyhow::Result<()> {
        let stop = |worker: &WorkerHandle<Worker<R>>| Ok(worker.call(Worker::stop_all)??);
        let ios = self
            .workers
            .iter()
            .map(stop)
            .collect::<anyhow::Result<_>>()?;
        drop(self.steering);
        close_all(ios);
        Ok(())
    }
}
