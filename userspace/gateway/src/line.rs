//! One internet line: the sharing of its two directions, and the bytes that cross it outside every
//! flow.

use std::time::Duration;

use fairlag_common::gateway::internal::LineTotals;
use fairlag_common::gateway::{Direction, Settings};
use fairlag_core::Instant;

use crate::carrier::find_carriers;
use crate::flow::TrackedFlow;
use crate::link::{FlowOnLink, Link, Tick};
use crate::policy::Capacity;
use crate::units::{millis, smooth};

/// The memory of the load that belongs to no flow: long enough to even out held packets, which
/// are counted a moment before they cross.
const UNACCOUNTED_MEMORY: Duration = millis(100);

#[derive(Debug)]
pub(crate) struct Line {
    /// By direction.
    pub(crate) links: [Link; 2],
    /// What the last tick planned for its flows.
    pub(crate) settings: Settings,
    totals: LineTotals,
    /// A tunnel's headers, a flood that the firewall drops, and whatever else no flow shows.
    unaccounted: [f64; 2],
}

impl Line {
    pub(crate) fn new(bounds: [Capacity; 2], now: Instant) -> Self {
        Self {
            links: bounds.map(|bounds| Link::new(bounds, now)),
            settings: Settings::default(),
            totals: LineTotals::default(),
            unaccounted: [0.0; 2],
        }
    }

    /// A direction whose bounds stay keeps what it has learned.
    pub(crate) fn set_bounds(&mut self, bounds: [Capacity; 2], now: Instant) {
        for (link, bounds) in self.links.iter_mut().zip(bounds) {
            link.set_bounds(bounds, now);
        }
    }

    /// Shares both directions among the `flows` whose route it is.
    pub(crate) fn allot(
        &mut self,
        now: Instant,
        elapsed: Duration,
        totals: &LineTotals,
        mut flows: Vec<&mut TrackedFlow>,
    ) {
        find_carriers(flows.iter_mut().map(|flow| &mut **flow));
        flows.retain(|flow| !flow.is_carrier);
        let [uplink, downlink] = &mut self.links;
        downlink.estimator.ack_gap = uplink.gap_in_acks();
        let ticks = self.ticks(now, elapsed, totals);
        for (direction, tick) in Direction::BOTH.into_iter().zip(ticks) {
            self.allot_link(direction, tick, &mut flows);
        }
    }

    fn allot_link(&mut self, direction: Direction, tick: Tick, flows: &mut [&mut TrackedFlow]) {
        let way = direction as usize;
        let users = Vec::from_iter(flows.iter().map(|flow| FlowOnLink {
            flow,
            direction,
            cost: 1.0,
            bound: flow.usage[way].medium_pace.min(flow.usage[way].cap_pace),
        }));
        self.links[way].is_counted_by_acks = direction == Direction::Up;
        let limits = self.links[way].allot(tick, &users);
        let rebase = std::mem::take(&mut self.links[way].estimator.rebase);
        if rebase {
            (self.links.iter_mut()).for_each(|link| link.queue_estimator.reset());
        }
        for (flow, limit) in flows.iter_mut().zip(limits) {
            flow.usage[way].link_pace = limit.min(flow.usage[way].cap_pace);
            if rebase {
                flow.delay.rebase(Direction::Up);
            }
        }
    }

    /// Takes the kernel's totals, and gives what has crossed in each direction since the last.
    fn ticks(&mut self, now: Instant, elapsed: Duration, totals: &LineTotals) -> [Tick; 2] {
        let before = std::mem::replace(&mut self.totals, *totals);
        Direction::BOTH.map(|direction| {
            let way = direction as usize;
            let added = |total: fn(&LineTotals) -> [u64; 2]| {
                total(totals)[way].saturating_sub(total(&before)[way]) as f64
            };
            let unaccounted = &mut self.unaccounted[way];
            if !elapsed.is_zero() {
                let rate = (added(|it| it.carried) - added(|it| it.passed)) / elapsed.as_secs_f64();
                smooth(unaccounted, rate, elapsed, UNACCOUNTED_MEMORY);
                *unaccounted = unaccounted.max(0.0);
            }
            Tick {
                now,
                elapsed,
                delivered: added(|it| it.delivered) + *unaccounted * elapsed.as_secs_f64(),
                booked: added(|it| it.booked),
                unaccounted: *unaccounted,
            }
        })
    }
}
