//! `--agones`: a player proxy has one match for each allocated GameServer of a namespace.
//!
//! [`watch`] keeps a list of them on a thread of its own, and [`Fleet`] brings the pool's matches
//! into line with that list on the main thread. While the API cannot be reached, the list stands.

mod game_server;
#[cfg(feature = "agones")]
mod watch;

use std::collections::{BTreeMap, HashMap};
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, bail};
use fairlag_core::Instant;
use fairlag_net::clock;
use tracing::info;

use self::game_server::{GameServer, Route};
use super::plan::MatchKey;
use super::pool::{Origin, WorkerPool};
use super::problems::Problems;
use super::resolve::Answers;
use super::role::Role;
use super::tokens::Token;
use crate::output::printable;
use crate::udp::keys::KeyFiles;
use crate::usage::Usage;

/// A match that could not be started is tried again this often.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// Which GameServers to watch.
#[derive(Clone, PartialEq)]
pub(crate) struct Selection {
    pub(super) namespace: String,
    pub(super) labels: Option<String>,
}

impl Selection {
    pub(super) fn check(&self) -> Result<(), Usage> {
        let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        if self.namespace.is_empty() || !self.namespace.chars().all(is_allowed) {
            let problem = "--agones takes the name of a namespace, such as default";
            return Err(Usage(problem.into()));
        }
        if !cfg!(feature = "agones") {
            let problem = "--agones needs a build with `cargo build --features agones`";
            return Err(Usage(problem.into()));
        }
        Ok(())
    }
}

/// What the watch has learned.
#[derive(Default)]
struct Listing {
    /// The allocated GameServers by name, once a whole list of them has been read.
    servers: Option<BTreeMap<String, GameServer>>,
    error: Option<String>,
}

/// The listing, and the means to tell the main thread that it has changed.
pub(super) struct SharedListing {
    listing: Mutex<Listing>,
    bell: UnixStream,
}

impl SharedListing {
    fn lock(&self) -> MutexGuard<'_, Listing> {
        self.listing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.lock().servers.is_some()
    }

    fn change(&self, change: impl FnOnce(&mut Listing)) {
        change(&mut self.lock());
        // If the socket is full, the main thread has yet to wake anyway.
        let _ = (&self.bell).write(&[0]);
    }
}

struct RunningMatch {
    server: GameServer,
    key: MatchKey,
    remote: SocketAddr,
    tokens: Vec<Token>,
    /// It was planned with the options as they now are.
    is_current: bool,
}

pub(super) struct Fleet<R> {
    /// The options of every match. Their `listen` is the port that tokens share.
    template: R,
    keys: KeyFiles,
    listen: SocketAddr,
    pub(super) shared: Arc<SharedListing>,
    changes: UnixStream,
    running: BTreeMap<String, RunningMatch>,
    /// The GameServer that has each token.
    holders: HashMap<Token, String>,
    pub(super) problems: Problems,
    retry_at: Option<Instant>,
}

impl<R: Role> Fleet<R> {
    pub(super) fn start(
        selection: &Selection,
        template: R,
        keys: KeyFiles,
    ) -> anyhow::Result<Self> {
        let (bell, changes) = UnixStream::pair()?;
        bell.set_nonblocking(true)?;
        changes.set_nonblocking(true)?;
        let listing = Mutex::default();
        let shared = Arc::new(SharedListing { listing, bell });
        #[cfg(feature = "agones")]
        watch::spawn(selection.clone(), Arc::clone(&shared))?;
        info!("watching the GameServers of {}", selection.namespace);
        Ok(Self {
            listen: template.common().required_listen()?,
            template,
            keys,
            shared,
            changes,
            running: BTreeMap::new(),
            holders: HashMap::new(),
            problems: Problems::default(),
            retry_at: None,
        })
    }

