//! A worker thread. It owns some matches and their ports, takes no lock and allocates nothing for
//! a datagram, and sleeps until one arrives or a match has something due.

mod reports;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::time::Duration;
use std::{io, thread};

use fairlag_core::{Datagram, Event, Instant, Service};
use fairlag_net::clock;
use fairlag_net::io::{Batch, Io};
use slab::Slab;

use super::busy_poll::BusyPoller;
use super::listen_port::{ListenPort, PortCounts, PortOptions};
use super::plan::Plan;
use super::ports::{MatchStats, Owner, Ports};
use super::role::Role;
use super::tokens::Token;
use crate::output::printable;
use crate::udp::{WorkerHandle, take_io};

/// How long a stopping worker lets the device send its last frames.
const LINGER: Duration = Duration::from_millis(5);

/// The clock is read once for so many datagrams, which take a few microseconds.
const DATAGRAMS_PER_CLOCK: usize = 8;

/// A match whose game keeps failing says so in the log this often.
const FAULT_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// Names a match within its worker.
#[derive(Clone, Copy)]
pub(super) struct MatchId(usize);

struct Match<R: Role> {
    proxy: R::Proxy,
    stats: MatchStats,
    /// The index of the port at which it listens.
    listen_port: usize,
    tokens: Vec<Token>,
    remote: SocketAddr,
    /// No fault of the game's is logged before this time.
    quiet_until: Instant,
    /// When the proxy wants to be polled, and the time of its entry among the timers.
    due: Option<Instant>,
    timer: Option<Instant>,
    needs_poll: bool,
}

impl<R: Role> Match<R> {
    /// What is wrong with the game, if anything is.
    fn problem(&self, now: Instant) -> Option<String> {
        let explanation = R::explain(R::game_fault(&self.proxy, now)?, self.remote);
        Some(format!("match {}: {explanation}", self.stats.name))
    }

    fn log_problem(&mut self, now: Instant) {
        if self.quiet_until <= now
            && let Some(problem) = self.problem(now)
        {
            self.quiet_until = now + FAULT_LOG_INTERVAL;
            tracing::warn!("{}", printable(&problem));
        }
    }
}

pub(super) struct Worker<R: Role> {
    ports: Ports,
    listen_ports: Slab<ListenPort>,
    port_counts: PortCounts,
    matches: Slab<Match<R>>,
    /// The matches' deadlines, earliest first. An entry is stale unless it equals its match's
    /// `timer`.
    timers: BinaryHeap<Reverse<(Instant, usize)>>,
    to_poll: Vec<usize>,
    batch: Batch,
    busy_poller: BusyPoller,
    /// The last reading of the clock.
    now: Instant,
}

impl<R: Role> Worker<R> {
    /// Starts a worker with no matches.
    pub(super) fn spawn(
        number: usize,
        io: Box<dyn Io>,
        busy_poll: Option<Duration>,
    ) -> io::Result<WorkerHandle<Self>> {
        let waker = io.waker();
        let worker = Self {
            ports: Ports::new(io),
            listen_ports: Slab::new(),
            port_counts: PortCounts::default(),
            matches: Slab::new(),
            timers: BinaryHeap::new(),
            to_poll: Vec::new(),
            batch: Batch::default(),
            busy_poller: BusyPoller::new(busy_poll),
            now: clock::now(),
        };
        WorkerHandle::spawn(format!("worker-{number}"), worker, waker, |it| {
            it.turn(None)
        })
    }

    /// Runs one turn of the loop. It sleeps, until `latest` at most, and then receives, does what
    /// is due, and sends.
    fn turn(&mut self, latest: Option<Instant>) -> io::Result<()> {
        let due = if !self.to_poll.is_empty() {
            Some(Instant::ZERO)
        } else if self.busy_poller.spins(self.now) {
            // Another thread that is waiting for this core may be the one that delivers the next
            // datagram.
            thread::yield_now();
            Some(Instant::ZERO)
        } else {
            self.next_timer()
        };
        let deadline = due.into_iter().chain(latest).min();
        let settled = self.ports.io.receive(deadline, &mut self.batch)?;
        self.take_icmp_errors();
        for (number, datagram) in self.batch.iter().enumerate() {
            self.busy_poller.arrived(datagram.arrived);
            if number % DATAGRAMS_PER_CLOCK == 0 {
                self.now = clock::now();
            }
            let routed = match self.ports.owner(datagram.path.port) {
                Some(Owner::Match(index)) => Some((index, datagram.bytes)),
                Some(Owner::ListenPort(index)) => {
                    let io = &mut *self.ports.io;
                    self.listen_ports[index].route(&datagram, self.now, io, &mut self.port_counts)
                }
                None => None,
            };
            let Some((index, bytes)) = routed else {
                continue;
            };
            let served = &mut self.matches[index];
            served.proxy.receive(
                Datagram { bytes, ..datagram },
                self.now,
                &mut self.ports.host(&mut served.stats, self.now),
            );
            if !std::mem::replace(&mut served.needs_poll, true) {
                self.to_poll.push(index);
            }
        }
        let now = clock::now();
        self.now = now;
        while self.next_timer().is_some_and(|due| due <= now)
            && let Some(Reverse((_, index))) = self.timers.pop()
        {
            self.matches[index].timer = None;
            self.wake(index);
        }
        for index in self.to_poll.drain(..) {
            let served = &mut self.matches[index];
            served.needs_poll = false;
            served.due =
                served
                    .proxy
                    .poll(now, settled, &mut self.ports.host(&mut served.stats, now));
            served.log_problem(now);
            if let Some(due) = served
                .due
                .filter(|due| served.timer.is_none_or(|timer| *due < timer))
            {
                served.timer = Some(due);
                self.timers.push(Reverse((due, index)));
            }
        }
        self.ports.io.flush();
        Ok(())
    }

