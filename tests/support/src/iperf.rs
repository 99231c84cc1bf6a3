//! Bulk TCP by iperf3.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use fairlag_lab::{Host, Process, command};
use serde_json::Value;

use crate::{PATIENCE, wait_for_port};

/// Which way the data goes, seen from the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the server.
    Down,
    /// To the server.
    Up,
}

/// An iperf3 server that waits for one test.
pub struct Server {
    process: Process,
    address: IpAddr,
    port: u16,
}

/// A test in progress.
pub struct Transfer {
    client: Process,
    _server: Process,
    duration: Duration,
}

/// What a test measured.
#[derive(Debug)]
pub struct Report {
    /// The payload received on all connections.
    pub bytes: u64,
    /// The segments that the sender sent again.
    pub retransmits: u64,
}

impl Server {
    /// Starts a server on a port of its own.
    pub fn start(host: &Host, address: impl Into<IpAddr>) -> Result<Self> {
        static PORT: AtomicU16 = AtomicU16::new(5201);
        let port = PORT.fetch_add(1, Ordering::Relaxed);
        let line = format!("iperf3 --server --one-off --json --interval 0 --port {port}");
        let mut process = host.spawn(command(&line))?;
        wait_for_port(&mut process, port)?;
        Ok(Self {
            process,
            address: address.into(),
            port,
        })
    }

    /// Starts the test from `client`. `flags` are iperf3's, such as `-P 3 -C cubic`.
    pub fn transfer(
        self,
        client: &Host,
        direction: Direction,
        seconds: u64,
        flags: &str,
    ) -> Result<Transfer> {
        let Self {
            process,
            address,
            port,
        } = self;
        let reverse = if direction == Direction::Down {
            "--reverse"
        } else {
            ""
        };
        let client = client.spawn(command(&format!(
            "iperf3 --client {address} --port {port} --json --interval 0 \
             --time {seconds} {reverse} {flags}"
        )))?;
        Ok(Transfer {
            client,
            _server: process,
            duration: Duration::from_secs(seconds),
        })
    }
}

impl Transfer {
    /// An error that says why, if the test has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        self.client.ensure_running()
    }

    /// Waits for the end of the test.
    pub fn finish(self) -> Result<Report> {
        let text = self.client.finish(self.duration + PATIENCE)?;
        let report: Value = serde_json::from_str(&text)?;
        let total = |sum: &str, field: &str| {
            let value = report["end"][sum][field].as_u64();
            value.with_context(|| format!("iperf3 failed: {}", report["error"]))
        };
        Ok(Report {
            bytes: total("sum_received", "bytes")?,
            retransmits: total("sum_sent", "retransmits")?,
        })
    }
}
