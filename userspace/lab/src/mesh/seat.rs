//! A client that publishes a script and notes what it gets. It has a clock of its own, but its
//! notes are on the true one, counted from the start of play.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use fairlag_client::{Client, GameEvent, Kind, Notice, Region, Vector};
use fairlag_core::Instant;

use super::{Leg, lognormal, skew};

const REGION: Region = Region(1);

/// The size of the thesis's events.
const PAYLOAD: usize = 200;

/// Clients' clocks are numbered from here on, so that none has the same skew as a relay's.
const FIRST_CLIENT_SKEW: usize = 11;

/// How a client works events off.
#[derive(Clone, Copy, Debug)]
pub enum Consumer {
    /// In no time.
    Instant,
    /// Each takes this long, and it tells its relay so.
    Paced(Duration),
    /// It asks for the next as it starts on one.
    OneByOne {
        /// The mean time for one.
        work: Duration,
        /// The standard deviation of that time, which is lognormal.
        deviation: Duration,
    },
}

/// An event to publish.
#[derive(Clone, Copy)]
pub(super) struct ScriptedEvent {
    pub(super) at: Duration,
    /// The event's number, which is unique in the whole experiment.
    pub(super) number: usize,
    pub(super) kind: Kind,
    pub(super) entity: u32,
    /// The vector's time is set when the event is published.
    pub(super) vector: Option<Vector>,
}

/// An event that was read.
#[derive(Clone, Copy)]
pub(super) struct ReceivedEvent {
    pub(super) number: usize,
    pub(super) started: Duration,
    pub(super) finished: Duration,
    /// When the client woke to show it, which it does once the event is both finished and due.
    pub(super) shown: Option<Duration>,
}

/// One client of an experiment.
pub struct Seat {
    /// The number of its relay.
    pub relay: usize,
    /// The way there.
    pub leg: Leg,
    client: Client,
    skew: Duration,
    subscribed: bool,
    start: Option<Instant>,
    script: VecDeque<ScriptedEvent>,
    consumer: Consumer,
    random: fastrand::Rng,
    busy_until: Instant,
    /// When to show each event that waits, and its index in `received`.
    to_show: BinaryHeap<Reverse<(Instant, usize)>>,
    /// Each event's number, and when it was really published.
    pub(super) published: Vec<(usize, Duration)>,
    pub(super) received: Vec<ReceivedEvent>,
}

impl Seat {
    pub(super) fn new(
        number: usize,
        (relay, leg): (usize, Leg),
        script: Vec<ScriptedEvent>,
        consumer: Consumer,
        seed: u64,
    ) -> Self {
        let mut client = Client::new([number as u8; 32]);
        client.subscribe(REGION).expect("nothing waits yet");
        match consumer {
            Consumer::Instant => {}
            Consumer::Paced(work) => client.set_pace(work),
            Consumer::OneByOne { .. } => client.set_window(1),
        }
        Self {
            relay,
            leg,
            client,
            skew: skew(number + FIRST_CLIENT_SKEW),
            subscribed: false,
            start: None,
            script: script.into(),
            consumer,
            random: fastrand::Rng::with_seed(seed),
            busy_until: Instant::ZERO,
            to_show: BinaryHeap::new(),
            published: Vec::new(),
            received: Vec::new(),
        }
    }

    /// Whether its subscription has begun.
    pub fn is_ready(&self) -> bool {
        self.subscribed
    }

    /// Says when play starts.
    pub fn start(&mut self, at: Instant) {
        self.start = Some(at);
    }

    /// Takes a datagram from its relay.
    pub fn receive(&mut self, bytes: &[u8], arrived: Instant) {
        self.client.receive(bytes, arrived + self.skew);
        self.read(arrived);
    }

    fn read(&mut self, now: Instant) {
        // Only a one-by-one consumer waits before it reads. The others read at once, and their work
        // is added to the times that are noted.
        while (self.busy_until <= now || !matches!(self.consumer, Consumer::OneByOne { .. }))
            && let Some(notice) = self.client.next_notice()
        {
            self.subscribed |= matches!(notice, Notice::Subscribed(..));
            let (Notice::Event { event, due, .. }, Some(start)) = (notice, self.start) else {
                continue;
            };
            let started = self.busy_until.max(now);
            self.busy_until = started
                + match self.consumer {
                    Consumer::Instant => Duration::ZERO,
                    Consumer::Paced(work) => work,
                    Consumer::OneByOne { work, deviation } => {
                        lognormal(work, deviation, &mut self.random)
                    }
                };
            let number = event
                .event()
                .payload
                .first_chunk()
                .map(|it| u64::from_be_bytes(*it));
            if let Some(number) = number {
                let show_at = self.busy_until.max(due - self.skew);
                self.to_show.push(Reverse((show_at, self.received.len())));
                self.received.push(ReceivedEvent {
                    number: number as usize,
                    started: started - start,
                    finished: self.busy_until - start,
                    shown: None,
                });
            }
        }
    }

    /// Shows the events whose time has come, and returns when the next is to be shown.
    fn show(&mut self, now: Instant) -> Option<Instant> {
        loop {
            let Reverse((time, index)) = *self.to_show.peek()?;
            if now < time {
                return Some(time);
            }
            self.to_show.pop();
            self.received[index].shown = self.start.map(|start| now - start);
        }
    }

    /// Does what is due, and returns when to be called next.
    pub fn poll(&mut self, now: Instant, send: &mut dyn FnMut(&[u8])) -> Instant {
        self.read(now);
        while let Some(start) = self.start
            && let Some(time) = self.client.time(now + self.skew)
            && let Some(line) = self.script.pop_front_if(|line| start + line.at <= now)
        {
            let mut payload = [0; PAYLOAD];
            payload[..8].copy_from_slice(&(line.number as u64).to_be_bytes());
            let time = time - (now - (start + line.at));
            let event = GameEvent {
                kind: line.kind,
                region: REGION,
                entity: self.client.entity(line.entity),
                vector: line.vector.map(|vector| Vector { time, ..vector }),
                payload: &payload,
            };
            // An event that cannot be sent shows in the score as lost.
            let _ = self.client.publish(&event);
            self.published.push((line.number, now - start));
        }
        while let Some(bytes) = self.client.transmit(now + self.skew) {
            send(bytes);
        }
        let line = self
            .start
            .zip(self.script.front())
            .map(|(start, line)| start + line.at);
        let times = [line, Some(self.busy_until), self.show(now)]
            .into_iter()
            .flatten();
        times
            .filter(|time| now < *time)
            .fold(self.client.next_transmit() - self.skew, Instant::min)
    }
}
