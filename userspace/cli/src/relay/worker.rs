//! The thread that owns the relay and its ports. It sleeps until a datagram arrives or something
//! is due.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, SystemTime};

use fairlag_client::MeshTime;
use fairlag_core::{Event, Host, Instant, Path, Port, Service};
use fairlag_net::clock;
use fairlag_net::io::{Batch, Io, PathReport, random_seed};
use fairlag_relay::{ClientReport, Relay, RelayPorts, RelayReport, RelaySettings};

use super::plan::StartupOptions;
use crate::udp::{Counts, WarningLimiter, WorkerHandle, add_datagrams, cannot_listen, take_io};

/// How long a stopping relay lets the device send its last frames.
const LINGER: Duration = Duration::from_millis(5);

/// The events that a relay can note. The others are the proxies'.
const EVENTS: [Event; 12] = [
    Event::Malformed,
    Event::WrongVersion,
    Event::WrongKey,
    Event::Forged,
    Event::Replayed,
    Event::UnknownSession,
    Event::Unanswered,
    Event::Incomplete,
    Event::TooManyLinks,
    Event::TooManyPlayers,
    Event::TooManyAtAddress,
    Event::OverRate,
];

fn wall_clock() -> MeshTime {
    MeshTime::ZERO + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The [`Host`] through which the relay sends datagrams and reports events.
struct RelayHost {
    io: Box<dyn Io>,
    counts: [u64; Event::ALL.len()],
    warnings: WarningLimiter,
    now: Instant,
}

impl Host for RelayHost {
    fn send(&mut self, path: &Path, bytes: &[u8]) {
        self.io.send(path, bytes);
    }

    fn open(&mut self, address: SocketAddr) -> Option<Port> {
        self.io.open(address).ok().map(|(port, _)| port)
    }

    fn close(&mut self, port: Port) {
        self.io.close(port);
    }

    fn note(&mut self, event: Event, peer: SocketAddr) {
        self.counts[event as usize] += 1;
        if let Some(advice) = self.warnings.advice(event, self.now) {
            tracing::warn!("{peer}: {advice} ({} so far)", self.counts[event as usize]);
        }
    }
}

pub(super) struct Worker {
    relay: Relay,
    stopped: bool,
    host: RelayHost,
    batch: Batch,
    due: Option<Instant>,
}

impl Worker {
    /// Starts the thread, and tells the address on which it listens.
    pub(super) fn start(
        mut io: Box<dyn Io>,
        startup: StartupOptions,
        settings: RelaySettings,
    ) -> anyhow::Result<(WorkerHandle<Self>, SocketAddr)> {
        let opened = io.open(startup.listen);
        let (listen, address) = opened.map_err(|error| cannot_listen(startup.listen, &error))?;
        // These two ports are for calling other relays. If one IP version is turned off, its port
        // fails to open and the other is used.
        let any = [
            IpAddr::from(Ipv4Addr::UNSPECIFIED),
            Ipv6Addr::UNSPECIFIED.into(),
        ];
        let [ipv4, ipv6] = any.map(|any| io.open((any, 0).into()).ok().map(|(port, _)| port));
        let ports = RelayPorts {
            listen,
            address,
            ipv4,
            ipv6,
        };
        let now = clock::now();
        let waker = io.waker();
        let wall = wall_clock() + startup.clock_skew;
        let worker = Self {
            relay: Relay::new(ports, settings, random_seed()?, wall, now),
            stopped: false,
            host: RelayHost {
                io,
                counts: [0; Event::ALL.len()],
                warnings: WarningLimiter::default(),
                now,
            },
            batch: Batch::default(),
            due: Some(now),
        };
        Ok((
            WorkerHandle::spawn("relay".into(), worker, waker, Self::turn)?,
            address,
        ))
    }

    fn turn(&mut self) -> io::Result<()> {
        let host = &mut self.host;
        let settled = host.io.receive(self.due, &mut self.batch)?;
        if !self.stopped {
            host.now = clock::now();
            self.relay.set_wall_clock(wall_clock(), host.now);
            for datagram in self.batch.iter() {
                self.relay.receive(datagram, host.now, host);
            }
            self.due = self.relay.poll(clock::now(), settled, host);
        }
        host.io.flush();
        Ok(())
    }

    pub(super) fn reconfigure(&mut self, settings: RelaySettings) {
        self.relay.reconfigure(settings, clock::now());
        self.due = Some(Instant::ZERO);
    }

    /// Delivers what has arrived and what is held, and leaves the mesh. Gives up its ports.
    pub(super) fn stop(&mut self) -> io::Result<Box<dyn Io>> {
        self.due = Some(Instant::ZERO);
        self.turn()?;
        self.relay.drain(clock::now(), &mut self.host);
        let end = clock::now() + LINGER;
        self.stopped = true;
        self.due = Some(end);
        while clock::now() < end {
            self.host.io.flush();
            self.turn()?;
        }
        self.due = None;
        Ok(take_io(&mut self.host.io))
    }

    pub(super) fn paths(&self) -> PathReport {
        self.host.io.paths()
    }

    /// The relay's state, the datagrams, and the events.
    pub(super) fn status(&self) -> (RelayReport, Counts, Counts) {
        let mut datagrams = Counts::new();
        add_datagrams(&mut datagrams, self.host.io.counters());
        let events = EVENTS.map(|event| (event.name().into(), self.host.counts[event as usize]));
        (self.relay.report(clock::now()), datagrams, events.into())
    }

    pub(super) fn clients(&self) -> Vec<ClientReport> {
        self.relay.clients()
    }
}
