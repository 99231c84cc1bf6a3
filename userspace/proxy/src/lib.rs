//! The proxy pair that hands a game its players' actions in order of reaction time, not of ping
//! (Guo, Mukherjee, Rangarajan and Paul, "A Fair Message Exchange Framework", 2003).
//!
//! The [`ServerProxy`] groups the game's updates into rounds. Each [`PlayerProxy`] tags actions
//! with the time since the last few updates, and sends watermarks in between. The server proxy
//! sorts the actions, and holds each only while an earlier one may be in flight.
//!
//! Neither proxy opens a socket or reads a clock. Each is a [`Service`](fairlag_core::Service),
//! which is handed datagrams and the time, and acts through a [`Host`](fairlag_core::Host). Here
//! the host is a queue in memory, and a player's datagram crosses both proxies to the game:
//!
//! ```
//! use std::collections::VecDeque;
//! use std::net::{IpAddr, Ipv4Addr, SocketAddr};
//! use std::time::Duration;
//!
//! use fairlag_core::{Datagram, Event, Host, Instant, Path, Port, Service};
//! use fairlag_proxy::{LatePolicy, Limits, PlayerProxy, PlayerSettings, ServerProxy, ServerSettings};
//! use fairlag_tunnel::{Key, Keyring};
//!
//! // Everything is at one address, so a port number names each party.
//! const IP: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
//! const PLAYER: u16 = 1;
//! const PLAYER_PROXY: u16 = 2;
//! const UPSTREAM: u16 = 3;
//! const SERVER_PROXY: u16 = 4;
//! const GAME: u16 = 5;
//!
//! fn path(here: u16, there: u16) -> Path {
//!     Path { port: Port(here.into()), local: IP, peer: SocketAddr::new(IP, there) }
//! }
//!
//! struct Network(VecDeque<(Path, Vec<u8>)>);
//!
//! impl Host for Network {
//!     fn send(&mut self, path: &Path, bytes: &[u8]) {
//!         self.0.push_back((*path, bytes.to_vec()));
//!     }
//!     fn open(&mut self, address: SocketAddr) -> Option<Port> {
//!         Some(Port(address.port().into()))
//!     }
//!     fn close(&mut self, _: Port) {}
//!     fn note(&mut self, event: Event, peer: SocketAddr) {
//!         panic!("{} from {peer}", event.name());
//!     }
//! }
//!
//! // A real key, and each real seed, is 32 random bytes.
//! let keys = Keyring::from(Key::new([1; 32]));
//! let settings = ServerSettings {
//!     game: SocketAddr::new(IP, GAME),
//!     sources: vec![IP],
//!     keys: keys.clone(),
//!     max_wait: Duration::from_millis(250),
//!     late: LatePolicy::Deliver,
//!     game_header: false,
//!     max_queued_bytes: 1 << 20,
//!     limits: Limits::default(),
//! };
//! let mut server_proxy = ServerProxy::new(Port(SERVER_PROXY.into()), settings, [2; 32]);
//! let settings = PlayerSettings {
//!     keys,
//!     max_rate: 1000,
//!     max_unconfirmed_bytes: 4096,
//!     limits: Limits::default(),
//! };
//! let upstream = path(UPSTREAM, SERVER_PROXY);
//! let mut player_proxy = PlayerProxy::new(Port(PLAYER_PROXY.into()), upstream, settings, [3; 32]);
//!
//! let mut network = Network(VecDeque::new());
//! network.send(&path(PLAYER, PLAYER_PROXY), b"fire");
//! let mut now = Instant::ZERO;
//! let mut at_game = Vec::new();
//! while let Some((sent, bytes)) = network.0.pop_front() {
//!     now += Duration::from_millis(1);
//!     let (from, to) = (sent.port.0 as u16, sent.peer.port());
//!     let datagram = Datagram { path: path(to, from), arrived: now, bytes: &bytes };
//!     match to {
//!         PLAYER_PROXY | UPSTREAM => player_proxy.receive(datagram, now, &mut network),
//!         SERVER_PROXY => server_proxy.receive(datagram, now, &mut network),
//!         _ => at_game.push(bytes),
//!     }
//!     // A real host also polls each proxy at the time that its last poll returned.
//!     player_proxy.poll(now, now, &mut network);
//!     server_proxy.poll(now, now, &mut network);
//! }
//!
//! assert_eq!(at_game, [b"fire"]);
//! assert_eq!(server_proxy.players()[0].address, SocketAddr::new(IP, PLAYER));
//! ```

#![forbid(unsafe_code)]

mod details;
#[cfg(feature = "bench")]
mod drill;
mod features;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod growth;
mod history;
mod message;
mod min_tree;
mod order_key;
mod player;
mod proxy_protocol;
mod queue;
mod report;
mod rounds;
mod server;
#[cfg(test)]
mod tests;

#[cfg(feature = "bench")]
pub use drill::Drill;
pub use fairlag_core::Limits;
pub use player::{PlayerProxy, PlayerSettings};
pub use report::{MatchReport, Percentiles, PlayerReport, Standing};
pub use server::{LatePolicy, ServerProxy, ServerSettings};

/// For fairlag's own crates. It is not a supported interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::details::{GameFault, MatchDetails, Observed, ObservedPlayer};
    pub use crate::features::{PlayerFeatures, ProxyProtocol, ServerFeatures};
    pub use crate::proxy_protocol::{Transport, emit_proxy_header};
    pub use crate::server::{can_be_transparent, preferred_source};
}
