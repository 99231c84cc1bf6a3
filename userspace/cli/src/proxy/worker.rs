//! A worker thread. It owns some matches and their ports, takes no lock and allocates nothing for
//! a datagram, and sleeps until one arrives or a match has something due.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;
use std::{io, process, thread};

use anyhow::anyhow;
use fairlag_engine::{Event, Host, Instant, Path, Port, Service};
use fairlag_net::clock;
use fairlag_net::io::{Batch, Counters, Io, Waker};
use slab::Slab;

use super::report::{MatchStatus, PlayerRow};
use super::spinner::Spinner;
use super::{Plan, Role};
use crate::output::printable;
use crate::udp::Advisor;

/// How long a stopping worker lets the device send its last frames.
const LINGER: Duration = Duration::from_millis(5);

/// The clock is read once for so many datagrams, which take a few microseconds.
const DATAGRAMS_PER_CLOCK: usize = 8;

type Counts = [u64; Event::ALL.len()];
type Job<R> = Box<dyn FnOnce(&mut Worker<R>) + Send>;

/// Other threads' way to a worker.
pub(super) struct Handle<R: Role> {
    jobs: mpsc::Sender<Job<R>>,
    waker: Waker,
}

impl<R: Role> Handle<R> {
    /// Starts a worker with no matches. It runs until the process ends.
    pub(super) fn spawn(
        number: usize,
        io: Box<dyn Io>,
        busy_poll: Option<Duration>,
    ) -> io::Result<Self> {
        let ((jobs, inbox), waker) = (mpsc::channel::<Job<R>>(), io.waker());
        thread::Builder::new()
            .name(format!("worker-{number}"))
            .spawn(move || {
                let mut worker = Worker::new(io, Spinner::new(busy_poll));
                // Better to end, and be restarted, than to keep ports that nobody serves.
                let _fatal = ExitOnDrop;
                loop {
                    if let Err(error) = worker.turn(None) {
                        return tracing::error!("cannot wait for datagrams: {error}");
                    }
                    inbox.try_iter().for_each(|job| job(&mut worker));
                }
            })?;
        Ok(Self { jobs, waker })
    }

    /// Runs `job` on the worker's thread, between two batches.
    pub(super) fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Worker<R>) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, answer) = mpsc::sync_channel(1);
        let _ = self
            .jobs
            .send(Box::new(move |worker| drop(reply.send(job(worker)))));
        self.waker.wake();
        answer
            .recv()
            .map_err(|_| anyhow!("a worker thread has ended"))
    }
}

struct ExitOnDrop;

impl Drop for ExitOnDrop {
    fn drop(&mut self) {
        process::exit(1);
    }
}

/// Names a match within its worker.
#[derive(Clone, Copy)]
pub(super) struct MatchId(usize);

struct Match<R: Role> {
    proxy: R::Proxy,
    ledger: Ledger,
    listen: SocketAddr,
    remote: SocketAddr,
    /// When the proxy wants to be polled, and the time of its entry among the timers.
    due: Option<Instant>,
    timer: Option<Instant>,
    needs_poll: bool,
}

/// A match's name and counts.
struct Ledger {
    index: usize,
    name: String,
    counts: Counts,
}

/// What a worker's matches share.
struct Ports {
    io: Box<dyn Io>,
    /// For each port, its match.
    owners: Vec<Option<usize>>,
    advisor: Advisor,
    now: Instant,
    /// When the work that the matches have booked will be done.
    booked: Instant,
}

impl Ports {
    fn open(&mut self, address: SocketAddr, owner: usize) -> io::Result<(Port, SocketAddr)> {
        let (port, bound) = self.io.open(address)?;
        let index = port.0 as usize;
        self.owners.resize(self.owners.len().max(index + 1), None);
        self.owners[index] = Some(owner);
        Ok((port, bound))
    }

    fn close_all(&mut self, owner: usize) {
        for (port, slot) in (0..).zip(&mut self.owners) {
            if slot.take_if(|it| *it == owner).is_some() {
                self.io.close(Port(port));
            }
        }
    }
}

/// The machine as one match sees it.
struct MatchHost<'a>(&'a mut Ports, &'a mut Ledger);

impl Host for MatchHost<'_> {
    fn send(&mut self, path: &Path, bytes: &[u8]) {
        self.0.io.send(path, bytes);
    }

    fn open(&mut self, address: SocketAddr) -> Option<Port> {
        self.0
            .open(address, self.1.index)
            .ok()
            .map(|(port, _)| port)
    }

    fn close(&mut self, port: Port) {
        self.0.owners[port.0 as usize] = None;
        self.0.io.close(port);
    }

    fn set_patient(&mut self, port: Port, patient: bool) {
        self.0.io.set_patient(port, patient);
    }

    fn book(&mut self, work: Duration, now: Instant) -> Instant {
        self.0.booked = self.0.booked.max(now) + work;
        self.0.booked
    }

    fn note(&mut self, event: Event, peer: SocketAddr) {
        let Self(ports, ledger) = self;
        ledger.counts[event as usize] += 1;
        if let Some(advice) = ports.advisor.advice(event, ports.now) {
            let (name, count) = (printable(&ledger.name), ledger.counts[event as usize]);
            tracing::warn!("match {name}, {peer}: {advice} ({count} so far)");
        }
    }
}