    /// This is readable when [`Self::poll`] is due before its deadline.
    pub(super) fn changes(&self) -> BorrowedFd<'_> {
        self.changes.as_fd()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    /// Gives every match new options and keys.
    pub(super) fn reconfigure(&mut self, template: R, keys: KeyFiles) {
        self.template = template;
        self.keys = keys;
        (self.running.values_mut()).for_each(|running| running.is_current = false);
        self.shared.change(|_| {});
    }

    pub(super) fn poll(&mut self, pool: &mut WorkerPool<R>) {
        let has_changed = self.changes.read(&mut [0; 4096]).is_ok();
        if !has_changed && self.retry_at.is_none_or(|at| clock::now() < at) {
            return;
        }
        let listing = self.shared.lock();
        let servers = listing.servers.clone().unwrap_or_default();
        let mut problems = Vec::from_iter(listing.error.clone());
        drop(listing);

        let is_gone = |name: &String, _: &mut RunningMatch| !servers.contains_key(name);
        for (name, running) in Vec::from_iter(self.running.extract_if(.., is_gone)) {
            self.release_tokens(&running.tokens);
            problems.extend(pool.remove(&running.key).err().map(|it| it.to_string()));
            info!("dropped the match of GameServer {}", printable(&name));
        }
        let mut changed = Vec::from_iter(servers.into_iter().filter(|(name, server)| {
            let running = self.running.get(name);
            !running.is_some_and(|it| it.is_current && it.server == *server)
        }));
        // Matches that run go first, so that a token which one gives up is free for a new one.
        changed.sort_by_key(|(name, _)| !self.running.contains_key(name));
        for (name, server) in changed {
            if let Err(error) = self.apply(&name, server, pool) {
                problems.push(format!("GameServer {name}: {error:#}"));
            }
        }
        self.retry_at = (!problems.is_empty()).then(|| clock::now() + RETRY_INTERVAL);
        self.problems.set(problems);
    }

    fn release_tokens(&mut self, tokens: &[Token]) {
        for token in tokens {
            self.holders.remove(token);
        }
    }

    /// Starts or changes a GameServer's match. If its description is faulty, a match that is
    /// running plays on as it was.
    fn apply(
        &mut self,
        name: &str,
        server: GameServer,
        pool: &mut WorkerPool<R>,
    ) -> anyhow::Result<()> {
        let (listen, tokens) = match server.route()? {
            Route::Tokens(tokens) => (self.listen, tokens),
            Route::Port(port) => (SocketAddr::new(self.listen.ip(), port), Vec::new()),
        };
        let mut holders = tokens.iter().filter_map(|token| self.holders.get(token));
        if let Some(other) = holders.find(|holder| *holder != name) {
            bail!("one of its tokens belongs to GameServer {other}");
        }
        let upstream = server.upstream()?;
        let current = self.running.get(name).map(|running| running.remote);
        let remote = Answers::look_up([&upstream]).choose(&upstream, current)?;
        let options = self.template.clone().at(listen, Some(name.to_owned()));
        let mut plan = options.plan(remote, &mut self.keys)?;
        if !tokens.is_empty() {
            plan.tcp = None;
        }
        plan.tokens = tokens.clone();
        let key = plan.key();

        let old = self.running.get(name);
        if old.is_some_and(|old| old.key == key && old.remote == remote) {
            pool.reconfigure(plan)?;
        } else {
            if let Some(old) = self.running.remove(name) {
                self.release_tokens(&old.tokens);
                pool.remove(&old.key)?;
            }
            let advice = "give it tokens, or another port with the annotation fairlag/port";
            pool.add(plan, Origin::Agones).context(advice)?;
            info!(
                "{listen} now leads to GameServer {}, at {remote}",
                printable(name)
            );
        }
        if let Some(old) = self.running.remove(name) {
            self.release_tokens(&old.tokens);
        }
        (self.holders).extend(tokens.iter().map(|token| (token.clone(), name.to_owned())));
        let running = RunningMatch {
            server,
            key,
            remote,
            tokens,
            is_current: true,
        };
        self.running.insert(name.to_owned(), running);
        Ok(())
    }
}
