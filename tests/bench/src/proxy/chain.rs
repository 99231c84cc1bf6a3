//! What stands between the players and the game: nothing, two hops of a peer, or fairlag.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::{fmt, fs};

use anyhow::Result;
use clap::ValueEnum;
use fairlag_test_support::{Daemon, Edge, Node, PATIENCE, Process, Venue, fairlag, start};

use super::forwarder::Forwarder;
use super::peers::{nginx, quilkin};

const PORT: u16 = 7000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Contender {
    Direct,
    Nginx,
    /// Quilkin on io_uring
    Quilkin,
    QuilkinXdp,
    /// AF_XDP with no tunnel, authentication or ordering
    Forwarder,
    /// fairlag with --io socket
    Socket,
    /// fairlag with --io xdp
    Xdp,
    /// The same with --busy-poll 20ms
    XdpBusy,
}

impl fmt::Display for Contender {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// Where the proxies run: one at the game's site, and one at each edge.
pub(super) struct Layout<'a> {
    pub(super) site: &'a Node,
    pub(super) edges: Vec<&'a Node>,
    /// The first match's game.
    pub(super) game: SocketAddr,
    /// Only fairlag is given more than one.
    pub(super) matches: u16,
    pub(super) server_flags: &'a str,
    pub(super) workers: u8,
    pub(super) peer_workers: u8,
}

impl<'a> Layout<'a> {
    /// One match, on the lab's usual network.
    pub(super) fn of(venue: &'a Venue, edges: &'a [Edge], game: SocketAddr) -> Self {
        Self {
            site: &venue.proxy,
            edges: edges.iter().map(|edge| &edge.proxy).collect(),
            game,
            matches: 1,
            server_flags: "",
            workers: 1,
            peer_workers: 1,
        }
    }

    /// Each further match has the next port, at every hop.
    pub(super) fn nth(first: SocketAddr, index: u16) -> SocketAddr {
        SocketAddr::new(first.ip(), first.port() + index)
    }

    /// The address of the proxy at the game's site.
    pub(super) fn tunnel(&self) -> SocketAddr {
        (self.site.ipv4, PORT).into()
    }

    /// What the players at `edge` take for the game's address.
    pub(super) fn entrance(&self, contender: Contender, edge: &Node) -> SocketAddr {
        match contender {
            Contender::Direct => self.game,
            _ => (edge.ipv4, PORT).into(),
        }
    }

    /// A proxy's host and where it sends. The one at the site is the first.
    fn hop(&self, index: usize) -> (&Node, SocketAddr) {
        match index.checked_sub(1) {
            None => (self.site, self.game),
            Some(edge) => (self.edges[edge], self.tunnel()),
        }
    }
}

/// A contender's proxies.
pub(super) struct Chain<'a> {
    /// fairlag's daemons, the server proxy first.
    pub(super) daemons: Vec<Daemon>,
    pub(super) layout: Layout<'a>,
    peers: Vec<Process>,
    forwarders: Vec<Forwarder>,
    contender: Contender,
    key: PathBuf,
}

impl<'a> Chain<'a> {
    pub(super) fn start(contender: Contender, layout: Layout<'a>) -> Result<Self> {
        let mut chain = Self {
            daemons: Vec::new(),
            peers: Vec::new(),
            forwarders: Vec::new(),
            key: layout.site.scratch("key"),
            contender,
            layout,
        };
        let keygen = fairlag(&format!("keygen {}", chain.key.display()));
        chain.layout.site.spawn(keygen)?.finish(PATIENCE)?;
        let workers = chain.layout.peer_workers;
        for index in 0..=chain.layout.edges.len() {
            let (host, next) = chain.layout.hop(index);
            match contender {
                Contender::Direct => {}
                Contender::Nginx => chain.peers.push(nginx(host, PORT, next, workers)?),
                Contender::Quilkin => chain.peers.push(quilkin(host, PORT, next, workers, false)?),
                Contender::QuilkinXdp => {
                    chain.peers.push(quilkin(host, PORT, next, workers, true)?)
                }
                Contender::Forwarder => {
                    chain
                        .forwarders
                        .push(Forwarder::start(host, (host.ipv4, PORT).into(), next)?)
                }
                Contender::Socket | Contender::Xdp | Contender::XdpBusy => {
                    chain.daemons.push(chain.daemon(index)?)
                }
            }
        }
        Ok(chain)
    }

    fn daemon(&self, index: usize) -> Result<Daemon> {
        let (host, next) = self.layout.hop(index);
        let (role, onward, flags) = match index {
            0 => ("server-proxy", "game", self.layout.server_flags),
            _ => ("player-proxy", "upstream", ""),
        };
        let section = |index| {
            let (listen, next) = (
                Layout::nth((host.ipv4, PORT).into(), index),
                Layout::nth(next, index),
            );
            format!("[[{role}.match]]\nlisten = '{listen}'\n{onward} = '{next}'\n")
        };
        let config = host.scratch("fairlag.toml");
        fs::write(
            &config,
            (0..self.layout.matches).map(section).collect::<String>(),
        )?;
        let (config, key) = (config.display(), self.key.display());
        let io = match self.contender {
            Contender::Socket => "socket",
            Contender::XdpBusy => "xdp --busy-poll 20ms",
            _ => "xdp",
        };
        start(
            host,
            &format!(
                "{role} --config {config} --key-file {key} --io {io} --workers {} {flags}",
                self.layout.workers
            ),
        )
    }

    /// Starts one more player proxy for the first match, on sockets.
    pub(super) fn extra_player_proxy(&self, host: &Node, listen: SocketAddr) -> Result<Daemon> {
        let (upstream, key) = (self.layout.tunnel(), self.key.display());
        start(
            host,
            &format!(
                "player-proxy --listen {listen} --upstream {upstream} --key-file {key} --io socket"
            ),
        )
    }

    /// Kills one of the daemons, and starts it again.
    pub(super) fn restart(&mut self, index: usize) -> Result<()> {
        drop(self.daemons.remove(index));
        self.daemons.insert(index, self.daemon(index)?);
        Ok(())
    }
}
