//! One load in progress, and what it has carried.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use fairlag_test_support::iperf::{self, Direction};
use fairlag_test_support::{Home, Host, Mbit, Node, Path, quic, wireguard};

use super::household::{Kind, Load, Who};
use super::{call, web};
use crate::gateway::meter::tcp_payloads;

/// Longer than any run, whose end stops the transfers.
const SECONDS: u64 = 300;

/// What the threads of a load count.
#[derive(Default)]
pub(super) struct Tally {
    stopped: AtomicBool,
    bytes: AtomicU64,
    lost: AtomicU64,
    chunks: Mutex<Vec<Duration>>,
    failure: Mutex<Option<anyhow::Error>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Tally {
    /// Runs `work` on a thread, and keeps its error.
    pub(super) fn spawn(self: &Arc<Self>, work: impl FnOnce(&Self) -> Result<()> + Send + 'static) {
        let tally = self.clone();
        thread::spawn(move || {
            if let Err(error) = work(&tally) {
                *lock(&tally.failure) = Some(error);
            }
        });
    }

    pub(super) fn is_running(&self) -> bool {
        !self.stopped.load(Relaxed)
    }

    pub(super) fn note_bytes(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub(super) fn note_lost(&self, packets: u64) {
        self.lost.fetch_add(packets, Relaxed);
    }

    pub(super) fn note_chunk(&self, time: Duration) {
        lock(&self.chunks).push(time);
    }
}

pub(super) struct Activity {
    pub(super) load: Load,
    client: Host,
    server: Node,
    address: IpAddr,
    iperf: Option<iperf::Server>,
    quic: Option<quic::Server>,
    transfer: Option<iperf::Transfer>,
    tally: Arc<Tally>,
}

impl Activity {
    /// Makes the load's server, and starts all that takes time.
    pub(super) fn prepare(
        home: &Home,
        load: &Load,
        quic_cc: &str,
        host: impl Fn(Who) -> Host,
    ) -> Result<Self> {
        let mut path = Path::rtt_ms(load.rtt_ms);
        if let Kind::Lossy(loss) = load.kind {
            path.loss = loss;
        }
        let (client, server) = (host(load.who), home.server("server", path)?);
        server.set_congestion_control("cubic")?;
        let mut address = server.ipv4.into();
        if let Kind::Tunnelled(.., by) = load.kind {
            wireguard::connect(&host(by), &server)?;
            address = wireguard::FAR_END.into();
        }
        let iperf = iperf_test(load.kind).map(|_| iperf::Server::start(&server, address));
        let is_quic = matches!(load.kind, Kind::QuicVideo(..));
        let quic = is_quic.then(|| quic::Server::start(&server, address, quic_cc));
        Ok(Self {
            load: load.clone(),
            client,
            address,
            iperf: iperf.transpose()?,
            quic: quic.transpose()?,
            server,
            transfer: None,
            tally: Arc::default(),
        })
    }

    pub(super) fn launch(&mut self) -> Result<()> {
        let (client, server, tally) = (&self.client, &self.server, &self.tally);
        if let (Some(iperf), Some((way, flags))) = (self.iperf.take(), iperf_test(self.load.kind)) {
            if matches!(self.load.kind, Kind::Lossy(_)) {
                server.set_congestion_control("bbr")?;
            }
            self.transfer = Some(iperf.transfer(client, way, SECONDS, &flags)?);
        }
        match (self.load.kind, self.quic.take()) {
            (Kind::Call(rate), _) => call::start(client, server, Mbit(rate), tally)?,
            (Kind::Fetches(count, bytes), _) => {
                web::fetches(client, server, (count, bytes), tally)?
            }
            (Kind::TcpVideo(bytes, period), _) => {
                web::tcp_video(client, server, (bytes, period), tally)?;
            }
            (Kind::QuicVideo(bytes, period), Some(quic)) => {
                web::quic_video(client, quic, (bytes, period), tally);
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn direction(&self) -> Direction {
        match self.load.kind {
            Kind::Call(_) => Direction::Up,
            kind => iperf_test(kind).map_or(Direction::Down, |(way, _)| way),
        }
    }

    /// The payload that has arrived.
    pub(super) fn bytes(&self) -> Result<u64> {
        if self.transfer.is_none() {
            return Ok(self.tally.bytes.load(Relaxed));
        }
        let receiver = match self.direction() {
            Direction::Down => &self.client,
            Direction::Up => &*self.server,
        };
        let server = format!("{}", self.address);
        let is_servers = |end: &str| {
            end.rsplit_once(':')
                .is_some_and(|(ip, _)| ip.trim_end_matches(']').ends_with(&server))
        };
        let flows = tcp_payloads(&[receiver])?.into_iter();
        let ours = flows.filter(|(ends, _)| ends.split(" from ").any(is_servers));
        Ok(ours.map(|(_, bytes)| bytes).sum())
    }

    /// The packets of a call that were lost since the last call of this.
    pub(super) fn take_lost(&self) -> u64 {
        self.tally.lost.swap(0, Relaxed)
    }

    /// The times of the chunks since the last call.
    pub(super) fn take_chunks(&self) -> Vec<Duration> {
        std::mem::take(&mut lock(&self.tally.chunks))
    }

    /// An error if the load has ended by itself.
    pub(super) fn ensure_running(&mut self) -> Result<()> {
        (self.transfer.iter_mut()).try_for_each(iperf::Transfer::ensure_running)?;
        lock(&self.tally.failure).take().map_or(Ok(()), Err)
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        self.tally.stopped.store(true, Relaxed);
    }
}

/// The direction and the flags of the iperf3 test that makes a load, if one does.
fn iperf_test(kind: Kind) -> Option<(Direction, String)> {
    Some(match kind {
        Kind::Bulk(way, flows) | Kind::Tunnelled(way, flows, _) => {
            (way, format!("--parallel {flows} --congestion cubic"))
        }
        Kind::Lossy(_) => (Direction::Down, "--congestion bbr".to_owned()),
        Kind::LiveStream(rate) => (
            Direction::Up,
            format!("--bitrate {rate}M --length 25000 --congestion cubic"),
        ),
        _ => return None,
    })
}
