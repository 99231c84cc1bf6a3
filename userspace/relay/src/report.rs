//! What a relay says of itself, for `fairlag status` and the metrics.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// A relay's state.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RelayReport {
    /// The relay's name.
    pub name: String,
    /// The id that the relay has in the mesh until it stops, in hex.
    pub id: String,
    /// Whether it admits clients. At its start it first looks for the mesh and its clock.
    pub ready: bool,
    /// Whether it admits only clients that have a token.
    #[serde(default)]
    pub needs_token: bool,
    /// The addresses that it tells other relays to call.
    #[serde(default)]
    pub advertised: Vec<SocketAddr>,
    /// The key that checks its stamps, unless signing is off.
    pub public_key: Option<String>,
    /// How far the mesh's clock is ahead of this machine's.
    pub clock_offset_ms: f64,
    /// How many relays it can reach, itself included.
    pub relays: usize,
    /// How often its paths through the mesh have changed.
    pub route_changes: u64,
    /// How many players and game servers are connected to it.
    pub clients: usize,
    /// How many regions those clients subscribe to.
    pub regions: usize,
    /// The longest one-way delay to any of those clients.
    pub last_hop_ms: f64,
    /// With local lag, the longest last hop that the mesh's slowest path leaves time for.
    pub delay_bound_ms: Option<f64>,
    /// The relays that it probes.
    pub links: Vec<LinkReport>,
    /// Counters of the events carried, dropped and refused, by name.
    pub counts: BTreeMap<String, u64>,
}

/// The state of the link to another relay.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkReport {
    /// That relay's name, once it is known.
    pub name: Option<String>,
    /// That relay's address.
    pub address: SocketAddr,
    /// Whether it answers.
    pub up: bool,
    /// Whether routes may use the link. Other links are only probed.
    pub in_mesh: bool,
    /// Half the round trip.
    pub delay_ms: Option<f64>,
    /// The percentage of recent probes that were lost.
    pub loss_pct: f64,
    /// How far that machine's clock is ahead of this one's.
    pub clock_offset_ms: Option<f64>,
}

/// A player or a game server at a relay.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientReport {
    /// The client's id, in hex.
    pub player: String,
    /// The name in its token, if it has one.
    #[serde(default)]
    pub name: Option<String>,
    /// The id of that token, by which it can be revoked.
    #[serde(default)]
    pub token_id: Option<String>,
    /// The client's address.
    pub address: SocketAddr,
    /// Whether it is a game server.
    pub server: bool,
    /// Half its round trip.
    pub last_hop_ms: f64,
    /// Its subscriptions.
    pub regions: Vec<u32>,
    /// How many events it has published.
    pub published: u64,
    /// How many events have been sent to it.
    pub delivered: u64,
    /// How many events wait in its queue.
    pub queued: usize,
    /// How many events have been dropped from its queue.
    pub dropped: u64,
}
