//! `fairlag player-proxy`: how its options become a [`PlayerProxy`].

use std::io;
use std::net::SocketAddr;

use fairlag_core::{Instant, Path, Port};
use fairlag_net::io::{random_seed, unspecified};
use fairlag_proxy::internal::{GameFault, MatchDetails, PlayerFeatures};
use fairlag_proxy::{MatchReport, PlayerProxy, PlayerReport, PlayerSettings};

use super::agones::Selection;
use super::listen_port::PortOptions;
use super::options::{Options, PlayerOptions};
use super::plan::Plan;
use super::ranges::PortRange;
use super::role::Role;
use super::tokens::Token;
use crate::config::Config;
use crate::udp::Remote;
use crate::udp::keys::KeyFiles;
use crate::usage::{Usage, missing};

/// This is ten times the rate of a 1 kHz mouse, which leaves room for the acknowledgements of a map
/// download.
const MAX_RATE: u32 = 10_000;

/// Room for any game's first answer, or a server browser's.
const MAX_UNCONFIRMED_BYTES: u32 = 16_384;

impl Role for PlayerOptions {
    const NAME: &'static str = "player-proxy";
    type Settings = (PlayerSettings, PlayerFeatures);
    type Proxy = PlayerProxy;

    fn section(config: Config) -> Self {
        config.player_proxy
    }

    fn remotes(&self) -> Result<&PortRange<Remote>, Usage> {
        (self.upstream.as_ref()).ok_or_else(|| missing("upstream", "the server proxy's address"))
    }

    fn with_remote(self, remote: Remote) -> Self {
        let mut options = self;
        options.upstream = Some(PortRange::single(remote));
        options
    }

    fn tokens(&self) -> &[Token] {
        self.tokens.as_deref().unwrap_or_default()
    }

    fn port_options(&self) -> PortOptions {
        PortOptions {
            ping: self.ping,
            keep_token: self.keep_token.unwrap_or(false),
            ..self.common().port_options()
        }
    }

    fn agones(&self) -> Option<Selection> {
        Some(Selection {
            namespace: self.agones.clone()?,
            labels: self.agones_selector.clone(),
        })
    }

    fn plan(
        self,
        upstream: SocketAddr,
        keys: &mut KeyFiles,
    ) -> anyhow::Result<Plan<Self::Settings>> {
        if self.common().tcp && !self.tokens().is_empty() {
            let problem = "--tcp needs a port of the match's own, because TCP has no tokens";
            return Err(Usage(problem.into()).into());
        }
        let features = PlayerFeatures {
            repair: self.repair.unwrap_or(true),
            streams_to_unconfirmed: self.max_unconfirmed_bytes.is_none(),
            keeps_listeners: true,
            rebuilds_link: true,
        };
        let plan = self.common().plan_with(upstream, keys, |keys, limits| {
            let settings = PlayerSettings {
                keys,
                max_rate: self.max_rate.map_or(MAX_RATE, Into::into),
                max_unconfirmed_bytes: self.max_unconfirmed_bytes.unwrap_or(MAX_UNCONFIRMED_BYTES),
                limits,
            };
            (settings, features)
        })?;
        Ok(Plan {
            port_options: self.port_options(),
            tokens: self.tokens().to_vec(),
            ..plan
        })
    }

    fn start(
        plan: &Plan<Self::Settings>,
        listen: Port,
        open: impl FnOnce(SocketAddr) -> io::Result<Port>,
    ) -> io::Result<PlayerProxy> {
        let local = unspecified(plan.remote.ip());
        let peer = plan.remote;
        let port = open(SocketAddr::new(local, 0))?;
        let (settings, features) = plan.settings.clone();
        let upstream = Path { port, local, peer };
        let mut proxy = PlayerProxy::new(listen, upstream, settings, random_seed()?);
        proxy.set_features(features);
        Ok(proxy)
    }

    fn reconfigure(proxy: &mut PlayerProxy, (settings, features): Self::Settings, _: Instant) {
        proxy.reconfigure(settings);
        proxy.set_features(features);
    }

    fn report(proxy: &PlayerProxy, now: Instant) -> MatchReport {
        proxy.report(now)
    }

    fn players(proxy: &PlayerProxy, now: Instant) -> Vec<PlayerReport> {
        proxy.players(now)
    }

    fn details(proxy: &PlayerProxy) -> MatchDetails {
        proxy.details()
    }

    fn on_unreachable(proxy: &mut PlayerProxy, path: &Path, _: Instant) {
        proxy.on_unreachable(path);
    }

    fn game_fault(proxy: &PlayerProxy, now: Instant) -> Option<GameFault> {
        proxy.game_fault(now)
    }

    fn explain(fault: GameFault, upstream: SocketAddr) -> String {
        let state = match fault {
            GameFault::NotListening => "is not listening",
            GameFault::NotAnswering => "does not answer",
        };
        format!("the game behind the server proxy at {upstream} {state}; see that proxy's status")
    }
}
