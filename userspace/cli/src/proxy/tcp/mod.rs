//! `--tcp`: passes each TCP connection through as it is, on one thread that the workers never wait
//! for. A player proxy opens a connection of its own to the server proxy for each of a player's.

mod connection;
mod greeting;

use std::future::pending;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{io, thread};

use fairlag_core::{Instant, Limits};
use fairlag_net::clock;
use fairlag_tunnel::Keyring;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::runtime::{self, Handle};
use tokio::task::{JoinHandle, JoinSet};

use self::connection::{Admissions, Outcome};
use super::filter::AddressFilter;
use crate::udp::Counts;

/// The connections that the kernel keeps until they are accepted.
const BACKLOG: i32 = 1024;

/// The pause after a failure to accept, so that a lack of descriptors does not take a whole core.
const RETRY: Duration = Duration::from_millis(100);

/// A failure is logged at most this often, and is shown in `status` for this long.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
const FAILURE_MEMORY: Duration = Duration::from_secs(60);

/// What one match does with a connection.
#[derive(Clone)]
pub(crate) struct TcpPlan {
    pub(super) remote: SocketAddr,
    pub(super) keys: Keyring,
    pub(super) limits: Limits,
    pub(super) filter: Arc<AddressFilter>,
    /// A server proxy has this.
    pub(super) game: Option<GameSide>,
}

/// How the game learns who is calling.
#[derive(Clone)]
pub(crate) struct GameSide {
    pub(super) sources: Vec<IpAddr>,
    pub(super) transparent: bool,
    pub(super) proxy_protocol: bool,
}

/// What has become of the connections of all matches.
#[derive(Clone, Default)]
pub(super) struct TcpStats(Arc<Mutex<Tallies>>);

#[derive(Default)]
struct Tallies {
    counts: Counts,
    last_failure: Option<(Instant, String)>,
    quiet_until: Instant,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl TcpStats {
    pub(super) fn counts(&self) -> Counts {
        lock(&self.0).counts.clone()
    }

    pub(super) fn problem(&self) -> Option<String> {
        let (at, problem) = lock(&self.0).last_failure.clone()?;
        (clock::now() - at < FAILURE_MEMORY).then_some(problem)
    }

    fn record(&self, outcome: Outcome) {
        let mut tallies = lock(&self.0);
        *tallies.counts.entry(outcome.name().into()).or_default() += 1;
        if let Outcome::Failed(problem) | Outcome::TooMany(problem) = outcome {
            let now = clock::now();
            if tallies.quiet_until <= now {
                tallies.quiet_until = now + LOG_INTERVAL;
                tracing::warn!("{problem}");
            }
            tallies.last_failure = Some((now, problem));
        }
    }
}

/// The thread, which is started for the first match that needs it.
#[derive(Default)]
pub(super) struct TcpForwarder {
    runtime: Option<Handle>,
    pub(super) stats: TcpStats,
}

impl TcpForwarder {
    fn runtime(&mut self) -> io::Result<Handle> {
        if let Some(handle) = &self.runtime {
            return Ok(handle.clone());
        }
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let handle = runtime.handle().clone();
        let builder = thread::Builder::new().name("tcp".into());
        builder.spawn(move || runtime.block_on(pending::<()>()))?;
        Ok(self.runtime.insert(handle).clone())
    }

    pub(super) fn listen(&mut self, address: SocketAddr, plan: TcpPlan) -> io::Result<TcpPort> {
        let runtime = self.runtime()?;
        let listener = {
            let _inside = runtime.enter();
            TcpListener::from_std(bind(address)?)?
        };
        let plan = Arc::new(Mutex::new(Arc::new(plan)));
        let task = runtime.spawn(accept(listener, Arc::clone(&plan), self.stats.clone()));
        Ok(TcpPort {
            plan,
            task,
            runtime,
        })
    }
}

pub(super) fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let kind = Type::STREAM.nonblocking();
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// One match's TCP port. Dropping it closes the port and its connections.
pub(super) struct TcpPort {
    plan: Arc<Mutex<Arc<TcpPlan>>>,
    task: JoinHandle<()>,
    runtime: Handle,
}

impl TcpPort {
    /// Changes the plan for new connections.
    pub(super) fn reconfigure(&self, plan: TcpPlan) {
        *lock(&self.plan) = Arc::new(plan);
    }
}

impl Drop for TcpPort {
    fn drop(&mut self) {
        self.task.abort();
        // The port must be free before another match asks for it.
        let _ = self.runtime.block_on(&mut self.task);
    }
}

async fn accept(listener: TcpListener, plan: Arc<Mutex<Arc<TcpPlan>>>, stats: TcpStats) {
    let admissions = Admissions::default();
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, mut peer)) => {
                peer.set_ip(peer.ip().to_canonical());
                let plan = Arc::clone(&lock(&plan));
                let admissions = admissions.clone();
                connections.spawn(connection::serve(
                    stream,
                    peer,
                    plan,
                    admissions,
                    stats.clone(),
                ));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                let problem = format!("cannot accept a TCP connection (see `ulimit -n`): {error}");
                stats.record(Outcome::Failed(problem));
                tokio::time::sleep(RETRY).await;
            }
        }
        while connections.try_join_next().is_some() {}
    }
}
