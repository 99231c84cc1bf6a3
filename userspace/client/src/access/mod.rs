//! The access protocol, between a client and its relay. A handshake proves the client's address.
//! After it, each side sends numbered messages, and resends them until they are acknowledged.
//!
//! `frame` has the datagrams, `message` the messages inside them, and `channel` makes them
//! reliable. `run` packs several events into one record. `secure` encrypts the session of a client that has a token.

mod channel;
mod frame;
mod message;
mod run;
mod run_cache;
mod secure;

pub use channel::{ACK_DELAY, Inbox, MAX_REQUESTS, Outbox};
pub use frame::{
    Admission, Cookie, Down, Frame, Join, NO_PROOF, Records, TokenJoin, TokenWelcome, Up,
    is_access, player_id, server_proof,
};
pub use message::{Refusal, Reply, Request, Wants};
pub use run_cache::RunCache;
pub use secure::Encryption;
