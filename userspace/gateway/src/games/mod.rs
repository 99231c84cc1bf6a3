//! The journal of the games that are played: their delays, their spikes, and each spike's cause.
//!
//! It only listens, and sends no probes. `lateness` and `span` find the spikes, `witness` and `load`
//! keep what the other flows did meanwhile, and `evidence` concludes from that.

mod evidence;
mod lateness;
mod load;
mod percentiles;
mod session;
mod span;
#[cfg(test)]
mod tests;
mod witness;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use fairlag_common::gateway::{Class, Direction, Flow, FlowKey, Report};
use fairlag_core::{Instant, Rate};

use self::evidence::Evidence;
pub use self::evidence::{Cause, Grounds};
pub use self::percentiles::Percentiles;
use self::session::{Arrivals, LiveSession};
pub use self::session::{GameSession, Spike};
use crate::rules::Mac;
use crate::units::{bytes_per_second, millis};

/// Games and calls that are followed at once.
const MAX_LIVE: usize = 64;

/// Ended sessions are kept for a day, or until there are this many later ones.
const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);
const MAX_ENDED: usize = 256;

/// A session ends after this silence.
const END_AFTER: Duration = Duration::from_secs(10);

/// A flow that is shorter, or has fewer packets a second, is a query or a keep-alive.
const SHORTEST: Duration = Duration::from_secs(3);
const LEAST_PACKET_RATE: f64 = 5.0;

/// How often a steady game's packets are looked at. A spike's height may be underestimated by up to
/// this much.
const CLOSE_POLL: Duration = millis(25);
/// The same while no game is steady, so that a trickle of keep-alives costs little.
const SLOW_POLL: Duration = millis(200);

/// How often old evidence is thrown away.
const SWEEP: Duration = Duration::from_secs(1);

/// A round trip that is this close to the least shows an empty queue, even if the answer waited.
const EMPTY_QUEUE: Duration = millis(2);

/// A device in the home, as one flow shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Client {
    /// Its MAC address, unless the LAN has none.
    pub mac: Option<Mac>,
    /// Its IP address.
    pub address: IpAddr,
}

impl Client {
    fn of(report: &Report) -> Self {
        Self {
            mac: (report.mac != [0; 6]).then_some(Mac(report.mac)),
            address: report.key.ends().0.ip(),
        }
    }

    fn is_same_device(self, other: Self) -> bool {
        self.address == other.address || (self.mac.is_some() && self.mac == other.mac)
    }
}

/// Keeps a day of game sessions in bounded memory.
#[derive(Debug, Default)]
pub struct GameJournal {
    live: BTreeMap<FlowKey, LiveSession>,
    ended: VecDeque<GameSession>,
    evidence: Evidence,
    swept: Instant,
    refused: u64,
}

impl GameJournal {
    /// Whether a report is of a game, and so matters even while none is being played.
    pub fn is_game(report: &Report) -> bool {
        report.class == Class::Game as u8 && report.local == 0
    }

    /// Whether a game is being played. Only then does it need all reports, the links and polls.
    pub fn is_watching(&self) -> bool {
        !self.live.is_empty()
    }

    /// Takes any flow's report.
    pub fn on_report(&mut self, report: &Report) {
        let now = Instant::from_nanos(report.time_ns);
        if Self::is_game(report) {
            if self.live.len() < MAX_LIVE || self.live.contains_key(&report.key) {
                let session = self.live.entry(report.key);
                session
                    .or_insert_with(|| LiveSession::new(report))
                    .summary
                    .end = now;
            } else {
                self.refused += 1;
            }
        }
        if !self.is_watching() {
            return;
        }
        let is_new_sample = self.evidence.add(report);
        let rtt = report.rtt[Direction::Down as usize];
        let excess = Duration::from_micros(rtt.latest_us.saturating_sub(rtt.unloaded_us).into());
        if is_new_sample && (rtt.prompt != 0 || excess < EMPTY_QUEUE) {
            let client = Client::of(report);
            let sessions = self.live.values_mut();
            for session in sessions.filter(|it| it.summary.client.is_same_device(client)) {
                session.add_lan_queue(now, Some(excess));
            }
        }
    }

    /// Takes the capacity and the queue of one direction of the internet link, as far as they are
    /// known.
    pub fn on_link(
        &mut self,
        now: Instant,
        direction: Direction,
        capacity: Option<Rate>,
        queue: Option<Duration>,
    ) {
        let load = &mut self.evidence.links[direction as usize];
        load.note_capacity(now, capacity.map(bytes_per_second));
        for session in self.live.values_mut() {
            session.add_queue(now, direction, queue);
        }
    }

    /// The time from one poll to the next.
    pub fn poll_interval(&self) -> Duration {
        match self.live.values().any(LiveSession::is_steady) {
            true => CLOSE_POLL,
            false => SLOW_POLL,
        }
    }

    /// Looks at each game's entry in the kernel's table, which `read` gives, and judges spikes.
    pub fn poll(&mut self, now: Instant, read: impl Fn(&FlowKey) -> Option<Flow>) {
        self.poll_arrivals(now, |key| {
            read(key).map(|flow| Direction::BOTH.map(|it| Arrivals::of(&flow, it)))
        });
    }

    fn poll_arrivals(&mut self, now: Instant, read: impl Fn(&FlowKey) -> Option<[Arrivals; 2]>) {
        for (key, session) in &mut self.live {
            for (direction, new) in Direction::BOTH
                .into_iter()
                .zip(read(key).into_iter().flatten())
            {
                session.add_arrivals(now, direction, new);
            }
            session.judge(now, &self.evidence);
        }
        if now - self.swept >= SWEEP {
            self.swept = now;
            self.evidence.forget_old(now);
            self.end_sessions(now);
        }
    }

    fn end_sessions(&mut self, now: Instant) {
        let is_over = |_: &FlowKey, it: &mut LiveSession| now - it.summary.end > END_AFTER;
        for (_, session) in self.live.extract_if(.., is_over) {
            self.ended.extend(listed(&session).map(|it| GameSession {
                is_live: false,
                ..it
            }));
        }
        let surplus = self.ended.len().saturating_sub(MAX_ENDED);
        self.ended.drain(..surplus);
    }

    /// The sessions of the last day.
    pub fn sessions(&self, now: Instant) -> Vec<GameSession> {
        let ended = self.ended.iter().filter(|it| now - it.end <= KEPT_FOR);
        Vec::from_iter(ended.cloned().chain(self.live.values().filter_map(listed)))
    }

    /// Reports that it had no room for: those of further games, flows or devices.
    pub fn refused_reports(&self) -> u64 {
        self.refused + self.evidence.refused
    }
}

fn listed(session: &LiveSession) -> Option<GameSession> {
    let length = session.summary.end - session.summary.start;
    let is_lively = session.packets() as f64 >= length.as_secs_f64() * LEAST_PACKET_RATE;
    (length >= SHORTEST && is_lively).then(|| session.snapshot())
}
