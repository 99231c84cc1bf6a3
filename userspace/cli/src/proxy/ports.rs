//! A worker's ports, and the [`Host`] through which each of its matches uses them.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use fairlag_core::{Event, Host, Instant, Path, Port};
use fairlag_net::io::Io;

use crate::output::printable;
use crate::udp::WarningLimiter;

/// Work is booked no further ahead than this, so that an overload is not still felt long after it
/// has ended.
const BOOKING_HORIZON: Duration = Duration::from_millis(250);

/// A match's name and counts.
pub(super) struct MatchStats {
    /// The match's place in its worker.
    pub(super) index: usize,
    pub(super) name: String,
    pub(super) counts: [u64; Event::ALL.len()],
    /// Other matches listen at its port too, and may not want their datagrams to wait.
    pub(super) shares_port: bool,
}

/// Who takes what arrives at a port, by their index in the worker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Owner {
    Match(usize),
    ListenPort(usize),
}

/// What a worker's matches share.
pub(super) struct Ports {
    pub(super) io: Box<dyn Io>,
    owners: Vec<Option<Owner>>,
    warnings: WarningLimiter,
    /// When the work that the matches have booked will be done.
    booked: Instant,
}

impl Ports {
    pub(super) fn new(io: Box<dyn Io>) -> Self {
        Self {
            io,
            owners: Vec::new(),
            warnings: WarningLimiter::default(),
            booked: Instant::ZERO,
        }
    }

    pub(super) fn owner(&self, port: Port) -> Option<Owner> {
        *self.owners.get(port.0 as usize)?
    }

    pub(super) fn open(
        &mut self,
        address: SocketAddr,
        owner: Owner,
    ) -> io::Result<(Port, SocketAddr)> {
        let (port, bound) = self.io.open(address)?;
        Ok((self.adopt(port, owner), bound))
    }

    fn adopt(&mut self, port: Port, owner: Owner) -> Port {
        self.io.watch_unreachable(port);
        let index = port.0 as usize;
        self.owners.resize(self.owners.len().max(index + 1), None);
        self.owners[index] = Some(owner);
        port
    }

    pub(super) fn close_all(&mut self, owner: Owner) {
        for (port, slot) in (0..).zip(&mut self.owners) {
            if slot.take_if(|it| *it == owner).is_some() {
                self.io.close(Port(port));
            }
        }
    }

    /// Detaches the ports from their matches. They stay open, so that their last datagrams can
    /// leave.
    pub(super) fn disown_all(&mut self) {
        self.owners.clear();
    }

    pub(super) fn host<'a>(&'a mut self, stats: &'a mut MatchStats, now: Instant) -> impl Host {
        MatchHost {
            ports: self,
            stats,
            now,
        }
    }
}

struct MatchHost<'a> {
    ports: &'a mut Ports,
    stats: &'a mut MatchStats,
    now: Instant,
}

impl Host for MatchHost<'_> {
    fn send(&mut self, path: &Path, bytes: &[u8]) {
        self.ports.io.send(path, bytes);
    }

    fn open(&mut self, address: SocketAddr) -> Option<Port> {
        let opened = self.ports.open(address, Owner::Match(self.stats.index));
        opened.ok().map(|(port, _)| port)
    }

    fn open_transparent(&mut self, address: SocketAddr) -> Option<Port> {
        let port = self.ports.io.open_transparent(address).ok()?;
        Some(self.ports.adopt(port, Owner::Match(self.stats.index)))
    }

    fn close(&mut self, port: Port) {
        self.ports.owners[port.0 as usize] = None;
        self.ports.io.close(port);
    }

    fn note(&mut self, event: Event, peer: SocketAddr) {
        let count = &mut self.stats.counts[event as usize];
        *count += 1;
        if let Some(advice) = self.ports.warnings.advice(event, self.now) {
            let name = printable(&self.stats.name);
            tracing::warn!("match {name}, {peer}: {advice} ({count} so far)");
        }
    }

    fn set_patient(&mut self, port: Port, patient: bool) {
        if !self.stats.shares_port {
            self.ports.io.set_patient(port, patient);
        }
    }

    fn book(&mut self, work: Duration, now: Instant) -> Instant {
        let booked = &mut self.ports.booked;
        *booked = (*booked + work).clamp(now + work.min(BOOKING_HORIZON), now + BOOKING_HORIZON);
        *booked
    }
}
