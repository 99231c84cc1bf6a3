//! A home in virtual time: servers, the ISP's two queues, the gateway, and a LAN that may be one
//! shared medium. The gateway is the real packet logic and the real controller.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::ops::Range;

use fairlag_common::gateway::internal::Totals;
use fairlag_common::gateway::{
    Calendar, Direction, Fate, Flow, FlowKey, Merged, Report, Settings, Work,
};
use fairlag_core::{Instant, Rate};
use fairlag_gateway::{Controller, Mac, Policy};
use zerocopy::FromZeros;

use crate::scheduler::Scheduler;
use crate::tcp::{Connection, MS, SECOND, Segment, Transfer};

const LAN: u64 = 50_000;
/// The longest step of the kernel's coarse clock.
const JIFFY: u64 = 10 * MS;
/// The daemon reads its scheduler's counters this often.
const STATISTICS: u64 = 50 * MS;

/// Mbit/s from each given millisecond on.
pub(crate) type Schedule = Vec<(u64, f64)>;

#[derive(Clone)]
pub(crate) struct Scenario {
    /// By direction.
    pub link: [Schedule; 2],
    /// The shared medium's Mbit/s for each device, from device 1 on.
    pub air: Vec<f64>,
    pub policy: Policy,
    pub transfers: Vec<Transfer>,
    pub gateway_from_ms: u64,
    /// Each packet takes up to this much longer on the internet, in order.
    pub jitter_ms: u64,
    pub buffer_ms: u64,
    /// Whether the gateway has a scheduler on the uplink.
    pub shapes: bool,
    /// Whether a full uplink drops half of the acknowledgements too.
    pub drops_acks: bool,
    /// The uplink sends nothing in this time.
    pub stall_ms: Range<u64>,
    pub seconds: u64,
}

impl Scenario {
    /// A symmetric link whose rate the gateway has to find.
    pub(crate) fn unknown(mbit: f64, transfers: &[Transfer], seconds: u64) -> Self {
        Self {
            link: [vec![(0, mbit)], vec![(0, mbit)]],
            air: Vec::new(),
            policy: Policy::default(),
            transfers: transfers.to_vec(),
            gateway_from_ms: 0,
            jitter_ms: 0,
            buffer_ms: 100,
            shapes: false,
            drops_acks: false,
            stall_ms: 0..0,
            seconds,
        }
    }

    /// A symmetric link whose rate the gateway is told.
    pub(crate) fn known(mbit: f64, transfers: &[Transfer], seconds: u64) -> Self {
        let rate = format!("{mbit}mbit").parse().unwrap();
        Self {
            policy: Policy {
                down: rate,
                up: rate,
                ..Policy::default()
            },
            ..Self::unknown(mbit, transfers, seconds)
        }
    }

    pub(crate) fn run(&self) -> Outcome {
        Network::new(self).run()
    }

    fn mbit(&self, direction: Direction, now: u64) -> f64 {
        self.link[direction as usize]
            .iter()
            .rfind(|step| step.0 * MS <= now)
            .unwrap()
            .1
    }
}

/// The state of the home every 5 ms.
#[derive(Clone)]
pub(crate) struct Sample {
    /// What a game's packet would wait in all queues.
    pub delay_ms: f64,
    pub received: Vec<u64>,
    /// By direction, and then for the shared medium.
    pub estimate: [Option<f64>; 3],
}

pub(crate) struct Outcome {
    samples: Vec<Sample>,
    pub finished_ms: Vec<Option<u64>>,
    pub dropped: u64,
    pub held: u64,
    /// Packets that took the fast lane.
    pub quick: u64,
}

impl Outcome {
    fn during(&self, seconds: &Range<f64>) -> &[Sample] {
        &self.samples[(seconds.start * 200.0) as usize..=(seconds.end * 200.0) as usize]
    }

    pub(crate) fn delay_ms(&self, quantile: f64, seconds: Range<f64>) -> f64 {
        let mut delays: Vec<f64> = self
            .during(&seconds)
            .iter()
            .map(|sample| sample.delay_ms)
            .collect();
        delays.sort_by(f64::total_cmp);
        delays[((delays.len() - 1) as f64 * quantile) as usize]
    }

    /// Each transfer's rate on the link.
    pub(crate) fn rates(&self, seconds: Range<f64>) -> Vec<f64> {
        let [first, .., last] = self.during(&seconds) else {
            panic!("an empty range")
        };
        let mbit = |(a, b): (&u64, &u64)| {
            (b - a) as f64 * 1514.0 / 1448.0 * 8e-6 / (seconds.end - seconds.start)
        };
        first
            .received
            .iter()
            .zip(&last.received)
            .map(mbit)
            .collect()
    }

