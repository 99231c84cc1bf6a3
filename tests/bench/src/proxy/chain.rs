//! What stands between the players and the game: nothing, nginx, or fairlag.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::{fmt, fs};

use anyhow::Result;
use fairlag_test_support::{
    Daemon, Edge, Host, PATIENCE, Process, Venue, command, fairlag, start, wait_for_port,
};

const PORT: u16 = 7000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Contender {
    Direct,
    Nginx,
    /// fairlag with --io socket
    Socket,
    /// fairlag with --io xdp
    Xdp,
}

impl fmt::Display for Contender {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&format!("{self:?}").to_lowercase())
    }
}

/// A contender's proxies: one at the game's site, and one at each edge.
pub(super) struct Chain<'a> {
    /// fairlag's daemons, the server proxy first.
    pub(super) daemons: Vec<Daemon>,
    _nginx: Vec<Process>,
    contender: Contender,
    venue: &'a Venue,
    edges: &'a [Edge],
    game: SocketAddr,
    key: PathBuf,
}

impl<'a> Chain<'a> {
    pub(super) fn start(
        contender: Contender,
        venue: &'a Venue,
        edges: &'a [Edge],
        game: SocketAddr,
    ) -> Result<Self> {
        let mut chain = Self {
            daemons: Vec::new(),
            _nginx: Vec::new(),
            contender,
            venue,
            edges,
            game,
            key: venue.proxy.scratch("key"),
        };
        match contender {
            Contender::Direct => {}
            Contender::Nginx => {
                let hops = edges.iter().map(|edge| nginx(&edge.proxy, chain.site()));
                chain._nginx = hops
                    .chain([nginx(&venue.proxy, game)])
                    .collect::<Result<_>>()?;
            }
            Contender::Socket | Contender::Xdp => {
                let keygen = fairlag(&format!("keygen {}", chain.key.display()));
                venue.proxy.spawn(keygen)?.finish(PATIENCE)?;
                chain.daemons = (0..=edges.len())
                    .map(|index| chain.daemon(index))
                    .collect::<Result<_>>()?;
            }
        }
        Ok(chain)
    }

    /// The address of the proxy at the game's site.
    pub(super) fn site(&self) -> SocketAddr {
        (self.venue.proxy.ipv4, PORT).into()
    }

    /// What the players at `edge` take for the game's address.
    pub(super) fn entrance(&self, edge: &Edge) -> SocketAddr {
        match self.contender {
            Contender::Direct => self.game,
            _ => (edge.proxy.ipv4, PORT).into(),
        }
    }

    fn daemon(&self, index: usize) -> Result<Daemon> {
        let (host, role) = match index.checked_sub(1).map(|edge| &self.edges[edge]) {
            None => (
                &self.venue.proxy,
                format!("server-proxy --listen {} --game {}", self.site(), self.game),
            ),
            Some(edge) => (
                &edge.proxy,
                format!(
                    "player-proxy --listen {} --upstream {}",
                    self.entrance(edge),
                    self.site()
                ),
            ),
        };
        start(
            host,
            &format!(
                "{role} --key-file {} --io {}",
                self.key.display(),
                self.contender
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

/// One worker, as fairlag has for one match, and the same socket buffers.
fn nginx(host: &Host, upstream: SocketAddr) -> Result<Process> {
    let config = host.scratch("nginx.conf");
    let text = format!(
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
         daemon off; master_process off; pid {pid};
         events {{ worker_connections 900; multi_accept on; }}
         stream {{ server {{ listen {PORT} udp rcvbuf=4m sndbuf=4m; proxy_pass {upstream}; }} }}",
        pid = host.scratch("nginx.pid").display()
    );
    fs::write(&config, text)?;
    let mut nginx = host.spawn(command(&format!("nginx -e stderr -c {}", config.display())))?;
    wait_for_port(&mut nginx, PORT)?;
    Ok(nginx)
}
