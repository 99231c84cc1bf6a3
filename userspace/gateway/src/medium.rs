//! The LAN's shared medium, whose airtime both directions of every flow take from one budget.

use std::collections::BTreeMap;

use fairlag_common::gateway::Direction;
use fairlag_core::Rate;

use crate::flow::TrackedFlow;
use crate::link::{FlowOnLink, Link, Tick};
use crate::rules::Mac;

/// What a byte to or from each station costs in bytes at the fastest station's rate.
#[derive(Debug, Default)]
pub(crate) struct Airtime(BTreeMap<Mac, [f64; 2]>);

impl Airtime {
    /// Takes the stations' radio rates, each indexed by direction.
    pub(crate) fn new(stations: &[(Mac, [Rate; 2])]) -> Self {
        let rates = stations.iter().flat_map(|(_, rates)| rates);
        let fastest = rates.max().map_or(0.0, |rate| rate.bits() as f64);
        let cost = |rate: Rate| match rate.bits() {
            0 => 1.0,
            bits => fastest / bits as f64,
        };
        let costs = stations.iter().map(|&(mac, rates)| (mac, rates.map(cost)));
        Self(costs.collect())
    }
}

/// Shares the medium among those of the `flows` that cross it. With no medium, none is limited.
pub(crate) fn allot(
    medium: Option<&mut Link>,
    airtime: &Airtime,
    tick: Tick,
    mut flows: Vec<&mut TrackedFlow>,
) {
    let mut limits = Vec::new();
    if let Some(medium) = medium {
        let users = flows.iter().filter(|it| it.crosses_lan()).flat_map(|flow| {
            let costs = airtime.0.get(&Mac(flow.report.mac)).unwrap_or(&[1.0; 2]);
            Direction::BOTH.map(|direction| FlowOnLink {
                flow,
                direction,
                cost: costs[direction as usize],
                bound: flow.usage[direction as usize].link_pace,
            })
        });
        limits = medium.allot(tick, &users.collect::<Vec<_>>());
        if std::mem::take(&mut medium.estimator.rebase) {
            medium.queue_estimator.reset();
            (flows.iter_mut()).for_each(|flow| flow.delay.rebase(Direction::Down));
        }
    }
    let mut limits = limits.into_iter();
    let crossing = flows.into_iter().filter(|it| it.crosses_lan());
    for usage in crossing.flat_map(|flow| &mut flow.usage) {
        usage.medium_pace = limits.next().unwrap_or(f64::INFINITY);
    }
}
