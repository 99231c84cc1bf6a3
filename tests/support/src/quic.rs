//! HTTP/3 downloads, by ngtcp2's example client and server.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use fairlag_lab::{Host, Process, command};

use crate::{PATIENCE, wait_for_port};

const PORT: u16 = 443;

/// A server that makes up as many bytes as it is asked for.
pub struct Server {
    process: Process,
    address: IpAddr,
}

/// A download in progress.
pub struct Download {
    client: Process,
    _server: Process,
    file: PathBuf,
    bytes: u64,
}

impl Server {
    /// Starts a server with a new certificate and the given congestion control.
    pub fn start(
        host: &Host,
        address: impl Into<IpAddr>,
        congestion_control: &str,
    ) -> Result<Self> {
        let address = address.into();
        let [root, key, certificate] =
            ["", "key.pem", "certificate.pem"].map(|name| host.scratch(name));
        let [root, key, certificate] = [root.display(), key.display(), certificate.display()];
        host.run(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
             -subj /CN=localhost -keyout {key} -out {certificate}"
        ))?;
        let mut process = host.spawn(command(&format!(
            "gtlsserver --quiet --htdocs={root} --max-dyn-length=100G --cc={congestion_control} \
             {address} {PORT} {key} {certificate}"
        )))?;
        wait_for_port(&mut process, PORT)?;
        Ok(Self { process, address })
    }

    /// Downloads so many bytes to `client`, on a new connection, and keeps none of them.
    pub fn fetch(&self, client: &Host, bytes: u64) -> Result<()> {
        let address = self.address;
        client.run(&format!(
            "gtlsclient --quiet --exit-on-all-streams-close {address} {PORT} https://{}/{bytes}",
            SocketAddr::new(address, PORT)
        ))?;
        Ok(())
    }

    /// Starts to download so many bytes to `client`.
    pub fn download(self, client: &Host, bytes: u64) -> Result<Download> {
        let Self { process, address } = self;
        let line = format!(
            "gtlsclient --quiet --exit-on-all-streams-close --download={} {address} {PORT} https://{}/{bytes}",
            client.scratch("").display(),
            SocketAddr::new(address, PORT)
        );
        Ok(Download {
            client: client.spawn(command(&line))?,
            _server: process,
            file: client.scratch(&bytes.to_string()),
            bytes,
        })
    }
}

impl Download {
    /// How much has come so far.
    pub fn received(&self) -> u64 {
        fs::metadata(&self.file).map_or(0, |file| file.len())
    }

    /// Waits for the end, and checks that everything came. QUIC itself authenticates each byte.
    pub fn finish(mut self) -> Result<()> {
        self.client.wait(PATIENCE)?;
        let received = self.received();
        ensure!(
            received == self.bytes,
            "only {received} bytes came: {}",
            self.client.stderr()
        );
        Ok(())
    }
}