    /// Tells the matches of the datagrams that ICMP has refused.
    fn take_icmp_errors(&mut self) {
        while let Some(path) = self.ports.io.next_unreachable() {
            let now = clock::now();
            match self.ports.owner(path.port) {
                Some(Owner::Match(index)) => {
                    R::on_unreachable(&mut self.matches[index].proxy, &path, now);
                    self.matches[index].log_problem(now);
                }
                Some(Owner::ListenPort(port)) => {
                    for index in self.listen_ports[port].matches() {
                        R::on_unreachable(&mut self.matches[index].proxy, &path, now);
                    }
                }
                None => {}
            }
        }
    }

    /// Returns the earliest deadline of any match. Deadlines are postponed far more often than they
    /// are reached, so an entry of the heap is corrected only when it gets to the top.
    fn next_timer(&mut self) -> Option<Instant> {
        loop {
            let &Reverse((time, index)) = self.timers.peek()?;
            let served = self
                .matches
                .get_mut(index)
                .filter(|it| it.timer == Some(time));
            if served.as_ref().is_some_and(|it| it.due == Some(time)) {
                return Some(time);
            }
            self.timers.pop();
            if let Some(served) = served {
                served.timer = served.due;
                self.timers
                    .extend(served.due.map(|due| Reverse((due, index))));
            }
        }
    }

    fn wake(&mut self, index: usize) {
        if !std::mem::replace(&mut self.matches[index].needs_poll, true) {
            self.to_poll.push(index);
        }
    }

    /// The index of the port at `address`. One with tokens may be open already.
    fn listen(&mut self, address: SocketAddr, has_tokens: bool) -> io::Result<usize> {
        let mut shared = self.listen_ports.iter().filter(|(_, it)| it.has_tokens());
        if has_tokens && let Some((index, _)) = shared.find(|(_, it)| it.address == address) {
            return Ok(index);
        }
        let owner = Owner::ListenPort(self.listen_ports.vacant_key());
        let (port, bound) = self.ports.open(address, owner)?;
        let listen_port = ListenPort::new(port, bound, has_tokens);
        Ok(self.listen_ports.insert(listen_port))
    }

    fn close_if_unused(&mut self, listen_port: usize) {
        if self.listen_ports[listen_port].is_unused() {
            self.listen_ports.remove(listen_port);
            self.ports.close_all(Owner::ListenPort(listen_port));
        }
    }

    /// Opens a port for matches with tokens, or changes its options, and keeps it open without any.
    pub(super) fn keep_listening(
        &mut self,
        address: SocketAddr,
        options: PortOptions,
    ) -> io::Result<()> {
        let index = self.listen(address, true)?;
        self.listen_ports[index].is_permanent = true;
        self.listen_ports[index].options = options;
        Ok(())
    }

    pub(super) fn start(&mut self, plan: Plan<R::Settings>) -> io::Result<MatchId> {
        let index = self.matches.vacant_key();
        let owner = Owner::Match(index);
        let shares_port = !plan.tokens.is_empty();
        let listen_port = self.listen(plan.listen, shares_port)?;
        let port = self.listen_ports[listen_port].port;
        let started = R::start(&plan, port, |address| {
            Ok(self.ports.open(address, owner)?.0)
        });
        let proxy = started.inspect_err(|_| {
            self.ports.close_all(owner);
            self.close_if_unused(listen_port);
        })?;
        self.listen_ports[listen_port].add_match(index, &plan.tokens);
        self.listen_ports[listen_port].options = plan.port_options;
        self.matches.insert(Match {
            proxy,
            stats: MatchStats {
                index,
                name: plan.name,
                counts: [0; Event::ALL.len()],
                shares_port,
            },
            listen_port,
            tokens: plan.tokens,
            remote: plan.remote,
            quiet_until: Instant::ZERO,
            due: None,
            timer: None,
            needs_poll: false,
        });
        self.wake(index);
        Ok(MatchId(index))
    }

    pub(super) fn reconfigure(&mut self, id: MatchId, plan: Plan<R::Settings>) {
        let served = &mut self.matches[id.0];
        let listen_port = &mut self.listen_ports[served.listen_port];
        listen_port.remove_match(id.0, &served.tokens);
        listen_port.add_match(id.0, &plan.tokens);
        listen_port.options = plan.port_options;
        served.tokens = plan.tokens;
        served.stats.name = plan.name;
        R::reconfigure(&mut served.proxy, plan.settings, clock::now());
        self.wake(id.0);
    }

    /// Ends a match, after delivering what it holds.
    pub(super) fn stop(&mut self, id: MatchId) {
        let mut served = self.matches.remove(id.0);
        let now = clock::now();
        served
            .proxy
            .drain(now, &mut self.ports.host(&mut served.stats, now));
        self.ports.io.flush();
        self.ports.close_all(Owner::Match(id.0));
        self.listen_ports[served.listen_port].remove_match(id.0, &served.tokens);
        self.close_if_unused(served.listen_port);
        self.to_poll.retain(|index| *index != id.0);
    }

    /// Ends every match, after delivering what has arrived and what is held. Gives up its ports.
    pub(super) fn stop_all(&mut self) -> io::Result<Box<dyn Io>> {
        self.turn(Some(Instant::ZERO))?;
        let now = clock::now();
        for mut served in self.matches.drain() {
            served
                .proxy
                .drain(now, &mut self.ports.host(&mut served.stats, now));
        }
        self.ports.disown_all();
        self.to_poll.clear();
        let end = clock::now() + LINGER;
        while clock::now() < end {
            self.ports.io.flush();
            self.turn(Some(end))?;
        }
        Ok(take_io(&mut self.ports.io))
    }
}
