//! What each device has sent and received in the last seconds, and whether that filled a link.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fairlag_core::Instant;

use super::Client;
use super::span::{Span, earlier};
use super::witness::{BEFORE, HORIZON};
use crate::units::millis;

/// Bytes are summed in slots of this length.
const SLOT: Duration = millis(25);

/// Devices that are active at once. Further ones are not counted.
const MAX_CLIENTS: usize = 256;

/// Rates are taken over at least this time, which is that between a thin flow's reports.
const LEAST_WINDOW: Duration = millis(200);

/// A device's traffic has surged if it grew by this part of all traffic.
const SURGE_PART: f64 = 0.25;
/// Nothing tells whether the LAN was full, so there it takes this part.
const LAN_SURGE_PART: f64 = 0.75;

/// Less than this many bytes a second is taken to fill no link whose capacity is unknown.
const LEAST_FILLING: f64 = 125e3;
/// A surge fills a link if it comes to this part of its capacity. A given capacity may be too high,
/// so this part of the highest rate that was ever seen will do too, unless that is only a sliver.
const FILLING_PART: f64 = 0.7;
const SLIVER_PART: f64 = 0.15;
/// A steady load fills a link from this part of its capacity.
const STEADY_FILLING_PART: f64 = 0.8;

/// A steady load has kept its rate down to this part, and has plainly fallen below this.
const KEPT_PART: f64 = 0.95;
const FALLEN_PART: f64 = 0.85;

/// Bytes a second, for each device.
type Rates = BTreeMap<Client, f64>;

/// What the load says of a spike.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fill {
    /// This device's traffic grew at that moment, and the link was full.
    Surge(Client),
    /// The link was full before, and went on carrying as much. This device had most of it.
    Steady(Client),
    Unclear,
    /// The link was not full, or it carried less than before.
    Slack,
}

/// The bytes that have crossed one link.
#[derive(Debug, Default)]
pub(super) struct Load {
    slots: BTreeMap<Client, VecDeque<(Instant, u32)>>,
    /// The highest rate so far, and the window in which the next is being summed.
    peak: f64,
    window: (Instant, f64),
    /// Its capacity in bytes a second, as it was thought to be at each time.
    capacities: VecDeque<(Instant, Option<f64>)>,
}

impl Load {
    /// Tells whether there was room for the device.
    pub(super) fn add(&mut self, now: Instant, client: Client, bytes: u32) -> bool {
        let elapsed = now - self.window.0;
        if elapsed >= LEAST_WINDOW {
            self.peak = self.peak.max(self.window.1 / elapsed.as_secs_f64());
            self.window = (now, 0.0);
        }
        self.window.1 += f64::from(bytes);
        if self.slots.len() >= MAX_CLIENTS && !self.slots.contains_key(&client) {
            return false;
        }
        let slots = self.slots.entry(client).or_default();
        match slots.back_mut() {
            Some((since, sum)) if now - *since < SLOT => *sum = sum.saturating_add(bytes),
            _ => slots.push_back((now, bytes)),
        }
        true
    }

    pub(super) fn note_capacity(&mut self, now: Instant, capacity: Option<f64>) {
        if (self.capacities.back()).is_none_or(|last| now - last.0 >= LEAST_WINDOW) {
            self.capacities.push_back((now, capacity));
        }
    }

    pub(super) fn forget_old(&mut self, now: Instant) {
        let is_recent = |time: Instant| now - time <= HORIZON;
        self.capacities.retain(|it| is_recent(it.0));
        self.slots.retain(|_, slots| {
            slots.retain(|it| is_recent(it.0));
            !slots.is_empty()
        });
    }

    /// Each device's rate between two times.
    fn rates(&self, from: Instant, to: Instant) -> Rates {
        let length = (to - from).max(LEAST_WINDOW);
        let rate = |slots: &VecDeque<(Instant, u32)>| {
            let within = slots
                .iter()
                .filter(|it| (from..from + length).contains(&it.0));
            within.map(|it| f64::from(it.1)).sum::<f64>() / length.as_secs_f64()
        };
        self.slots.iter().map(|it| (*it.0, rate(it.1))).collect()
    }

    /// The device whose traffic has grown from `before` by this `part` of all, and filled the link.
    fn surge(
        &self,
        before: &Rates,
        during: &Rates,
        capacity: Option<f64>,
        part: f64,
    ) -> Option<Client> {
        let total: f64 = during.values().sum();
        let is_record = total >= LEAST_FILLING.max(self.peak * FILLING_PART);
        let is_filled = capacity.map_or(is_record, |capacity| {
            total >= capacity * FILLING_PART || (is_record && total >= capacity * SLIVER_PART)
        });
        let growths = during
            .iter()
            .map(|(client, rate)| (*client, rate - before[client]));
        let (client, growth) = growths.max_by(|a, b| a.1.total_cmp(&b.1))?;
        (is_filled && growth >= total * part).then_some(client)
    }

    fn rates_before(&self, span: &Span) -> Rates {
        let calm = earlier(span.start, LEAST_WINDOW);
        self.rates(earlier(calm, BEFORE), calm)
    }

    /// For the LAN's load: the device whose traffic has surged with a spike.
    pub(super) fn lan_surge(&self, span: &Span) -> Option<Client> {
        let during = self.rates(span.start, span.end);
        self.surge(&self.rates_before(span), &during, None, LAN_SURGE_PART)
    }

    pub(super) fn fill(&self, span: &Span) -> Fill {
        let before = self.rates_before(span);
        let during = self.rates(span.start, span.end);
        // The estimate follows a link that has become slower, so the one from before counts.
        let capacity = self.capacities.iter().rfind(|it| it.0 <= span.start);
        let capacity = capacity.and_then(|it| it.1);
        // The start of a spike is less certain than its height.
        let surge = |rates| self.surge(&before, rates, capacity, SURGE_PART);
        if let Some(client) = surge(&during).or(surge(&self.rates(span.high, span.end))) {
            return Fill::Surge(client);
        }
        let total: f64 = during.values().sum();
        let usual: f64 = before.values().sum();
        // A longer path leaves a hole where it begins, even if the rate then recovers.
        let at_first: f64 = self.rates(span.start, span.high).values().sum();
        let kept = total.min(at_first) / usual;
        let was_full = capacity.is_some_and(|it| usual >= it * STEADY_FILLING_PART);
        match during.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((client, _)) if was_full && kept >= KEPT_PART => Fill::Steady(client),
            _ if was_full && kept >= FALLEN_PART => Fill::Unclear,
            _ => Fill::Slack,
        }
    }
}
