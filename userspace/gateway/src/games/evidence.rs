//! What the other flows show, and what follows from it for the cause of a spike.
//!
//! All flows share the ISP's line, and only the game's packets go the whole way to its server. So
//! a spike that other servers' flows have met too was on the line, and one that they have not was
//! beyond it. On the line, the load tells a device's queue from the ISP's own trouble.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use fairlag_common::gateway::{Direction, FlowKey, Report};
use fairlag_common::ip::{Address, TCP};
use fairlag_core::Instant;

use super::Client;
use super::load::{Fill, Load};
use super::span::Span;
use super::witness::{Testimony, Witness};

/// Flows whose bytes are counted at once. Those that are silent for long make room.
const MAX_FLOWS: usize = 4096;
const FLOW_SILENCE: Duration = Duration::from_secs(5);

/// A few servers say all that there is to say about the line, and a few flows about one server.
const MAX_WITNESSES: usize = 32;
const MAX_WITNESSES_OF_A_SERVER: usize = 3;
/// A witness that is silent for this long gives its place up. It is longer than the wait for a
/// verdict.
const WITNESS_SILENCE: Duration = Duration::from_secs(4);

/// Why a game's delay rose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// This device's traffic filled the internet link or the Wi-Fi.
    Device(Client),
    /// The Wi-Fi, or whatever else lies between the player's device and the gateway.
    Wifi,
    /// The part of the way that all of the home's traffic takes.
    Isp,
    /// The rest of the way to the game's server, or that server itself.
    Beyond,
    /// The evidence is missing, or contradicts itself.
    Unknown,
}

/// What a cause was concluded from. It prints as a sentence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grounds(&'static str);

impl fmt::Display for Grounds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

/// Where a spike has shown.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Signs {
    /// Between the player's device and the gateway.
    pub(super) in_home: Option<Span>,
    /// In the game's packets from its server.
    pub(super) from_server: Option<Span>,
    /// In the queue of the internet link, as other flows have measured it.
    pub(super) in_queue: Option<Span>,
}

#[derive(Clone, Copy, Debug)]
struct LastReport {
    time: Instant,
    bytes: [u32; 2],
    lan_samples: u16,
}

#[derive(Debug, Default)]
pub(super) struct Evidence {
    flows: BTreeMap<FlowKey, LastReport>,
    witnesses: BTreeMap<FlowKey, Witness>,
    /// The internet link, by direction.
    pub(super) links: [Load; 2],
    lan: Load,
    /// Reports whose bytes were not counted, for lack of room.
    pub(super) refused: u64,
}

impl Evidence {
    /// Takes a report, and tells whether its round trip to the client is a new sample.
    pub(super) fn add(&mut self, report: &Report) -> bool {
        self.hear_witness(report);
        if self.flows.len() >= MAX_FLOWS && !self.flows.contains_key(&report.key) {
            self.refused += 1;
            return false;
        }
        let new = LastReport {
            time: Instant::from_nanos(report.time_ns),
            bytes: report.traffic.map(|it| it.bytes),
            lan_samples: report.rtt[Direction::Down as usize].samples,
        };
        let Some(old) = self.flows.insert(report.key, new) else {
            return false;
        };
        // A total that went back belongs to a new entry in the kernel's table.
        let added = |way: usize| (new.bytes[way].wrapping_sub(old.bytes[way]) as i32).max(0) as u32;
        let client = Client::of(report);
        self.refused += u64::from(!self.lan.add(new.time, client, added(0) + added(1)));
        if report.local == 0 {
            for (way, link) in self.links.iter_mut().enumerate() {
                link.add(new.time, client, added(way));
            }
        }
        new.lan_samples != old.lan_samples
    }

    fn hear_witness(&mut self, report: &Report) {
        let key = &report.key;
        if let Some(witness) = self.witnesses.get_mut(key) {
            witness.add(report);
        } else if key.protocol == TCP.into()
            && report.local == 0
            && self.witnesses.len() < MAX_WITNESSES
            && self
                .witnesses
                .keys()
                .filter(|it| it.server == key.server)
                .count()
                < MAX_WITNESSES_OF_A_SERVER
        {
            self.witnesses.insert(*key, Witness::new(report));
        }
    }

