//! Bulk TCP by iperf3.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use fairlag_lab::{Host, Process, command};
use serde::Deserialize;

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
    server: Process,
    direction: Direction,
    duration: Duration,
}

/// What a test measured.
#[derive(Debug)]
pub struct Report {
    /// What the receiver got, in steps of 0.1 s.
    pub intervals: Vec<Interval>,
    /// The segments that the sender sent again.
    pub retransmits: u64,
}

/// One step of a test.
#[derive(Debug)]
pub struct Interval {
    /// Its start, in seconds since the data began to flow.
    pub start: f64,
    /// Its end.
    pub end: f64,
    /// The payload received on each connection.
    pub bytes: Vec<u64>,
}

impl Server {
    /// Starts a server on a port of its own.
    pub fn start(host: &Host, address: impl Into<IpAddr>) -> Result<Self> {
        static PORT: AtomicU16 = AtomicU16::new(5201);
        let port = PORT.fetch_add(1, Ordering::Relaxed);
        let line = format!("iperf3 --server --one-off --json --interval 0.1 --port {port}");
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
        // The receiver counts whole blocks, so small ones give a smooth series.
        let client = client.spawn(command(&format!(
            "iperf3 --client {address} --port {port} --json --interval 0.1 --length 16K \
             --time {seconds} {reverse} {flags}"
        )))?;
        Ok(Transfer {
            client,
            server: process,
            direction,
            duration: Duration::from_secs(seconds),
        })
    }
}

impl Transfer {
    /// Waits for the end of the test.
    pub fn finish(self) -> Result<Report> {
        let client = parse(&self.client.finish(self.duration + PATIENCE)?)?;
        let server = parse(&self.server.finish(PATIENCE)?)?;
        let (sender, receiver) = match self.direction {
            Direction::Down => (server, client),
            Direction::Up => (client, server),
        };
        let intervals = receiver.intervals.into_iter().map(|interval| Interval {
            start: interval.sum.start,
            end: interval.sum.end,
            bytes: interval.streams.iter().map(|stream| stream.bytes).collect(),
        });
        Ok(Report {
            intervals: intervals.collect(),
            retransmits: sender.end["sum_sent"]["retransmits"]
                .as_u64()
                .context("iperf3 counted no retransmits")?,
        })
    }
}

impl Report {
    /// The payload received on all connections.
    pub fn bytes(&self) -> u64 {
        self.intervals
            .iter()
            .flat_map(|interval| &interval.bytes)
            .sum()
    }
}

#[derive(Deserialize)]
struct Output {
    intervals: Vec<OutputInterval>,
    end: serde_json::Value,
    error: Option<String>,
}

#[derive(Deserialize)]
struct OutputInterval {
    streams: Vec<Count>,
    sum: Count,
}

#[derive(Deserialize)]
struct Count {
    start: f64,
    end: f64,
    bytes: u64,
}

fn parse(text: &str) -> Result<Output> {
    let output: Output = serde_json::from_str(text).context("cannot read iperf3's report")?;
    match output.error {
        Some(error) => bail!("iperf3: {error}"),
        None => Ok(output),
    }
}
