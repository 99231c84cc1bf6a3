//! `fairlag server-proxy`: how its options become a [`ServerProxy`].

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::Context;
use fairlag_core::{Instant, Path, Port};
use fairlag_gateway::Prefix;
use fairlag_net::io::{Io, SocketIo, random_seed, unspecified};
use fairlag_proxy::internal::{
    GameFault, MatchDetails, ObservedPlayer, ProxyProtocol, ServerFeatures,
};
use fairlag_proxy::{LatePolicy, MatchReport, PlayerReport, ServerProxy, ServerSettings};

use super::options::{Late, Options, ProxyHeaders, ServerOptions};
use super::plan::Plan;
use super::ranges::PortRange;
use super::role::Role;
use super::tcp::GameSide;
use crate::config::Config;
use crate::udp::Remote;
use crate::udp::keys::KeyFiles;
use crate::usage::{Usage, missing};

/// About the round trip between the farthest two cities that play together.
const MAX_WAIT: Duration = Duration::from_millis(250);

/// Player proxies forget an update after two seconds, and no game is playable near that.
const LONGEST_MAX_WAIT: Duration = Duration::from_secs(2);

/// Newcomers are refused once half of this is in use. That half is four times what 200 players
/// hold when they send 1,400 bytes at 60 Hz through the longest default wait.
const MAX_QUEUED_BYTES: usize = 32 << 20;

/// Addresses taken from a pool: one for each player of a full match.
const MAX_SOURCES: usize = 4096;

/// The addresses from which players reach `game`.
fn sources(prefixes: Option<&[Prefix]>, game: SocketAddr) -> anyhow::Result<Vec<IpAddr>> {
    let any = unspecified(game.ip());
    let Some(prefixes) = prefixes.filter(|it| !it.is_empty()) else {
        let probe = UdpSocket::bind((any, 0));
        let probe = probe
            .with_context(|| format!("cannot reach {game} (is its IP version turned off?)"))?;
        // With no route yet, the kernel chooses for each datagram.
        let local = probe.connect(game).and_then(|()| probe.local_addr());
        return Ok(vec![local.map_or(any, |local| local.ip())]);
    };
    let mut pool = Vec::new();
    for Prefix(prefix) in prefixes {
        if prefix.addr().is_ipv6() != game.is_ipv6() {
            let problem =
                format!("--source {prefix} cannot reach {game}: use one IP version for both");
            return Err(Usage(problem).into());
        }
        let first = pool.len();
        pool.extend(prefix.hosts().take(MAX_SOURCES - first));
        for address in [pool.get(first), pool.last()].into_iter().flatten() {
            UdpSocket::bind((*address, 0)).with_context(|| {
                format!("cannot send from {address} (add it to an interface, or run `ip route add local {prefix} dev lo`)")
            })?;
            if address.is_loopback() && UdpSocket::bind((game.ip(), 0)).is_err() {
                let problem = format!(
                    "--source {prefix} is loopback, and cannot reach {game} on another host"
                );
                return Err(Usage(problem).into());
            }
        }
    }
    Ok(pool)
}

impl ServerOptions {
    /// The longest wait. Unless it is given, it makes room for the shortest.
    fn checked_max_wait(&self, min_wait: Duration) -> Result<Duration, Usage> {
        let max_wait = self.max_wait.map_or(MAX_WAIT.max(min_wait), |time| time.0);
        let problem = if min_wait > LONGEST_MAX_WAIT {
            "--min-wait must be at most 2s: is its unit right?"
        } else if max_wait > LONGEST_MAX_WAIT {
            "--max-wait must be at most 2s: is its unit right?"
        } else if min_wait > max_wait {
            "--min-wait is longer than --max-wait: lower the one or raise the other"
        } else {
            return Ok(max_wait);
        };
        Err(Usage(problem.into()))
    }

