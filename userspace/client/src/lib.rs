//! The library that a game links to play through fairlag's relays.
//!
//! A game subscribes to [`Region`]s of its world and publishes [`GameEvent`]s in them, through a
//! [`Client`]. The nearest relay stamps each event with a time and signs it. Subscribers get it as
//! a [`Stamped`] event inside a [`Notice`], and a [`Verifier`] can check the signature.
//!
//! Most games use a [`UdpClient`], which has its own sockets and chooses among several relays. A
//! relay on the public internet also wants a [`Token`] from the game's backend.
//!
//! A bare [`Client`] or [`RoamingClient`] opens no socket and reads no clock. The game passes the
//! time to it, and carries its datagrams to and from the relay by UDP:
//!
//! ```
//! use std::time::Duration;
//!
//! use fairlag_client::{Client, GameEvent, Instant, Kind, Region};
//!
//! // A real seed is 32 random bytes.
//! let mut client = Client::new([7; 32]);
//!
//! // Requests wait in the client until it is connected.
//! let arena = Region(1);
//! client.subscribe(arena)?;
//! client.publish(&GameEvent {
//!     kind: Kind::Correlated,
//!     region: arena,
//!     entity: client.entity(0),
//!     vector: None,
//!     payload: b"fire",
//! })?;
//!
//! // In each pass of the game loop, give `client.receive` the datagrams from the relay, read the
//! // notices, and send what the client has to send.
//! let now = Instant::ZERO;
//! while let Some(notice) = client.next_notice() {
//!     println!("{notice:?}");
//! }
//! let mut sent = Vec::new();
//! while let Some(datagram) = client.transmit(now) {
//!     sent.push(datagram.to_vec());
//! }
//!
//! // That began the handshake. If no relay answers, the client tries again.
//! assert_eq!(sent.len(), 1);
//! assert_eq!(client.next_transmit(), now + Duration::from_millis(250));
//! # Ok::<(), fairlag_client::ClientError>(())
//! ```
//!
//! `examples/hello.rs` is a whole game on a `UdpClient`, and `examples/tag.rs` has its own socket.

#![forbid(unsafe_code)]

mod access;
mod block;
mod client;
mod event;
mod merkle;
mod roaming;
mod seal;
mod signer;
mod stamp;
mod time;
mod token;
#[cfg(feature = "udp")]
mod udp;
mod vector;
mod verify;
mod wire;

pub use access::Refusal;
pub use client::{Client, ClientError, Notice, TokenRefusal};
pub use event::{Entity, GameEvent, Kind, MAX_PAYLOAD, PlayerId, Region};
pub use fairlag_core::{Instant, Seed};
pub use fairlag_tunnel::{Key, KeyFileError, Keyring};
pub use roaming::RoamingClient;
pub use signer::PublicKey;
pub use stamp::Stamped;
pub use time::MeshTime;
pub use token::{Grant, GrantError, NotAToken, Token, TokenId};
#[cfg(feature = "udp")]
pub use udp::{UdpClient, random_seed};
pub use vector::Vector;
pub use verify::{Verifier, VerifyError};
pub use wire::Malformed;

/// For fairlag's own crates. It is not a supported interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::access::{
        ACK_DELAY, Admission, Cookie, Down, Encryption, Frame, Inbox, Join, MAX_REQUESTS, NO_PROOF,
        Outbox, Records, Reply, Request, RunCache, TokenJoin, TokenWelcome, Up, Wants, is_access,
        player_id, server_proof,
    };
    pub use crate::event::EntityKey;
    pub use crate::signer::{Signer, sign_all};
    pub use crate::stamp::{EventId, RelayId, Stamp, UnsignedEvent};
    pub use crate::time::ClockOffset;
    pub use crate::token::Ticket;
    pub use crate::wire::{Parsed, Put, Take, flags};
}
