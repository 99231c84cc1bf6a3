//! One worker's AF_XDP back end: it sends each datagram by a ring or a socket, and merges what
//! arrives on both.

mod control;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fairlag_common::ip::ETHERNET_HEADER;
use fairlag_common::steer::MAX_FRAME;
use fairlag_core::{Instant, Path, Port};
use foldhash::HashMap;

use super::interface::{Interface, ReceiveContext};
use super::maps::Maps;
use super::monitor::{HostMonitor, Versions};
use super::paths::{Paths, SendMethod};
use super::ports::Ports;
use super::probe::FallbackReason;
use super::{packet, paths, watchdog, xsk};
use crate::clock;
use crate::io::socket::{READ_BUDGET, SEND_BATCH};
use crate::io::watermark::ReadWatermark;
use crate::io::{Batch, Counters, Io, PathGroup, PathReport, SocketIo, Waker};

/// Larger IPv6 packets go through the kernel, which alone learns of smaller paths and fragments.
const IPV6_MIN_MTU: u32 = 1280;

/// The longest IP packet that fits in a frame's buffer.
const MAX_PACKET: u32 = MAX_FRAME - ETHERNET_HEADER;

/// How soon frames that the driver had no room for are offered again.
const SEND_RETRY: Duration = Duration::from_micros(200);

/// How often the sockets and the rings are read in turn, for paths that have just changed sides.
/// One round settles a path, and what a flood adds meanwhile must not keep the worker here.
const MERGE_ROUNDS: usize = 3;

/// [`Io`] on AF_XDP. [`Steering::attach`](super::Steering::attach) makes one for each worker.
pub struct XdpIo {
    kernel: SocketIo,
    interfaces: Vec<Interface>,
    /// For each epoll token, an interface and a queue.
    tokens: Vec<(usize, usize)>,
    maps: Arc<Maps>,
    ports: Ports,
    paths: Paths,
    monitor: Arc<HostMonitor>,
    versions: Versions,
    /// The indexes of the interfaces with a shaper.
    shaped: Vec<u32>,
    /// See [`ReceiveContext::overtaken`].
    overtaken: Vec<Port>,
    /// When the watchdogs are next due.
    check_at: Instant,
    /// Until this time a lease is running, so an interface that has never delivered a frame is
    /// checked on schedule, even if nothing wakes the worker.
    trial_until: Instant,
    /// For each reason to use a socket, when it may be logged again.
    quiet_until: HashMap<FallbackReason, Instant>,
    /// The time of the last `receive`, which is exact enough for the paths' lifetimes.
    now: Instant,
    next_id: u16,
    counters: Counters,
    /// The counts of the report. Its lists are made on request.
    report: PathReport,
}

impl XdpIo {
    pub(super) fn new(
        kernel: SocketIo,
        interfaces: Vec<Interface>,
        maps: Arc<Maps>,
        monitor: Arc<HostMonitor>,
        whole_ports: bool,
    ) -> io::Result<Self> {
        let mut tokens = Vec::new();
        for (index, interface) in interfaces.iter().enumerate() {
            for (queue, descriptor) in interface.descriptors().enumerate() {
                kernel.watch(descriptor, tokens.len() as u32)?;
                tokens.push((index, queue));
            }
        }
        Ok(Self {
            kernel,
            interfaces,
            tokens,
            versions: monitor.versions(),
            shaped: monitor.shaped_interfaces(),
            ports: Ports::new(Arc::clone(&maps), monitor.addresses(), whole_ports),
            maps,
            paths: Paths::default(),
            monitor,
            overtaken: Vec::new(),
            check_at: Instant::ZERO,
            trial_until: Instant::ZERO,
            quiet_until: HashMap::default(),
            now: clock::now(),
            next_id: getrandom::u32().map_err(io::Error::other)? as u16,
            counters: Counters::default(),
            report: PathReport::default(),
        })
    }