    fn features(&self, game: SocketAddr) -> anyhow::Result<ServerFeatures> {
        let features = ServerFeatures {
            min_wait: self.min_wait.map(|time| time.0).unwrap_or_default(),
            observe: self.observe.unwrap_or(false),
            adjust_enet: self.adjust_enet.unwrap_or(true),
            proxy_protocol: match self.proxy_protocol {
                Some(ProxyHeaders::First) => Some(ProxyProtocol::First),
                Some(ProxyHeaders::Every) => Some(ProxyProtocol::Every),
                Some(ProxyHeaders::Off) | None => None,
            },
            transparent: self.transparent.unwrap_or(false),
        };
        if features.observe && !features.min_wait.is_zero() {
            let problem = "--observe holds nothing, so it cannot keep --min-wait: give only one";
            return Err(Usage(problem.into()).into());
        }
        if features.transparent {
            let probe = SocketAddr::new(unspecified(game.ip()), 0);
            let advice = "--transparent needs root, CAP_NET_RAW or CAP_NET_ADMIN";
            SocketIo::new()?.open_transparent(probe).context(advice)?;
        }
        Ok(features)
    }
}

impl Role for ServerOptions {
    const NAME: &'static str = "server-proxy";
    type Settings = (ServerSettings, ServerFeatures);
    type Proxy = ServerProxy;

    fn section(config: Config) -> Self {
        config.server_proxy
    }

    fn remotes(&self) -> Result<&PortRange<Remote>, Usage> {
        (self.game.as_ref()).ok_or_else(|| missing("game", "the game's address"))
    }

    fn with_remote(self, remote: Remote) -> Self {
        let mut options = self;
        options.game = Some(PortRange::single(remote));
        options
    }

    fn plan(self, game: SocketAddr, keys: &mut KeyFiles) -> anyhow::Result<Plan<Self::Settings>> {
        let features = self.features(game)?;
        let max_wait = self.checked_max_wait(features.min_wait)?;
        let sources = sources(self.source.as_deref(), game)?;
        let mut plan = self.common().plan_with(game, keys, |keys, limits| {
            let settings = ServerSettings {
                game,
                sources,
                keys,
                max_wait,
                late: match self.late {
                    Some(Late::Drop) => LatePolicy::Drop,
                    Some(Late::Deliver) | None => LatePolicy::Deliver,
                },
                game_header: self.game_header.unwrap_or(false),
                max_queued_bytes: self.max_queued_bytes.map_or(MAX_QUEUED_BYTES, Into::into),
                limits,
            };
            (settings, features)
        })?;
        if let Some(tcp) = &mut plan.tcp {
            tcp.game = Some(GameSide {
                sources: plan.settings.0.sources.clone(),
                transparent: features.transparent,
                proxy_protocol: features.proxy_protocol.is_some(),
            });
        }
        Ok(plan)
    }

    fn start(
        plan: &Plan<Self::Settings>,
        listen: Port,
        _: impl FnOnce(SocketAddr) -> io::Result<Port>,
    ) -> io::Result<ServerProxy> {
        let (settings, features) = plan.settings.clone();
        let mut proxy = ServerProxy::new(listen, settings, random_seed()?);
        proxy.set_features(features);
        Ok(proxy)
    }

    fn reconfigure(proxy: &mut ServerProxy, (settings, features): Self::Settings, now: Instant) {
        proxy.reconfigure(settings, now);
        proxy.set_features(features);
    }

    fn report(proxy: &ServerProxy, _: Instant) -> MatchReport {
        proxy.report()
    }

    fn players(proxy: &ServerProxy, _: Instant) -> Vec<PlayerReport> {
        proxy.players()
    }

    fn details(proxy: &ServerProxy) -> MatchDetails {
        proxy.details()
    }

    fn observed_players(proxy: &ServerProxy) -> Vec<ObservedPlayer> {
        proxy.observed_players()
    }

    fn on_unreachable(proxy: &mut ServerProxy, path: &Path, now: Instant) {
        proxy.on_unreachable(path, now);
    }

    fn game_fault(proxy: &ServerProxy, now: Instant) -> Option<GameFault> {
        proxy.game_fault(now)
    }

    fn explain(fault: GameFault, game: SocketAddr) -> String {
        match fault {
            GameFault::NotListening => {
                format!("the game is not listening at {game}; start it, or check --game")
            }
            GameFault::NotAnswering => format!(
                "the game at {game} does not answer; check that it runs, that it expects any header \
                 that it is sent, and that its answers are routed here"
            ),
        }
    }
}