    pub(crate) fn mbit(&self, seconds: Range<f64>) -> f64 {
        self.rates(seconds).iter().sum()
    }

    pub(crate) fn at(&self, second: f64) -> &Sample {
        &self.samples[(second * 200.0) as usize]
    }
}

#[derive(Clone, Copy)]
enum Event {
    Open(usize),
    /// Lets an application write, and a receiver send a delayed acknowledgement.
    Poll(usize),
    Resume(usize),
    ReachLink(Segment),
    ReachGateway(Segment),
    LeaveGateway(Segment),
    /// The scheduler may send its next segment.
    Dequeue,
    ReachEnd(Segment),
    /// The sender learns of a loss.
    Missed(Segment),
    Tick,
    Sample,
}

/// The time at which a FIFO will be empty, and the longest wait in it.
#[derive(Clone, Copy)]
struct Fifo(u64, u64);

impl Fifo {
    fn wait(self, now: u64) -> u64 {
        self.0.saturating_sub(now)
    }

    /// When the segment comes out.
    fn pass(&mut self, segment: &mut Segment, now: u64, mbit: f64) -> u64 {
        if segment.lost || (self.wait(now) > self.1 && segment.payload > 0) {
            segment.lost = true;
        } else {
            self.0 = self.0.max(now) + (segment.size() as f64 * 8e3 / mbit) as u64;
        }
        self.0.max(now)
    }
}

struct Network<'a> {
    scenario: &'a Scenario,
    now: u64,
    due: BinaryHeap<Reverse<(u64, u64, usize)>>,
    events: slab::Slab<Event>,
    scheduled: u64,
    connections: Vec<Connection>,
    link: [Fifo; 2],
    scheduler: Scheduler,
    /// Its rate, while there is one.
    shaped: Option<Rate>,
    air: Fifo,
    distant: Vec<Fifo>,
    /// The last arrival on each transfer's path, by direction: jitter does not reorder.
    in_order: Vec<[u64; 2]>,
    random: fastrand::Rng,
    flows: HashMap<FlowKey, Flow>,
    idle: bool,
    settings: Settings,
    calendars: [Calendar; 2],
    totals: Totals,
    controller: Controller,
    next_tick: u64,
    outcome: Outcome,
}

/// The simulated clock starts here, because the kernel's never reads zero.
fn instant(now: u64) -> Instant {
    Instant::from_nanos(now + 100 * SECOND)
}

fn direction(segment: &Segment) -> Direction {
    if segment.from_client {
        Direction::Up
    } else {
        Direction::Down
    }
}

