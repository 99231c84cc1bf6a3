//! Makes the senders pay when a client gets more events than it can read or have dropped.
//!
//! As in the Rate Control Protocol (RCP), the bottleneck names one rate for all who send to it. That
//! rate is the max-min fair share of what the client reads, less what it takes to work off the
//! backlog. So only the heaviest senders are slowed, and the others notice nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fairlag_client::{PlayerId, Region, Stamped};
use fairlag_core::Instant;

use super::read_meter::Reading;
use crate::settings::RelaySettings;

/// Senders are slowed once the backlog is this much longer than the threshold. Up to there it is
/// left to the dropping policy, which costs the senders nothing.
const ONSET_MARGIN: Duration = Duration::from_millis(100);

/// The backlog to aim for while senders are slowed. With none, the client's rate would not show.
const TARGET_BACKLOG: Duration = Duration::from_millis(50);

/// The rate is set so that the backlog would reach its target in this time. That is several round
/// trips of a wide mesh, so the rate does not swing.
const CORRECTION_TIME: Duration = Duration::from_secs(1);

/// However long the backlog is, the senders get this part of what the client reads.
const LEAST_SHARE: f64 = 0.25;

/// The least time between two decisions, over which the senders' rates are measured.
const DECISION_INTERVAL: Duration = Duration::from_millis(100);

/// While the client keeps up, each decision raises the rate by this factor.
const GROWTH: f64 = 1.1;

/// A sender with this part of a rate counts as using all of it, since counts over 100 ms are rough.
const NEARLY: f64 = 0.5;

/// The limit is lifted when no sender has used it for this long.
const UNUSED_TIME: Duration = Duration::from_secs(3);

/// The events that have been queued for the client since the last decision.
struct Inflow {
    since: Instant,
    by_sender: BTreeMap<(PlayerId, Region), u32>,
    /// Game servers are not slowed, so their events come out of what the players share.
    from_servers: u32,
}

impl Inflow {
    fn new(since: Instant) -> Self {
        Self {
            since,
            by_sender: BTreeMap::new(),
            from_servers: 0,
        }
    }
}

/// The most events a second that each player may publish in some regions.
pub(crate) struct Limit {
    pub(crate) rate: f64,
    pub(crate) regions: BTreeSet<Region>,
    last_used: Instant,
}

#[derive(Default)]
pub(super) struct BackPressure {
    /// Events are counted only while the client has a backlog or a limit.
    inflow: Option<Inflow>,
    limit: Option<Limit>,
}

/// The rate at which the senders, capped there, would use up `total`. The fastest are taken to want
/// more than they have, since they may be capped already.
fn fair_share(total: f64, rates: &mut [f64]) -> f64 {
    rates.sort_unstable_by(f64::total_cmp);
    let fastest = rates.last().copied().unwrap_or_default();
    let mut left = total;
    for (served, rate) in rates.iter().enumerate() {
        let share = left / (rates.len() - served) as f64;
        if *rate >= share.min(fastest * NEARLY) {
            return share;
        }
        left -= rate;
    }
    left
}

impl BackPressure {
    /// The most senders counted between two decisions. Further ones are too light to matter.
    const MAX_SENDERS: usize = 4096;

    pub(super) fn note_queued(&mut self, event: &Stamped) {
        let Some(inflow) = &mut self.inflow else {
            return;
        };
        if event.is_from_server() {
            inflow.from_servers = inflow.from_servers.saturating_add(1);
        } else if inflow.by_sender.len() < Self::MAX_SENDERS {
            let key = (event.sender(), event.region());
            let count = inflow.by_sender.entry(key).or_default();
            *count = count.saturating_add(1);
        }
    }

    /// Takes a reading, and returns the limit if it is time to announce one.
    pub(super) fn update(
        &mut self,
        reading: Reading,
        settings: &RelaySettings,
        now: Instant,
    ) -> Option<&Limit> {
        if reading == Reading::KeepsUp && self.limit.is_none() {
            self.inflow = None;
            return None;
        }
        let inflow = self.inflow.get_or_insert_with(|| Inflow::new(now));
        if now - inflow.since < DECISION_INTERVAL
            || (reading == Reading::Busy && self.limit.is_none())
        {
            return None;
        }
        let inflow = std::mem::replace(inflow, Inflow::new(now));
        let seconds = (now - inflow.since).as_secs_f64();
        let mut senders = BTreeMap::<PlayerId, f64>::new();
        for (&(sender, _), &count) in &inflow.by_sender {
            *senders.entry(sender).or_default() += f64::from(count) / seconds;
        }

        let old = self.limit.take();
        let floor = f64::from(settings.min_rate);
        let rate = match reading {
            Reading::KeepsUp => old.as_ref()?.rate * GROWTH,
            Reading::Busy => old.as_ref()?.rate,
            // Even one sender at the floor is too much for it, so slowing them would not help.
            Reading::Behind { rate, .. } if rate < floor.max(1.0) => return None,
            Reading::Behind { backlog, rate } => {
                let delay = backlog / rate;
                if old.is_none() && delay < (settings.threshold + ONSET_MARGIN).as_secs_f64() {
                    return None;
                }
                let excess = (delay - TARGET_BACKLOG.as_secs_f64()) / CORRECTION_TIME.as_secs_f64();
                let total = rate * (1.0 - excess).max(LEAST_SHARE);
                let for_players = total - f64::from(inflow.from_servers) / seconds;
                fair_share(for_players, &mut Vec::from_iter(senders.values().copied())).max(floor)
            }
        };

        let mut limit = old.unwrap_or(Limit {
            rate,
            regions: BTreeSet::new(),
            last_used: now,
        });
        limit.rate = rate;
        for (sender, region) in inflow.by_sender.keys() {
            if senders[sender] >= rate * NEARLY {
                limit.regions.insert(*region);
                limit.last_used = now;
            }
        }
        let is_needed = rate < settings.max_rate.into() && now - limit.last_used < UNUSED_TIME;
        self.limit = is_needed.then_some(limit);
        self.limit.as_ref()
    }

    /// Lifts the limit from a region that the client has left.
    pub(super) fn forget(&mut self, region: Region) {
        if let Some(limit) = &mut self.limit {
            limit.regions.remove(&region);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn light_senders_keep_their_rates_and_heavy_ones_share_the_rest() {
        assert_eq!(fair_share(500.0, &mut [1800.0, 10.0, 30.0]), 460.0);
        assert_eq!(fair_share(500.0, &mut [1800.0, 900.0, 20.0]), 240.0);
        assert_eq!(fair_share(500.0, &mut [110.0, 100.0, 20.0]), 240.0);
        assert_eq!(fair_share(300.0, &mut [1800.0, 400.0, 400.0]), 100.0);
    }
}