    pub(super) fn forget_old(&mut self, now: Instant) {
        self.flows.retain(|_, it| now - it.time < FLOW_SILENCE);
        (self.witnesses).retain(|_, it| now - it.heard() < WITNESS_SILENCE);
        let [up, down] = &mut self.links;
        for load in [up, down, &mut self.lan] {
            load.forget_old(now);
        }
    }

    /// How many servers other than the game's were late during `span`, and how many were clear.
    fn testimonies(&self, span: &Span, game_server: Address) -> (usize, usize) {
        let mut servers = BTreeMap::<Address, Option<Testimony>>::new();
        for (key, witness) in &self.witnesses {
            let said = servers.entry(key.server).or_default();
            *said = witness.testimony(span).max(*said);
        }
        servers.remove(&game_server);
        let count = |wanted| servers.values().filter(|it| **it == Some(wanted)).count();
        (count(Testimony::Late), count(Testimony::Clear))
    }

    /// Gives the cause of a spike, or `None` if it was only a queue that the game has not met.
    pub(super) fn judge(&self, signs: &Signs, game_server: Address) -> Option<(Cause, Grounds)> {
        // A server that answers each packet hands a delay in the home back, and so does a player's
        // device with one from outside. The cause is where it showed first, unless other servers
        // were late too.
        let outside = signs.from_server.or(signs.in_queue);
        let is_first = |span: &Span| {
            let (late, clear) = self.testimonies(&outside.unwrap_or(*span), game_server);
            late <= clear && outside.is_none_or(|it| span.high < it.high)
        };
        let (cause, grounds) = match signs.in_home.filter(is_first) {
            Some(span) => self.judge_home(&span),
            None => {
                let game_was_late = signs.from_server.or(signs.in_home).is_some();
                self.judge_outside(&outside.or(signs.in_home)?, game_was_late, game_server)?
            }
        };
        Some((cause, Grounds(grounds)))
    }

    fn judge_home(&self, span: &Span) -> (Cause, &'static str) {
        match self.lan.lan_surge(span) {
            Some(client) => (
                Cause::Device(client),
                "Its traffic surged as the way between the player and the router slowed.",
            ),
            None => (
                Cause::Wifi,
                "Packets were late between the player's device and the router.",
            ),
        }
    }

    fn judge_outside(
        &self,
        span: &Span,
        game_was_late: bool,
        game_server: Address,
    ) -> Option<(Cause, &'static str)> {
        let (late, clear) = self.testimonies(span, game_server);
        if clear > 0 && !game_was_late {
            return None;
        }
        if clear > late {
            let grounds = "The game was late, while traffic with other servers was on time.";
            return Some((Cause::Beyond, grounds));
        }
        let [up, down] = self.links.each_ref().map(|load| load.fill(span));
        Some(match (up, down) {
            (_, Fill::Surge(client)) => (Cause::Device(client), "Its download filled the link."),
            (Fill::Surge(client), _) => (Cause::Device(client), "Its upload filled the link."),
            (_, Fill::Steady(client)) | (Fill::Steady(client), _) if late > clear => (
                Cause::Device(client),
                "It kept the link full, and a queue grew there.",
            ),
            // One server's queue may be its own.
            _ if late < 2 && !game_was_late => return None,
            (Fill::Slack, Fill::Slack) if late > clear => (
                Cause::Isp,
                "Traffic with other servers was late too, and no device had filled the link.",
            ),
            _ if late == 0 => (
                Cause::Unknown,
                "The delay came from outside the home, and no other traffic could show where.",
            ),
            _ if late > clear => (
                Cause::Unknown,
                "The link was full and also became a little slower.",
            ),
            _ => (
                Cause::Unknown,
                "Traffic with some other servers was late, and with others on time.",
            ),
        })
    }
}
