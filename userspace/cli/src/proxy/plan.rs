//! The plan of one match: its checked options, with the defaults filled in and the keys read.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fairlag_core::Limits;
use fairlag_tunnel::Keyring;

use super::filter::AddressFilter;
use super::listen_port::PortOptions;
use super::options::CommonOptions;
use super::tcp::TcpPlan;
use super::tokens::Token;
use crate::udp::keys::KeyFiles;
use crate::usage::{Usage, missing};
use crate::values::Time;

/// A player proxy confirms that its players are still there only a few times a second.
const SHORTEST_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// One match, as it is to be served.
#[derive(Clone)]
pub(crate) struct Plan<S> {
    pub(super) name: String,
    pub(super) listen: SocketAddr,
    /// The game, or the server proxy.
    pub(super) remote: SocketAddr,
    pub(super) settings: S,
    pub(super) port_options: PortOptions,
    /// With any of these, the match may share its port.
    pub(super) tokens: Vec<Token>,
    pub(super) tcp: Option<TcpPlan>,
}

/// Tells a match from the others, across reloads: by its port, and by its name if it shares that.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct MatchKey {
    pub(super) listen: SocketAddr,
    name: Option<String>,
}

impl MatchKey {
    pub(super) fn new(listen: SocketAddr, name: Option<&str>, tokens: &[Token]) -> Self {
        let name = (!tokens.is_empty()).then(|| name_or_address(name, listen));
        Self { listen, name }
    }
}

fn name_or_address(name: Option<&str>, listen: SocketAddr) -> String {
    name.map_or_else(|| listen.to_string(), str::to_owned)
}

impl<S> Plan<S> {
    pub(super) fn key(&self) -> MatchKey {
        MatchKey::new(self.listen, Some(&self.name), &self.tokens)
    }
}

/// The remote address of each running match.
pub(crate) type Remotes = HashMap<MatchKey, SocketAddr>;

impl CommonOptions<'_> {
    pub(super) fn required_listen(&self) -> Result<SocketAddr, Usage> {
        (self.listen).ok_or_else(|| missing("listen", "the address to listen on"))
    }

    pub(super) fn port_options(&self) -> PortOptions {
        PortOptions {
            filter: Arc::new(AddressFilter::new(self.allow, self.deny)),
            ..PortOptions::default()
        }
    }

    /// Makes the plan for a match with `remote`. `finish` adds the settings of the role itself.
    pub(super) fn plan_with<S>(
        &self,
        remote: SocketAddr,
        keys: &mut KeyFiles,
        finish: impl FnOnce(Keyring, Limits) -> S,
    ) -> anyhow::Result<Plan<S>> {
        let listen = self.required_listen()?;
        let key_file = self
            .key_file
            .ok_or_else(|| missing("key-file", "the key"))?;
        let default = Limits::default();
        let limits = Limits {
            max_players: self.max_players.map_or(default.max_players, Into::into),
            max_players_per_address: self
                .max_players_per_address
                .map_or(default.max_players_per_address, Into::into),
            idle_timeout: idle_timeout(self.idle_timeout, default.idle_timeout)?,
        };
        refuse_loop(listen, remote)?;
        let keys = keys.read(key_file)?;
        let port_options = self.port_options();
        Ok(Plan {
            name: name_or_address(self.name, listen),
            listen,
            remote,
            tcp: self.tcp.then(|| TcpPlan {
                remote,
                keys: keys.clone(),
                limits,
                filter: Arc::clone(&port_options.filter),
                game: None,
            }),
            settings: finish(keys, limits),
            port_options,
            tokens: Vec::new(),
        })
    }
}

fn idle_timeout(time: Option<Time>, default: Duration) -> Result<Duration, Usage> {
    match time.map_or(default, |time| time.0) {
        time if time < SHORTEST_IDLE_TIMEOUT => {
            Err(Usage("--idle-timeout must be at least 1s".into()))
        }
        time => Ok(time),
    }
}

pub(super) fn refuse_loop(listen: SocketAddr, remote: SocketAddr) -> Result<(), Usage> {
    // An IPv6 wildcard covers IPv4 too, but not the other way round.
    let covers = listen.ip().is_unspecified() && (listen.is_ipv6() || remote.is_ipv4());
    let same_host = listen.ip() == remote.ip() || (covers && remote.ip().is_loopback());
    if same_host && listen.port() == remote.port() {
        return Err(Usage(format!(
            "{remote} is this proxy itself: give --listen another port"
        )));
    }
    Ok(())
}
