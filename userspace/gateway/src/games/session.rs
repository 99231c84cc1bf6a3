//! One game while it is played: its delays, and its spikes from their first sign to their verdict.

use std::time::Duration;

use fairlag_common::gateway::{Direction, Flow, FlowKey, Report};
use fairlag_core::Instant;

use super::Client;
use super::evidence::{Cause, Evidence, Grounds, Signs};
use super::lateness::{self, Lateness};
use super::percentiles::{Distribution, Percentiles};
use super::span::{LONGEST_PART, QueueWatch, Span};
use crate::units::millis;

/// A session keeps its latest spikes, and only counts the earlier ones.
const MAX_SPIKES: usize = 100;

/// Signs this close together are of one spike.
const SAME_SPIKE: Duration = millis(300);

/// A spike is judged this long after its end, when the thinnest witness has reported.
const VERDICT_AFTER: Duration = millis(700);

/// A game that has been silent for this long meets no queue.
const SILENCE: Duration = Duration::from_secs(1);

/// Queues count in the percentiles at most once in this time, however busy the link is.
const QUEUE_SPACING: Duration = millis(150);

/// A time at which a game's delay rose, and why.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Spike {
    /// When it began.
    pub start: Instant,
    /// How long it lasted.
    pub duration: Duration,
    /// By how much the delay rose.
    pub height: Duration,
    /// Why.
    pub cause: Cause,
    /// How that is known.
    pub grounds: Grounds,
}

/// One flow of a game, from its first packets to its last. Arrays are indexed by [`Direction`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GameSession {
    /// The flow.
    pub key: FlowKey,
    /// The player's device.
    pub client: Client,
    /// When it was found to be a game.
    pub start: Instant,
    /// When it was last seen as one.
    pub end: Instant,
    /// Whether it may go on.
    pub is_live: bool,
    /// The jitter of its packets at the gateway, as RFC 3550 defines it.
    pub jitter: [Option<Percentiles>; 2],
    /// The internet link's queue, whenever other flows showed it.
    pub queue: [Option<Percentiles>; 2],
    /// The same for the way between the gateway and the player's device.
    pub lan_queue: Option<Percentiles>,
    /// How many spikes it has had.
    pub spike_count: u64,
    /// The latest of them, oldest first.
    pub spikes: Vec<Spike>,
}

/// What the kernel has counted of one direction of a game.
#[derive(Clone, Copy, Default)]
pub(super) struct Arrivals {
    pub(super) packets: u64,
    pub(super) last: Instant,
    pub(super) jitter: Duration,
}

impl Arrivals {
    pub(super) fn of(flow: &Flow, direction: Direction) -> Self {
        let meter = flow.meter(direction);
        Self {
            packets: meter.packets,
            last: Instant::from_nanos(meter.last_seen_ns),
            jitter: Duration::from_nanos(meter.jitter_ns.into()),
        }
    }
}

#[derive(Debug, Default)]
struct Queue {
    watch: QueueWatch,
    delays: Distribution,
    counted: Instant,
}

impl Queue {
    fn add(&mut self, now: Instant, delay: Option<Duration>) -> Option<Span> {
        if let Some(delay) = delay.filter(|_| now - self.counted >= QUEUE_SPACING) {
            self.delays.add(delay);
            self.counted = now;
        }
        self.watch.add(now, delay)
    }
}

/// A spike that has not been judged yet.
#[derive(Clone, Copy, Debug)]
struct Pending {
    start: Instant,
    end: Instant,
    signs: Signs,
}

#[derive(Debug)]
pub(super) struct LiveSession {
    pub(super) summary: GameSession,
    lateness: [Lateness; 2],
    jitter: [Distribution; 2],
    packets: [u64; 2],
    queues: [Queue; 2],
    lan_queue: Queue,
    pending: Vec<Pending>,
}

impl LiveSession {
    pub(super) fn new(report: &Report) -> Self {
        let now = Instant::from_nanos(report.time_ns);
        Self {
            summary: GameSession {
                key: report.key,
                client: Client::of(report),
                start: now,
                end: now,
                is_live: true,
                jitter: [None; 2],
                queue: [None; 2],
                lan_queue: None,
                spike_count: 0,
                spikes: Vec::new(),
            },
            lateness: Default::default(),
            jitter: Default::default(),
            packets: [0; 2],
            queues: Default::default(),
            lan_queue: Queue::default(),
            pending: Vec::new(),
        }
    }

