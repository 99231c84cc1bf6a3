//! The seam between a UDP service and the machine it runs on. A service is handed datagrams and
//! the time, and acts through a [`Host`]: real I/O in the daemons, a simulated network in tests.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::event::Event;
use crate::time::Instant;

/// Random bytes from the operating system. Each service needs a seed of its own.
pub type Seed = [u8; 32];

/// A UDP port that the host has open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Port(pub u32);

/// The two ends of a datagram. IPv4 addresses are never in their IPv6-mapped form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The port at this end.
    pub port: Port,
    /// The address at this end. When sending, an unspecified one lets the host choose.
    pub local: IpAddr,
    /// The other end.
    pub peer: SocketAddr,
}

/// A received datagram.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// How it came, and so how to answer it.
    pub path: Path,
    /// When it reached the kernel.
    pub arrived: Instant,
    /// The UDP payload.
    pub bytes: &'a [u8],
}

/// What a service may do to the world.
pub trait Host {
    /// Sends a datagram. Datagrams leave in the order of the calls.
    fn send(&mut self, path: &Path, bytes: &[u8]);
    /// Opens a port at `address`, if that is free.
    fn open(&mut self, address: SocketAddr) -> Option<Port>;
    /// Opens a port at an address that belongs to another host, if this host can and may.
    fn open_transparent(&mut self, _address: SocketAddr) -> Option<Port> {
        None
    }
    /// Closes a port, once what was sent from it has left.
    fn close(&mut self, port: Port);
    /// Counts something out of the ordinary that concerns `peer`.
    fn note(&mut self, event: Event, peer: SocketAddr);
    /// Says whether arrivals at a port may wait for the [next beat](Instant::next_beat), which
    /// saves waking for each. They keep their times of arrival.
    fn set_patient(&mut self, _port: Port, _patient: bool) {}
    /// Books time for work that can wait, on a schedule that the thread's services share. Returns
    /// when all that is booked will be done.
    fn book(&mut self, _work: Duration, now: Instant) -> Instant {
        now
    }
}

/// Lets code that is compiled once, for `dyn Host`, call code that is generic.
impl Host for &mut dyn Host {
    fn send(&mut self, path: &Path, bytes: &[u8]) {
        (**self).send(path, bytes);
    }

    fn open(&mut self, address: SocketAddr) -> Option<Port> {
        (**self).open(address)
    }

    fn open_transparent(&mut self, address: SocketAddr) -> Option<Port> {
        (**self).open_transparent(address)
    }

    fn close(&mut self, port: Port) {
        (**self).close(port);
    }

    fn note(&mut self, event: Event, peer: SocketAddr) {
        (**self).note(event, peer);
    }

    fn set_patient(&mut self, port: Port, patient: bool) {
        (**self).set_patient(port, patient);
    }

    fn book(&mut self, work: Duration, now: Instant) -> Instant {
        (**self).book(work, now)
    }
}

/// A UDP service that one thread drives.
pub trait Service {
    /// Takes a datagram from one of the service's ports. A call of `poll` must follow.
    fn receive(&mut self, datagram: Datagram<'_>, now: Instant, host: &mut impl Host);

    /// Does what is due, and returns when to be called next.
    ///
    /// Every datagram that arrived before `settled` has been received. Timeouts run on that
    /// clock, so that a busy or stalled thread never mistakes its own backlog for silence.
    fn poll(&mut self, now: Instant, settled: Instant, host: &mut impl Host) -> Option<Instant>;

    /// Sends whatever is held, before the service is dropped.
    fn drain(&mut self, now: Instant, host: &mut impl Host);
}

/// The sooner of two optional times.
pub fn sooner(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}