    fn flush_frames(&mut self) {
        for interface in &mut self.interfaces {
            interface.flush(&mut self.next_id, &mut self.counters, &mut self.kernel);
        }
    }

    /// When the worker must wake to retry a send or run the watchdogs, even if nothing arrives.
    fn next_maintenance(&self) -> Option<Instant> {
        let in_doubt = |it: &Interface| {
            it.watchdog.is_suspicious() || (!it.watchdog.is_proven() && self.now < self.trial_until)
        };
        if self.interfaces.iter().any(Interface::is_stuck) {
            Some(clock::now() + SEND_RETRY)
        } else if self.interfaces.iter().any(in_doubt) {
            Some(self.check_at)
        } else {
            // If a driver loses steered frames, a lease runs out and the socket wakes us. A port
            // that is steered as a whole has no lease, so we must wake by ourselves to notice.
            self.ports.has_whole().then_some(self.now + paths::RECHECK)
        }
    }

    fn read_rings(
        &mut self,
        batch: &mut Batch,
        watermark: &mut ReadWatermark,
        read: fn(&mut Interface, &mut ReceiveContext),
    ) {
        let mut context = ReceiveContext {
            ports: self.ports.by_address(),
            counters: &mut self.counters,
            batch,
            watermark,
            overtaken: &mut self.overtaken,
        };
        self.interfaces
            .iter_mut()
            .for_each(|it| read(it, &mut context));
    }

    /// When a path moves between the socket and the rings, its older datagrams may still be waiting
    /// on the side that it left. This reads that side too, so that the batch keeps their order. It
    /// also renews the leases of the paths whose datagrams came through the kernel.
    fn merge(&mut self, batch: &mut Batch, watermark: &mut ReadWatermark) {
        let mut seen = 0;
        for _ in 0..MERGE_ROUNDS {
            for port in self.overtaken.drain(..) {
                self.kernel.read_port(port, batch, watermark);
            }
            let mut left_rings = false;
            for (path, length, ingress) in batch.through_stack(seen) {
                left_rings |= self.paths.arrived(&path, self.now);
                if ingress.fragmented || exceeds(MAX_PACKET, &path, length) {
                    self.note_oversize(&path);
                }
                // While a socket has a backlog, steered frames would overtake it.
                if !watermark.has_backlog() {
                    self.lease(&path, ingress.interface.get());
                }
            }
            seen = batch.len();
            if !left_rings {
                return;
            }
            self.read_rings(batch, watermark, Interface::receive_all);
        }
    }
}

/// Whether a payload of `length` makes an IP packet longer than `limit`.
fn exceeds(limit: u32, path: &Path, length: usize) -> bool {
    packet::overhead(path.peer.ip()) + length > limit as usize
}

impl Io for XdpIo {
    fn open(&mut self, address: SocketAddr) -> io::Result<(Port, SocketAddr)> {
        let (port, bound) = self.kernel.open(address)?;
        self.ports.open(port, bound, &self.interfaces);
        Ok((port, bound))
    }

    fn open_transparent(&mut self, address: SocketAddr) -> io::Result<Port> {
        self.kernel.open_transparent(address)
    }

    fn watch_unreachable(&mut self, port: Port) {
        self.kernel.watch_unreachable(port);
    }

    fn next_unreachable(&mut self) -> Option<Path> {
        self.kernel.next_unreachable()
    }

    fn close(&mut self, port: Port) {
        self.flush_frames();
        self.ports.close(port, &self.interfaces);
        self.paths.close(port);
        self.forget_revoked();
        self.kernel.close(port);
    }

    fn set_patient(&mut self, port: Port, patient: bool) {
        self.ports.set_patient(port, patient, &self.interfaces);
    }