pub(super) struct Worker<R: Role> {
    ports: Ports,
    matches: Slab<Match<R>>,
    /// Earliest first. An entry counts only if it is its match's `timer`.
    timers: BinaryHeap<Reverse<(Instant, usize)>>,
    to_poll: Vec<usize>,
    batch: Batch,
    spinner: Spinner,
}

impl<R: Role> Worker<R> {
    fn new(io: Box<dyn Io>, spinner: Spinner) -> Self {
        Self {
            ports: Ports {
                io,
                owners: Vec::new(),
                advisor: Advisor::default(),
                now: clock::now(),
                booked: Instant::ZERO,
            },
            matches: Slab::new(),
            timers: BinaryHeap::new(),
            to_poll: Vec::new(),
            batch: Batch::default(),
            spinner,
        }
    }

    /// Sleeps, until `latest` at most; then receives, does what is due, and sends.
    fn turn(&mut self, latest: Option<Instant>) -> io::Result<()> {
        let due = if self.to_poll.is_empty() && !self.spinner.spins(self.ports.now) {
            self.next_timer()
        } else {
            Some(Instant::ZERO)
        };
        let deadline = due.into_iter().chain(latest).min();
        let settled = self.ports.io.receive(deadline, &mut self.batch)?;
        for (number, datagram) in self.batch.iter().enumerate() {
            self.spinner.arrived(datagram.arrived);
            if number % DATAGRAMS_PER_CLOCK == 0 {
                self.ports.now = clock::now();
            }
            let Some(&Some(index)) = self.ports.owners.get(datagram.path.port.0 as usize) else {
                continue;
            };
            let (served, now) = (&mut self.matches[index], self.ports.now);
            served.proxy.receive(
                datagram,
                now,
                &mut MatchHost(&mut self.ports, &mut served.ledger),
            );
            if !std::mem::replace(&mut served.needs_poll, true) {
                self.to_poll.push(index);
            }
        }
        let now = clock::now();
        self.ports.now = now;
        while self.next_timer().is_some_and(|due| due <= now)
            && let Some(Reverse((_, index))) = self.timers.pop()
        {
            self.matches[index].timer = None;
            self.wake(index);
        }
        for index in self.to_poll.drain(..) {
            let served = &mut self.matches[index];
            served.needs_poll = false;
            served.due = served.proxy.poll(
                now,
                settled,
                &mut MatchHost(&mut self.ports, &mut served.ledger),
            );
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

    /// The earliest time that is really due. Deadlines move later far more often than they come,
    /// so an entry is corrected only when it reaches the top.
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

    pub(super) fn start(&mut self, plan: Plan<R::Settings>) -> io::Result<MatchId> {
        let index = self.matches.vacant_key();
        let (port, listen) = self.ports.open(plan.listen, index)?;
        let started = R::start(&plan, port, |address| {
            Ok(self.ports.open(address, index)?.0)
        });
        self.matches.insert(Match {
            proxy: started.inspect_err(|_| self.ports.close_all(index))?,
            ledger: Ledger {
                index,
                name: plan.name,
                counts: [0; Event::ALL.len()],
            },
            listen,
            remote: plan.remote,
            due: None,
            timer: None,
            needs_poll: false,
        });
        self.wake(index);
        Ok(MatchId(index))
    }

    pub(super) fn reconfigure(&mut self, id: MatchId, plan: Plan<R::Settings>) {
        let served = &mut self.matches[id.0];
        served.ledger.name = plan.name;
        R::reconfigure(&mut served.proxy, plan.settings, clock::now());
        self.wake(id.0);
    }

    /// Ends a match, after delivering what it holds.
    pub(super) fn stop(&mut self, id: MatchId) {
        let mut served = self.matches.remove(id.0);
        served.proxy.drain(
            clock::now(),
            &mut MatchHost(&mut self.ports, &mut served.ledger),
        );
        self.ports.io.flush();
        self.ports.close_all(id.0);
        self.to_poll.retain(|index| *index != id.0);
    }

    /// Ends every match, after delivering what has arrived and what is held.
    pub(super) fn stop_all(&mut self) -> io::Result<()> {
        self.turn(Some(Instant::ZERO))?;
        for mut served in self.matches.drain() {
            served.proxy.drain(
                clock::now(),
                &mut MatchHost(&mut self.ports, &mut served.ledger),
            );
        }
        self.ports.owners.clear();
        self.to_poll.clear();
        let end = clock::now() + LINGER;
        while clock::now() < end {
            self.ports.io.flush();
            self.turn(Some(end))?;
        }
        Ok(())
    }

    pub(super) fn status(&self, worker: usize) -> (Counters, Vec<MatchStatus>) {
        let status = |(_, served): (usize, &Match<R>)| {
            let names = Event::ALL.iter().map(|event| event.name().into());
            MatchStatus {
                name: served.ledger.name.clone(),
                listen: served.listen,
                remote: served.remote,
                worker,
                report: R::report(&served.proxy, clock::now()),
                events: names.zip(served.ledger.counts).collect(),
            }
        };
        (
            self.ports.io.counters(),
            self.matches.iter().map(status).collect(),
        )
    }

    pub(super) fn players(&self) -> Vec<PlayerRow> {
        let rows = self.matches.iter().flat_map(|(_, served)| {
            R::players(&served.proxy, clock::now())
                .into_iter()
                .map(|report| PlayerRow {
                    role: R::NAME.into(),
                    name: served.ledger.name.clone(),
                    report,
                })
        });
        rows.collect()
    }
}
