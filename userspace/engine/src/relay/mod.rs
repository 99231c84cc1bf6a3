//! The relay: a mesh of edge servers that carries the events of games that cooperate.
//!
//! A game makes [`GameEvent`]s and sends them through a [`Client`]. The nearest [`Relay`] dates and
//! signs each one, and subscribers get it back as a [`Stamped`], which a [`Verifier`] can check.
//!
//! Inside a relay, `edge` serves the clients, `region` keeps each region's streams whole and in
//! order, `mesh` carries messages between relays, and `reckoning` shares out vectors.

mod access;
mod agenda;
mod client;
mod core;
mod delay;
mod edge;
mod event;
mod fila;
mod mesh;
mod reckoning;
mod region;
mod report;
mod service;
mod settings;
mod stamp;
#[cfg(test)]
mod tests;
mod time;
mod vector;
mod verify;
mod wire;

pub use access::Refusal;
pub use client::{Client, ClientError, Notice};
pub use event::{Entity, GameEvent, Kind, MAX_PAYLOAD, PlayerId, Region};
pub use report::{ClientReport, LinkReport, RelayReport};
pub use service::{Relay, RelayPorts};
pub use settings::{Dropping, Ramp, RelaySettings, Tree, Vectors};
pub use stamp::{PublicKey, Stamped};
pub use time::MeshTime;
pub use vector::Vector;
pub use verify::{Verifier, VerifyError};
pub use wire::Malformed;
