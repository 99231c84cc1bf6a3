//! The settings that the daemons have beyond [`ServerSettings`](crate::ServerSettings) and
//! [`PlayerSettings`](crate::PlayerSettings). A proxy starts with all of them off.

use std::time::Duration;

/// Which actions get a header of version 2 of the PROXY protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyProtocol {
    /// Each player's first. Geyser takes a header in any later one for a broken datagram.
    First,
    /// All of them.
    Every,
}

/// A server proxy's further settings.
#[derive(Clone, Copy, Debug, Default)]
pub struct ServerFeatures {
    /// The shortest round trip at which anyone plays.
    pub min_wait: Duration,
    /// Nothing is held, and the races are counted that ping has decided.
    pub observe: bool,
    /// ENet's time stamps are adjusted, so that it does not take a hold for congestion.
    pub adjust_enet: bool,
    /// The game is told each player's address in a header.
    pub proxy_protocol: Option<ProxyProtocol>,
    /// The game sees each player's own address as the source.
    pub transparent: bool,
}

/// A player proxy's further settings.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlayerFeatures {
    /// Each action is sent twice, if the server proxy can discard the second copy.
    pub repair: bool,
    /// An address that has never answered is sent more than its allowance.
    pub streams_to_unconfirmed: bool,
    /// The game's updates keep a silent player from expiring.
    pub keeps_listeners: bool,
    /// A link that stays silent is replaced by one from a new port.
    pub rebuilds_link: bool,
}
