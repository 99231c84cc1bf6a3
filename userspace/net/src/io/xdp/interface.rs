//! One worker's AF_XDP sockets on one interface, and the frames that wait to leave by it.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use fairlag_common::steer::Sockets;
use fairlag_engine::{Instant, Path, Port};
use foldhash::HashMap;

use super::links::Link;
use super::packet::{self, Envelope};
use super::xsk::Xsk;
use crate::io::horizon::Horizon;
use crate::io::socket::TURN;
use crate::io::{Batch, Counters};

/// Where received frames go.
pub(super) struct Inbox<'a> {
    /// The port for each local address.
    pub(super) ports: &'a HashMap<SocketAddr, Port>,
    pub(super) counters: &'a mut Counters,
    pub(super) batch: &'a mut Batch,
    pub(super) horizon: &'a mut Horizon,
}

pub(super) struct Interface {
    pub(super) link: Link,
    /// One for each queue, and then another each for the patient ports.
    xsks: Vec<Xsk>,
    /// Where they begin in the steering program's map.
    first: u32,
    /// The queue that this worker sends on.
    sender: usize,
    envelopes: Vec<Envelope>,
    payloads: Batch,
    /// Frames are in the ring, and the driver had no room for them.
    stuck: bool,
}

impl Interface {
    /// A worker's sockets on each queue.
    pub(super) const SOCKETS: usize = 2;

    pub(super) fn new(link: Link, xsks: Vec<Xsk>, first: u32, worker: usize) -> Self {
        let queues = xsks.len() / Self::SOCKETS;
        Self {
            sender: worker % queues.min(link.send_queues as usize).max(1),
            link,
            xsks,
            first,
            envelopes: Vec::new(),
            payloads: Batch::default(),
            stuck: false,
        }
    }

    fn queues(&self) -> usize {
        self.xsks.len() / Self::SOCKETS
    }

    /// What the steering program is told for a port.
    pub(super) fn sockets(&self, patient: bool) -> Sockets {
        let queues = self.queues() as u32;
        let first = self.first + if patient { queues } else { 0 };
        Sockets { first, queues }
    }

    /// For each queue, what to sleep on.
    pub(super) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.xsks[..self.queues()].iter().map(Xsk::as_fd)
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.stuck
    }

    pub(super) fn overflows(&self) -> u64 {
        self.xsks.iter().map(Xsk::overflows).sum()
    }

    pub(super) fn receive_patient(&mut self, inbox: &mut Inbox) {
        for socket in self.queues()..self.xsks.len() {
            if self.xsks[socket].has_frames() {
                self.receive(socket, inbox);
            }
        }
    }

    pub(super) fn receive(&mut self, socket: usize, inbox: &mut Inbox) {
        let mut arrived = Instant::ZERO;
        let more = self.xsks[socket].receive(TURN, |frame| {
            arrived = packet::arrival(frame);
            let parsed = packet::parse(frame).and_then(|(peer, local, payload)| {
                let (port, local) = (*inbox.ports.get(&local)?, local.ip());
                Some((Path { port, local, peer }, payload))
            });
            if let Some((path, payload)) = parsed {
                inbox.batch.push(path, arrived, payload);
                inbox.counters.xdp_received += 1;
            } else {
                inbox.counters.bad_frames += 1;
            }
        });
        if more {
            inbox.horizon.stopped_at(arrived);
        }
    }

    /// Queues a datagram, and returns how many are waiting for a flush.
    pub(super) fn send(&mut self, envelope: Envelope, path: &Path, bytes: &[u8]) -> usize {
        self.envelopes.push(envelope);
        self.payloads.push(*path, Instant::ZERO, bytes);
        self.envelopes.len()
    }

    pub(super) fn flush(&mut self, next_id: &mut u16, counters: &mut Counters) {
        if self.envelopes.is_empty() && !self.stuck {
            return;
        }
        let xsk = &mut self.xsks[self.sender];
        let mut datagrams = self.envelopes.iter().zip(self.payloads.iter());
        let mut waiting = self.envelopes.len();
        loop {
            let queued = xsk.queue(&mut datagrams, |(envelope, datagram), frame| {
                *next_id = next_id.wrapping_add(1);
                envelope.emit(*next_id, datagram.bytes, frame)
            });
            waiting -= queued;
            counters.xdp_sent += queued as u64;
            let kicked = xsk.kick();
            self.stuck = kicked.is_ok() && xsk.is_stuck();
            counters.send_errors += kicked.unwrap_or(queued as u64);
            if waiting == 0 || queued == 0 {
                break;
            }
        }
        drop(datagrams);
        counters.send_errors += waiting as u64;
        self.envelopes.clear();
        self.payloads.clear();
    }
}