    pub(super) fn add_arrivals(&mut self, now: Instant, direction: Direction, new: Arrivals) {
        let way = direction as usize;
        if std::mem::replace(&mut self.packets[way], new.packets) != new.packets {
            self.jitter[way].add(new.jitter);
        }
        let span = self.lateness[way].add(now, new.packets, new.last);
        self.note(span, |signs| match direction {
            Direction::Up => &mut signs.in_home,
            Direction::Down => &mut signs.from_server,
        });
    }

    pub(super) fn add_queue(
        &mut self,
        now: Instant,
        direction: Direction,
        delay: Option<Duration>,
    ) {
        let delay = delay.filter(|_| now - self.summary.end < SILENCE);
        let span = self.queues[direction as usize].add(now, delay);
        self.note(span, |signs| &mut signs.in_queue);
    }

    pub(super) fn add_lan_queue(&mut self, now: Instant, delay: Option<Duration>) {
        let delay = delay.filter(|_| now - self.summary.end < SILENCE);
        let span = self.lan_queue.add(now, delay);
        self.note(span, |signs| &mut signs.in_home);
    }

    /// Adds a sign to the spike that it belongs to. Of two signs of a kind, the higher is kept.
    fn note(&mut self, span: Option<Span>, kind: impl Fn(&mut Signs) -> &mut Option<Span>) {
        let Some(span) = span else { return };
        let overlaps = |it: &Pending| {
            span.start <= it.end + SAME_SPIKE
                && it.start <= span.end + SAME_SPIKE
                && span.end - it.start <= lateness::MEMORY
        };
        let index = self.pending.iter().position(overlaps).unwrap_or_else(|| {
            self.pending.push(Pending {
                start: span.start,
                end: span.end,
                signs: Signs::default(),
            });
            self.pending.len() - 1
        });
        let pending = &mut self.pending[index];
        pending.start = pending.start.min(span.start);
        pending.end = pending.end.max(span.end);
        let sign = kind(&mut pending.signs);
        if sign.is_none_or(|old| old.height < span.height) {
            *sign = Some(span);
        }
    }

    /// Judges the spikes of which no more signs are to be expected.
    pub(super) fn judge(&mut self, now: Instant, evidence: &Evidence) {
        self.add_lan_queue(now, None);
        if self.pending.is_empty() {
            return;
        }
        let queues = self.queues.iter().chain([&self.lan_queue]);
        let open = queues.filter_map(|queue| queue.watch.open_since());
        let open = open.chain(self.lateness.iter().filter_map(Lateness::risen_since));
        let open = Vec::from_iter(open);
        let is_falling = self.lateness.iter().any(Lateness::is_falling);
        let is_due = |it: &mut Pending| {
            let may_grow = is_falling || open.iter().any(|at| (it.start..=it.end).contains(at));
            now - it.end > VERDICT_AFTER && (!may_grow || now - it.start > LONGEST_PART)
        };
        for pending in Vec::from_iter(self.pending.extract_if(.., is_due)) {
            if let Some((cause, grounds)) = evidence.judge(&pending.signs, self.summary.key.server)
            {
                self.record(&pending, cause, grounds);
            }
        }
    }

    fn record(&mut self, pending: &Pending, cause: Cause, grounds: Grounds) {
        let Signs {
            in_home,
            from_server,
            in_queue,
        } = pending.signs;
        let spans = [in_home, from_server, in_queue].into_iter().flatten();
        let height = spans.map(|span| span.height).max().unwrap_or_default();
        let spikes = &mut self.summary.spikes;
        // The later parts of a long spike have no calm before them to be judged by.
        if let Some(last) = spikes.last_mut()
            && pending.start <= last.start + last.duration
            && last.start <= pending.end
        {
            last.duration = last.duration.max(pending.end - last.start);
            last.height = last.height.max(height);
            return;
        }
        if spikes.len() == MAX_SPIKES {
            spikes.remove(0);
        }
        spikes.push(Spike {
            start: pending.start,
            duration: pending.end - pending.start,
            height,
            cause,
            grounds,
        });
        self.summary.spike_count += 1;
    }

    /// Whether its own packets can show a spike.
    pub(super) fn is_steady(&self) -> bool {
        self.lateness.iter().any(Lateness::is_steady)
    }

    /// The packets that its flow has carried, both ways.
    pub(super) fn packets(&self) -> u64 {
        self.packets.iter().sum()
    }

    /// The session so far.
    pub(super) fn snapshot(&self) -> GameSession {
        GameSession {
            jitter: self.jitter.each_ref().map(Distribution::percentiles),
            queue: self.queues.each_ref().map(|it| it.delays.percentiles()),
            lan_queue: self.lan_queue.delays.percentiles(),
            ..self.summary.clone()
        }
    }
}
