//! The logic of a fairlag relay. Relays form a mesh of edge servers that carries a game's events.
//!
//! A game sends its events to the nearest [`Relay`] through a [`Client`](fairlag_client::Client).
//! That relay stamps each event with a time, signs it, and sends it to every relay that has
//! subscribers in the event's region. Those relays put it in order and pass it to their clients.
//!
//! A relay opens no socket and reads no clock. It is a [`Service`](fairlag_core::Service): the
//! caller gives it datagrams and the time, and it sends through a [`Host`](fairlag_core::Host).
//! Here one relay serves one player, in virtual time:
//!
//! ```
//! use std::net::SocketAddr;
//! use std::time::Duration;
//!
//! use fairlag_client::{Client, GameEvent, Key, Kind, MeshTime, Notice, Region};
//! use fairlag_core::{Datagram, Event, Host, Instant, Path, Port, Service};
//! use fairlag_relay::{Relay, RelayPorts, RelaySettings};
//!
//! /// Keeps what the relay sends, in place of a socket.
//! struct Sent(Vec<Vec<u8>>);
//!
//! impl Host for Sent {
//!     fn send(&mut self, _: &Path, bytes: &[u8]) {
//!         self.0.push(bytes.to_vec());
//!     }
//!     fn open(&mut self, _: SocketAddr) -> Option<Port> {
//!         None
//!     }
//!     fn close(&mut self, _: Port) {}
//!     fn note(&mut self, _: Event, _: SocketAddr) {}
//! }
//!
//! let address: SocketAddr = "192.0.2.1:7100".parse()?;
//! let ports = RelayPorts { listen: Port(0), address, ipv4: None, ipv6: None };
//! // Real keys and seeds are random.
//! let settings = RelaySettings::new(Key::new([1; 32]).into());
//! let mut now = Instant::ZERO;
//! let mut relay = Relay::new(ports, settings, [2; 32], MeshTime::ZERO, now);
//!
//! let mut player = Client::new([3; 32]);
//! player.subscribe(Region(1))?;
//! player.publish(&GameEvent {
//!     kind: Kind::Plain,
//!     region: Region(1),
//!     entity: player.entity(0),
//!     vector: None,
//!     payload: b"hello",
//! })?;
//!
//! // Run for three seconds. A new relay looks for others before it admits clients.
//! let path = Path { port: ports.listen, local: address.ip(), peer: "192.0.2.2:5000".parse()? };
//! let mut host = Sent(Vec::new());
//! for _ in 0..300 {
//!     now += Duration::from_millis(10);
//!     while let Some(bytes) = player.transmit(now) {
//!         relay.receive(Datagram { path, arrived: now, bytes }, now, &mut host);
//!     }
//!     relay.poll(now, now, &mut host);
//!     for bytes in host.0.drain(..) {
//!         player.receive(&bytes, now);
//!     }
//! }
//!
//! // The player subscribes to the region, so its own event has come back.
//! let last_notice = std::iter::from_fn(|| player.next_notice()).last();
//! let Some(Notice::Event { event, .. }) = last_notice else {
//!     panic!("no event came");
//! };
//! assert_eq!(event.event().payload, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Reading the source
//!
//! Each module uses only those below it in this table.
//!
//! | Module | Job |
//! |---|---|
//! | `service` | Joins the parts, and sets the order in which they run. |
//! | `edge` | Serves the clients: their tokens, sessions, subscriptions and queues. |
//! | `backbone` | Stamps and signs the clients' events. |
//! | `delay_bound` | Estimates how much of the threshold is left for the last hop. |
//! | `region` | Makes each region's streams reliable, orders correlated events, and keeps states. |
//! | `dead_reckoning` | Decides which players get each dead-reckoning vector, and when. |
//! | `mesh` | Finds other relays, routes messages between them, and keeps a common clock. |

#![forbid(unsafe_code)]

mod backbone;
mod context;
mod counters;
mod dead_reckoning;
mod delay_bound;
mod edge;
mod mesh;
mod ports;
mod region;
mod report;
mod revocations;
mod service;
mod settings;
#[cfg(test)]
mod tests;
mod wake_queue;

pub use ports::RelayPorts;
pub use report::{ClientReport, LinkReport, RelayReport};
pub use revocations::{RevocationError, Revocations};
pub use service::Relay;
pub use settings::{Dropping, Ramp, RelaySettings, Tree, Vectors};
