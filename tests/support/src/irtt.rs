//! A game-like flow by irtt: 50 small datagrams a second each way, each of them timed.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use fairlag_lab::{Host, Process, command};
use serde_json::Value;

use crate::{PATIENCE, wait_for_port};

/// A flow in progress.
pub struct Flow {
    client: Process,
    _server: Process,
    duration: Duration,
}

/// One datagram and its answer.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    /// When it was sent.
    pub sent: SystemTime,
    /// Its round trip, unless it or the answer was lost.
    pub rtt: Option<Duration>,
}

impl Flow {
    /// Starts a server on `address` of `server`, and a flow to it from `client`.
    pub fn start(
        client: &Host,
        server: &Host,
        address: impl Into<IpAddr>,
        duration: Duration,
    ) -> Result<Self> {
        let interval = Duration::from_millis(20);
        Self::start_with_interval((client, server), address.into(), duration, interval)
    }

    /// The same with another time between two datagrams.
    pub fn start_with_interval(
        (client, server): (&Host, &Host),
        address: IpAddr,
        duration: Duration,
        interval: Duration,
    ) -> Result<Self> {
        static PORT: AtomicU16 = AtomicU16::new(2112);
        let address = SocketAddr::new(address, PORT.fetch_add(1, Ordering::Relaxed));
        // Ahead of other programs, where that is allowed, so that it times the network and not them.
        let irtt = client.run("chrt 1 true").map_or("irtt", |_| "chrt 1 irtt");
        let mut server = server.spawn(command(&format!("{irtt} server -i 0 -b {address}")))?;
        wait_for_port(&mut server, address.port())?;
        // The default timer spins, which is slow under emulation.
        let client = client.spawn(command(&format!(
            "{irtt} client -i {}ms -l 120 -d {}ms --timer=simple --loose --wait=1s -Q -o - {address}",
            interval.as_millis(),
            duration.as_millis()
        )))?;
        Ok(Self {
            client,
            _server: server,
            duration,
        })
    }

    /// Waits for the end of the flow.
    pub fn finish(self) -> Result<Vec<Probe>> {
        let report: Value = serde_json::from_str(&self.client.finish(self.duration + PATIENCE)?)?;
        let probe = |trip: &Value| {
            let sent = trip["timestamps"]["client"]["send"]["wall"].as_u64()?;
            Some(Probe {
                sent: SystemTime::UNIX_EPOCH + Duration::from_nanos(sent),
                rtt: trip["delay"]["rtt"].as_u64().map(Duration::from_nanos),
            })
        };
        let trips = report["round_trips"].as_array();
        trips
            .and_then(|trips| trips.iter().map(probe).collect())
            .context("cannot read irtt's report")
    }
}