    fn send(&mut self, path: &Path, bytes: &[u8]) {
        let Some(bound) = self.kernel.address(path.port) else {
            self.flush_frames();
            return self.kernel.send(path, bytes);
        };
        let local = if bound.ip().is_unspecified() {
            path.local
        } else {
            bound.ip()
        };
        let path = &Path { local, ..*path };
        let ceiling = if path.peer.is_ipv6() {
            IPV6_MIN_MTU
        } else {
            MAX_PACKET
        };
        let plan = if exceeds(ceiling, path, bytes.len()) {
            self.paths.remember(path, self.now);
            self.note_oversize(path);
            SendMethod::Socket
        } else {
            self.paths.plan(path, bytes.len(), self.now)
        };
        // Only one of the two sides ever has anything queued, which keeps the order.
        match plan {
            SendMethod::Frame(egress) => {
                self.kernel.flush();
                let interface = &mut self.interfaces[egress.interface];
                if interface.send(egress.headers, path, bytes) >= SEND_BATCH {
                    self.flush_frames();
                }
            }
            SendMethod::Socket => {
                self.flush_frames();
                self.kernel.send(path, bytes);
            }
            SendMethod::Probe => {
                self.flush_frames();
                self.probe(path, bound, bytes);
            }
        }
    }

    fn flush(&mut self) {
        self.flush_frames();
        self.kernel.flush();
    }

    fn receive(&mut self, deadline: Option<Instant>, batch: &mut Batch) -> io::Result<Instant> {
        let deadline = deadline.into_iter().chain(self.next_maintenance()).min();
        let beats = self.ports.beats(self.now);
        let mut watermark =
            self.kernel
                .gather(deadline, beats, batch, |token, batch, watermark| {
                    let mut context = ReceiveContext {
                        ports: self.ports.by_address(),
                        counters: &mut self.counters,
                        batch,
                        watermark,
                        overtaken: &mut self.overtaken,
                    };
                    let (interface, queue) = self.tokens[token as usize];
                    self.interfaces[interface].receive(queue, READ_BUDGET, &mut context);
                })?;
        if beats {
            self.read_rings(batch, &mut watermark, Interface::receive_patient);
        }
        self.now = clock::now();
        self.paths.sweep(self.now);
        self.merge(batch, &mut watermark);
        // This comes after the leases are renewed, so that a change on the host revokes those too.
        self.follow_host();
        self.forget_revoked();
        if self.now >= self.check_at {
            self.check_at = self.now + watchdog::INTERVAL;
            self.run_watchdogs();
        }
        Ok(self.kernel.settle(&watermark, batch))
    }

    fn waker(&self) -> Waker {
        self.kernel.waker()
    }

    fn counters(&self) -> Counters {
        let kernel = self.kernel.counters();
        let overflows = self.interfaces.iter().map(Interface::overflows);
        Counters {
            socket_received: kernel.socket_received,
            socket_sent: kernel.socket_sent,
            receive_overflows: kernel.receive_overflows + overflows.sum::<u64>(),
            send_errors: kernel.send_errors + self.counters.send_errors,
            ..self.counters
        }
    }

    fn paths(&self) -> PathReport {
        let group = |(reason, (count, path)): (Option<FallbackReason>, (u64, Path))| {
            let local = SocketAddr::new(path.local, self.kernel.address(path.port)?.port());
            Some(PathGroup {
                why: reason.map(|it| it.to_string()),
                count,
                example: (local, path.peer),
            })
        };
        let suspended =
            |it: &Interface| Some(format!("on {}, {}", it.link.name, it.watchdog.fault()?));
        PathReport {
            groups: self
                .paths
                .count_by_reason(self.now)
                .into_iter()
                .filter_map(group)
                .collect(),
            suspended: self.interfaces.iter().filter_map(suspended).collect(),
            refused: self.report.refused + self.paths.refused + self.ports.refused,
            ..self.report
        }
    }
}

impl Drop for XdpIo {
    fn drop(&mut self) {
        xsk::close_all(
            self.interfaces
                .drain(..)
                .flat_map(Interface::into_sockets)
                .collect(),
        );
    }
}
