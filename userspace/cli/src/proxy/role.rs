//! The trait through which one daemon runs either of the two proxies.

use std::io;
use std::net::SocketAddr;

use fairlag_core::{Instant, Path, Port, Service};
use fairlag_proxy::internal::{GameFault, MatchDetails, ObservedPlayer};
use fairlag_proxy::{MatchReport, PlayerReport};

use super::agones::Selection;
use super::listen_port::PortOptions;
use super::options::Options;
use super::plan::Plan;
use super::ranges::PortRange;
use super::tokens::Token;
use crate::config::Config;
use crate::udp::Remote;
use crate::udp::keys::KeyFiles;
use crate::usage::Usage;

/// What differs between the two proxies. It is implemented on the type of their options.
pub(crate) trait Role: Options + Send + 'static {
    const NAME: &'static str;
    type Settings: Clone + Send;
    type Proxy: Service + Send;

    /// This role's section of the config file.
    fn section(config: Config) -> Self;

    /// The game, or the server proxy, as the user gave it.
    fn remotes(&self) -> Result<&PortRange<Remote>, Usage>;

    /// These options, with one of their remote addresses in place of all.
    fn with_remote(self, remote: Remote) -> Self;

    fn tokens(&self) -> &[Token] {
        &[]
    }

    fn port_options(&self) -> PortOptions {
        self.common().port_options()
    }

    fn agones(&self) -> Option<Selection> {
        None
    }

    /// Checks the options of one match with that address, and fills in the defaults.
    fn plan(self, remote: SocketAddr, keys: &mut KeyFiles) -> anyhow::Result<Plan<Self::Settings>>;

    /// A proxy that listens on `listen`. `open` gives it further ports.
    fn start(
        plan: &Plan<Self::Settings>,
        listen: Port,
        open: impl FnOnce(SocketAddr) -> io::Result<Port>,
    ) -> io::Result<Self::Proxy>;

    fn reconfigure(proxy: &mut Self::Proxy, settings: Self::Settings, now: Instant);
    fn report(proxy: &Self::Proxy, now: Instant) -> MatchReport;
    fn players(proxy: &Self::Proxy, now: Instant) -> Vec<PlayerReport>;
    fn details(proxy: &Self::Proxy) -> MatchDetails;

    /// One for each of [`Self::players`], or none at all.
    fn observed_players(_proxy: &Self::Proxy) -> Vec<ObservedPlayer> {
        Vec::new()
    }

    fn on_unreachable(proxy: &mut Self::Proxy, path: &Path, now: Instant);
    fn game_fault(proxy: &Self::Proxy, now: Instant) -> Option<GameFault>;

    /// What to tell the operator of a fault, in a match whose remote address is `remote`.
    fn explain(fault: GameFault, remote: SocketAddr) -> String;
}