impl<'a> Network<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        let fifo = Fifo(0, scenario.buffer_ms * MS);
        let count = scenario.transfers.len();
        let mut controller = Controller::new(scenario.policy.clone(), 1000, instant(0));
        let station = |(mbit, device): (&f64, u8)| {
            (Mac([device; 6]), [Rate::from_bits((mbit * 1e6) as u64); 2])
        };
        controller.set_stations(
            &scenario
                .air
                .iter()
                .zip(1..)
                .map(station)
                .collect::<Vec<_>>(),
        );
        Self {
            scenario,
            now: 0,
            due: BinaryHeap::new(),
            events: slab::Slab::new(),
            scheduled: 0,
            connections: (0..count).map(|_| Connection::default()).collect(),
            link: [fifo; 2],
            scheduler: Scheduler::default(),
            shaped: None,
            air: fifo,
            distant: vec![fifo; count],
            in_order: vec![[0; 2]; count],
            random: fastrand::Rng::with_seed(1),
            flows: HashMap::new(),
            idle: false,
            settings: Settings::default(),
            calendars: FromZeros::new_zeroed(),
            totals: Totals::default(),
            controller,
            next_tick: scenario.gateway_from_ms * MS,
            outcome: Outcome {
                samples: Vec::new(),
                finished_ms: Vec::new(),
                dropped: 0,
                held: 0,
                quick: 0,
            },
        }
    }

    fn schedule(&mut self, at: u64, event: Event) {
        self.scheduled += 1;
        self.due
            .push(Reverse((at, self.scheduled, self.events.insert(event))));
    }

    fn run(mut self) -> Outcome {
        self.schedule(self.next_tick, Event::Tick);
        self.schedule(0, Event::Sample);
        for (flow, transfer) in self.scenario.transfers.iter().enumerate() {
            if transfer.after.is_none() {
                self.schedule(transfer.start_ms * MS, Event::Open(flow));
            }
        }
        while let Some(Reverse((at, _, event))) = self
            .due
            .pop()
            .filter(|due| due.0.0 <= self.scenario.seconds * SECOND)
        {
            self.now = at;
            let event = self.events.remove(event);
            self.handle(event);
        }
        self.outcome.finished_ms = self
            .connections
            .iter()
            .map(|c| c.finished.map(|at| at / MS))
            .collect();
        self.outcome
    }

    fn handle(&mut self, event: Event) {
        let (now, transfers) = (self.now, &self.scenario.transfers);
        let mut out = Vec::new();
        match event {
            Event::Open(flow) => {
                out.push(self.connections[flow].open(flow, now));
                self.schedule(now, Event::Poll(flow));
            }
            Event::Poll(flow) => {
                self.connections[flow].acknowledge(&transfers[flow], flow, now, &mut out);
                self.connections[flow].send(&transfers[flow], flow, now, &mut out);
                self.schedule(now + 40 * MS, event);
            }
            Event::Resume(flow) => {
                self.connections[flow].send(&transfers[flow], flow, now, &mut out)
            }
            Event::ReachEnd(got) if got.lost => self.schedule(
                now + transfers[got.flow].rtt_ms * MS / 2,
                Event::Missed(got),
            ),
            Event::Missed(lost) => out.push(self.connections[lost.flow].repair(lost, now)),
            Event::ReachEnd(got) => {
                let connection = &mut self.connections[got.flow];
                let was_running = connection.finished.is_none();
                connection.receive(&transfers[got.flow], got, now, &mut out);
                if was_running
                    && connection.finished.is_some()
                    && let Some(next) = transfers.iter().position(|it| it.after == Some(got.flow))
                {
                    out.push(connection.reset(got.flow, now));
                    self.schedule(now, Event::Open(next));
                }
            }
            Event::ReachLink(mut segment) => {
                let at = self.cross_link(&mut segment);
                self.schedule(at, Event::ReachGateway(segment));
            }
            Event::ReachGateway(segment) => self.gateway(segment),
            Event::LeaveGateway(segment) if segment.from_client => {
                self.scheduler.push(segment);
                if !self.scheduler.is_busy {
                    self.dequeue();
                }
            }
            Event::LeaveGateway(mut segment) => {
                let at = self.cross_lan(&mut segment);
                self.schedule(at, Event::ReachEnd(segment));
            }
            Event::Dequeue => self.dequeue(),
            Event::Tick if now == self.next_tick => self.tick(),
            Event::Tick => {}
            Event::Sample => self.sample(),
        }
        for mut segment in out {
            if let Some(at) = self.connections[segment.flow].resume.take() {
                self.schedule(at, Event::Resume(segment.flow));
            }
            if segment.from_client {
                let at = self.cross_lan(&mut segment);
                self.schedule(at, Event::ReachGateway(segment));
            } else {
                let at = self.cross_internet(&mut segment, now);
                self.schedule(at, Event::ReachLink(segment));
            }
        }
    }

    /// Sends the scheduler's next segment up the link, if it has one.
    fn dequeue(&mut self) {
        self.scheduler.is_busy = false;
        while !self.scheduler.is_busy
            && let Some(mut segment) = self.scheduler.pop()
        {
            if let Some(rate) = self.shaped.filter(|_| !segment.lost) {
                self.scheduler.is_busy = true;
                let time = segment.size() * 8 * SECOND / rate.bits();
                self.schedule(self.now + time, Event::Dequeue);
            }
            let uplink = self.link[Direction::Up as usize];
            let may_drop = self.scenario.drops_acks && uplink.wait(self.now) > uplink.1;
            if may_drop && segment.is_bare_ack() && self.random.bool() {
                continue;
            }
            let left = self.cross_link(&mut segment);
            let at = self.cross_internet(&mut segment, left);
            self.schedule(at, Event::ReachEnd(segment));
        }
    }

    fn cross_link(&mut self, segment: &mut Segment) -> u64 {
        if self.scenario.transfers[segment.flow].local {
            return self.now;
        }
        let way = direction(segment);
        let stall = &self.scenario.stall_ms;
        if segment.from_client && stall.contains(&(self.now / MS)) {
            let Fifo(empty_at, _) = &mut self.link[way as usize];
            *empty_at = (stall.end * MS).max(*empty_at);
        }
        self.link[way as usize].pass(segment, self.now, self.scenario.mbit(way, self.now))
    }

    fn cross_lan(&mut self, segment: &mut Segment) -> u64 {
        let device = self.scenario.transfers[segment.flow].device;
        let rate = self.scenario.air.get(usize::from(device) - 1);
        LAN + rate.map_or(self.now, |&mbit| self.air.pass(segment, self.now, mbit))
    }

    fn cross_internet(&mut self, segment: &mut Segment, mut at: u64) -> u64 {
        let transfer = &self.scenario.transfers[segment.flow];
        if segment.payload > 0 {
            at = self.distant[segment.flow].pass(segment, at, transfer.distant_mbit);
        }
        let (reroute_at, rerouted) = transfer.reroute_ms;
        let rtt = if at >= reroute_at * MS {
            rerouted
        } else {
            transfer.rtt_ms
        };
        // Real paths are never whole milliseconds long, nor free of noise.
        at += rtt * MS / 2 + self.random.u64(0..=self.scenario.jitter_ms * MS + 60_000);
        let last = &mut self.in_order[segment.flow][direction(segment) as usize];
        *last = at.max(*last);
        *last
    }

    /// What the kernel programs do.
    fn gateway(&mut self, mut segment: Segment) {
        let (transfer, way) = (&self.scenario.transfers[segment.flow], direction(&segment));
        if segment.lost || self.now < self.scenario.gateway_from_ms * MS {
            return self.schedule(self.now, Event::LeaveGateway(segment));
        }
        let mut work = Work::default();
        work.link = work.link.with_scheduler(self.shaped.is_some());
        work.packet
            .parse(&segment.headers(transfer), 0, way, Merged::default())
            .unwrap();
        let (key, now) = (work.packet.key, instant(self.now).as_nanos());
        let flow = self.flows.entry(key).or_insert_with(Flow::new_zeroed);
        (flow.mac, flow.local) = ([transfer.device; 6], transfer.local.into());
        let tick = (now / JIFFY) as u32;
        if flow.pass_quickly(&mut work, way, tick, self.settings.overhead) {
            self.outcome.quick += 1;
        } else {
            flow.handle(&mut work, way, now, &mut self.settings, &mut self.calendars);
            work.count_bookings(flow, &mut self.totals);
        }
        work.count_in_flow(flow, way, &mut self.totals);
        if work.verdict.report {
            let mut report = Report::default();
            flow.report(&work, &mut report);
            if self.controller.on_report(&report) && std::mem::take(&mut self.idle) {
                self.next_tick = self.next_tick.min(self.now + 2 * MS);
                self.schedule(self.next_tick, Event::Tick);
            }
        }
        segment.window = work.verdict.window;
        self.outcome.held += u64::from(work.verdict.fate == Fate::Hold);
        if work.verdict.fate == Fate::Drop {
            segment.lost = true;
            self.outcome.dropped += 1;
        }
        self.schedule(
            self.now + work.verdict.release_ns.saturating_sub(now),
            Event::LeaveGateway(segment),
        );
    }

    /// What the daemon does.
    fn tick(&mut self) {
        let plan = self.controller.tick_lines(instant(self.now), &self.totals);
        for grant in plan.grants {
            if let Some(flow) = self.flows.get_mut(&grant.key) {
                flow.allow(&grant.allowance);
            }
        }
        (self.settings, self.idle) = (plan.settings, plan.idle);
        self.shaped = (self.controller.uplink_rate(0)).filter(|_| self.scenario.shapes);
        self.controller.set_scheduled(0, self.shaped.is_some());
        self.next_tick = self.now + (plan.next_tick - instant(self.now)).as_nanos() as u64;
        self.schedule(self.next_tick, Event::Tick);
    }

    fn sample(&mut self) {
        if self.now.is_multiple_of(STATISTICS) {
            let is_counted = u64::from(self.controller.needs_thinned(0));
            let bits = 8 * std::mem::take(&mut self.scheduler.thinned) * is_counted;
            (self.controller).set_thinned(0, Rate::from_bits(bits * SECOND / STATISTICS));
        }
        let waits = self
            .link
            .iter()
            .chain([&self.air])
            .map(|fifo| fifo.wait(self.now));
        let [up, down] = Direction::BOTH.map(|way| Some(self.controller.link(way)));
        self.outcome.samples.push(Sample {
            delay_ms: waits.sum::<u64>() as f64 / 1e6,
            received: self
                .connections
                .iter()
                .map(|connection| connection.received)
                .collect(),
            estimate: [up, down, self.controller.shared()]
                .map(|link| Some(link?.capacity?.bits() as f64 / 1e6)),
        });
        self.schedule(self.now + 5 * MS, Event::Sample);
    }
}
