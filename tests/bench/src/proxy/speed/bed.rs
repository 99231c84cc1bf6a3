//! The shortest network in which each proxy has one interface and a router, as Quilkin's XDP mode
//! needs. The router is also home to the players and the game.
//!
//! ```text
//! first proxy ──── router ──── second proxy
//!           players ┘  └ game
//! ```

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;
use fairlag_test_support::{Emulator, Node, Router};

use super::load::{Load, Side};
use crate::proxy::Options;
use crate::proxy::chain::{Chain, Contender, Layout};

/// Each player has an address from here on.
const PLAYERS: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
const GAME_PORT: u16 = 20_000;

pub(super) struct Bed {
    pub(super) edge: Node,
    site: Node,
    router: Router,
    peer_workers: u8,
}

/// The router's end of a host's cable.
fn router_end(node: &Node) -> Ipv4Addr {
    Ipv4Addr::from_bits(node.ipv4.to_bits() - 1)
}

impl Bed {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let router = Router::new(Emulator::default())?;
        router.ip(&format!(
            "route add local {}/16 dev lo",
            Ipv4Addr::from_bits(PLAYERS.to_bits() - 1)
        ))?;
        Ok(Self {
            edge: router.attach("first proxy", None)?,
            site: router.attach("second proxy", None)?,
            router,
            peer_workers: options.peer_workers,
        })
    }

    /// With no proxies, the game is at the far end of the players' cable.
    pub(super) fn layout(&self, contender: Contender, matches: u16) -> Layout<'_> {
        let game = match contender {
            Contender::Direct => self.edge.ipv4,
            _ => router_end(&self.site),
        };
        Layout {
            site: &self.site,
            edges: vec![&self.edge],
            game: (game, GAME_PORT).into(),
            matches,
            server_flags: "",
            workers: 1,
            peer_workers: self.peer_workers,
        }
    }

    /// The games and players for `layout`, who have yet to send anything.
    pub(super) fn load(&self, contender: Contender, layout: &Layout, players: u32) -> Result<Load> {
        let game_host = match contender {
            Contender::Direct => &*self.edge,
            _ => &*self.router,
        };
        let games = (0..layout.matches).map(|index| Layout::nth(layout.game, index));
        let addresses = (0..players)
            .map(|index| SocketAddr::from((Ipv4Addr::from_bits(PLAYERS.to_bits() + index), 5000)));
        let entrance = layout.entrance(contender, &self.edge);
        Ok(Load::new(
            Side::new(game_host, layout.game.ip(), games)?,
            Side::new(&self.router, router_end(&self.edge).into(), addresses)?,
            entrance,
        ))
    }

    /// One match, which everyone has joined.
    pub(super) fn play(&self, contender: Contender, players: u32) -> Result<(Chain<'_>, Load)> {
        let layout = self.layout(contender, 1);
        let mut load = self.load(contender, &layout, players)?;
        let chain = Chain::start(contender, layout)?;
        load.join()?;
        Ok((chain, load))
    }
}
