//! A relay's main thread: it follows the signals and the peers' names, and never touches a datagram.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use fairlag_net::clock;
use fairlag_net::signals::Signal;
use fairlag_relay::RelaySettings;
use tracing::{info, warn};

use super::plan::Plan;
use super::report::{ClientRow, Status};
use super::worker::Worker;
use super::{ROLE, RelayOptions};
use crate::control::{self, Query};
use crate::daemon::{self, DaemonArgs};
use crate::output::printable;
use crate::udp::{Backend, Remote, WorkerHandle, cannot_listen, wait_for_signal};

/// How often the peers' names are looked up again. In a fleet, one name lists them all.
const LOOK_UP_INTERVAL: Duration = Duration::from_secs(15);

/// The arguments of `fairlag relay`.
#[derive(clap::Args)]
pub(crate) struct RelayArgs {
    #[command(flatten)]
    options: RelayOptions,
    #[command(flatten)]
    daemon: DaemonArgs,
}

/// Looks up the peers' names. A name whose look-up fails keeps its last addresses, and the failure
/// is logged once.
#[derive(Default)]
struct PeerResolver(HashMap<Remote, Resolution>);

#[derive(Default)]
struct Resolution {
    addresses: Vec<SocketAddr>,
    is_failing: bool,
}

impl PeerResolver {
    fn look_up(&mut self, peers: &[Remote]) -> Vec<SocketAddr> {
        self.0.retain(|peer, _| peers.contains(peer));
        for peer in peers {
            let known = self.0.entry(peer.clone()).or_default();
            match peer.resolve_all() {
                Ok(addresses) => {
                    *known = Resolution {
                        addresses,
                        is_failing: false,
                    }
                }
                Err(_) if known.is_failing => {}
                Err(cause) => {
                    known.is_failing = true;
                    warn!(
                        "{}; it will be tried again",
                        printable(&format!("{cause:#}"))
                    );
                }
            }
        }
        let all = self
            .0
            .values()
            .flat_map(|known| known.addresses.iter().copied());
        BTreeSet::from_iter(all).into_iter().collect()
    }
}

/// Runs a relay until it is told to stop.
pub(crate) fn run(args: &RelayArgs) -> anyhow::Result<()> {
    args.daemon.start_logging();
    let config = args.daemon.config()?;
    let settings = args.daemon.settings(&config, ROLE);
    let mut plan = args.options.clone().or(config.relay).plan()?;
    plan.keys.warn_of_readable();
    warn_if_open(&plan.settings);
    if args.daemon.check {
        return args.daemon.pass_check();
    }
    let startup = plan.startup;
    let mut resolver = PeerResolver::default();
    UdpSocket::bind(startup.listen).map_err(|error| cannot_listen(startup.listen, &error))?;
    plan.settings.peers = resolver.look_up(&plan.peers);
    let signals = daemon::take_signals()?;
    let listeners = settings.open()?;
    let remote: Vec<IpAddr> = plan.settings.peers.iter().map(SocketAddr::ip).collect();
    let (mut ios, steering, backend) = startup.io.open(&[startup.listen.ip()], &remote, 1)?;
    let io = ios.pop().context("no back end was opened")?;
    let (worker, listen) = Worker::start(io, startup, plan.settings.clone())?;
    let worker = Arc::new(worker);
    let summary = backend.to_string();
    let asked = Arc::clone(&worker);
    let service = listeners.serve(move |query| answer(&asked, listen, &backend, query))?;
    info!("{ROLE} is up: {listen}, on {}", printable(&summary));
    loop {
        wait_for_signal(signals.as_fd(), Some(clock::now() + LOOK_UP_INTERVAL));
        let outcome = match signals.take() {
            Some(Signal::Stop) => {
                service.drain(&signals);
                let io = worker.call(Worker::stop)??;
                drop((steering, io));
                return Ok(());
            }
            Some(Signal::Reload) => Some(reload(args, &settings, &mut plan)),
            None => None,
        };
        let reloaded = matches!(outcome, Some(Ok(())));
        let peers = resolver.look_up(&plan.peers);
        if reloaded || peers != plan.settings.peers {
            plan.settings.peers = peers;
            let settings: RelaySettings = plan.settings.clone();
            worker.call(|worker| worker.reconfigure(settings))?;
        }
        if reloaded {
            info!("reloaded");
        }
        if let Some(outcome) = outcome {
            service.note_reload(outcome.context("nothing was reloaded"));
        }
    }
}

fn warn_if_open(settings: &RelaySettings) {
    if settings.token_keys.is_none() {
        warn!(
            "this relay is open: anyone who reaches it can join, read and publish, and sessions \
             are not encrypted; give --token-key-file to admit only players with a token"
        );
    }
}

fn reload(args: &RelayArgs, settings: &daemon::Settings, plan: &mut Plan) -> anyhow::Result<()> {
    let config = args.daemon.config()?;
    settings.warn_of_change(&args.daemon.settings(&config, ROLE));
    let new = args.options.clone().or(config.relay).plan()?;
    if new.startup != plan.startup {
        warn!("`listen`, `io` and `clock-skew` stay as they are until a restart");
    }
    new.keys.warn_of_readable();
    if plan.settings.token_keys.is_some() {
        warn_if_open(&new.settings);
    }
    *plan = Plan {
        startup: plan.startup,
        ..new
    };
    Ok(())
}

fn answer(
    worker: &WorkerHandle<Worker>,
    listen: SocketAddr,
    backend: &Backend,
    query: Query,
) -> anyhow::Result<String> {
    Ok(match query {
        Query::Status => {
            let (report, datagrams, events) = worker.call(|worker| worker.status())?;
            serde_json::to_string(&Status {
                role: ROLE.into(),
                listen,
                backend: backend.with(vec![(worker.call(|it| it.paths())?, worker.failures())]),
                datagrams,
                events,
                report,
            })?
        }
        Query::Players => {
            let clients = worker.call(|worker| worker.clients())?.into_iter();
            serde_json::to_string(&Vec::from_iter(clients.map(ClientRow::new)))?
        }
        _ => control::NO_ROWS.into(),
    })
}
