//! The network that a match is played on.
//!
//! ```text
//! game ──┐                   ┌── player proxy
//!        core ~~ path ~~ metro                    (one metro for each edge)
//! proxy ─┘                   └── players
//! ```
//!
//! A player is as far from the game whether it plays through the proxies or not. Each proxy has
//! one interface, the veth `eth0`, so native XDP and AF_XDP work on it.

use anyhow::Result;

use crate::{Emulator, Node, Path, Router};

/// The game's site.
pub struct Venue {
    /// The host of the game server.
    pub game: Node,
    /// The host of the server proxy.
    pub proxy: Node,
    /// The router between them and the edges. More hosts can be attached to it.
    pub core: Router,
}

/// A place where players live.
pub struct Edge {
    /// The host of the player proxy.
    pub proxy: Node,
    /// A host for players, with no delay to the proxy.
    pub players: Node,
    /// The local router. Attach a host to it for a player with a last mile of their own.
    pub metro: Router,
    uplink: Node,
}

impl Venue {
    /// Builds the site, as yet with no edges.
    pub fn new(emulator: Emulator) -> Result<Self> {
        let core = Router::new(emulator)?;
        Ok(Self {
            game: core.attach("game", None)?,
            proxy: core.attach("server proxy", None)?,
            core,
        })
    }

    /// Adds an edge at the far end of `path`. With none, the kernel alone forwards its packets,
    /// which suits measurements of CPU cost.
    pub fn edge(&self, path: Option<Path>) -> Result<Edge> {
        let (metro, uplink) = self.core.branch("metro", path)?;
        Ok(Edge {
            proxy: metro.attach("player proxy", None)?,
            players: metro.attach("players", None)?,
            metro,
            uplink,
        })
    }
}

impl Edge {
    /// Changes the path to the game's site.
    pub fn set_path(&self, path: Path) -> Result<()> {
        self.uplink.set_path(path)
    }
}
