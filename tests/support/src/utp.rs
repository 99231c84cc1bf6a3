//! A BitTorrent download over uTP, by libtorrent.

use std::fs::File;
use std::io::{self, Read};
use std::net::Ipv4Addr;

use anyhow::Result;
use fairlag_lab::{Host, Process, command};

use crate::{PATIENCE, wait_for_port};

const PORT: u16 = 6881;

/// A download in progress.
pub struct Download {
    client: Process,
    _seed: Process,
}

impl Download {
    /// Starts to download so many random bytes from `server` to `client`.
    pub fn start(client: &Host, server: &Host, address: Ipv4Addr, bytes: u64) -> Result<Self> {
        let original = server.scratch("torrent");
        let mut random = File::open("/dev/urandom")?.take(bytes);
        io::copy(&mut random, &mut File::create(&original)?)?;
        let peer = || {
            // Debian's own Python has the module.
            let mut python = command("/usr/bin/python3 -c");
            python.arg(include_str!("utp.py")).arg(&original);
            python
        };
        let mut seed = server.spawn(peer())?;
        wait_for_port(&mut seed, PORT)?;
        let mut fetch = peer();
        fetch.arg(client.scratch("")).arg(address.to_string());
        Ok(Self {
            client: client.spawn(fetch)?,
            _seed: seed,
        })
    }

    /// Waits until every piece has come with the right hash.
    pub fn finish(self) -> Result<()> {
        self.client.finish(PATIENCE).map(drop)
    }
}
