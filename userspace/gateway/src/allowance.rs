//! Turns a flow's limits into what the kernel is told, and says when that is worth telling.

use fairlag_common::gateway::internal::CARRIER;
use fairlag_common::gateway::{Allowance, Direction, UNLIMITED};
use fairlag_core::Instant;

use crate::flow::TrackedFlow;

/// A pace is rewritten only when it changes by more than this part.
const PACE_PRECISION: f64 = 0.005;
/// The same for a flow that its pace does not hold back.
const SLACK_PRECISION: f64 = 0.03;

/// No pace is lower, so that a flow with a tiny share still gets a segment through now and then.
const MIN_PACE: u32 = 1000;

/// A flow that wants less than this part of its pace, and of the default, is reached by neither.
const THIN: f64 = 1.0 / 16.0;

/// A rate as the kernel takes it. Zero would mean "the default".
pub(crate) fn pace(rate: f64) -> u32 {
    if rate.is_finite() {
        (rate as u32).max(MIN_PACE)
    } else {
        UNLIMITED
    }
}

/// What the flow is to get. Thin flows do well on the defaults.
pub(crate) fn allowance(flow: &TrackedFlow, defaults: [f64; 2]) -> Allowance {
    let pace = Direction::BOTH.map(|direction| {
        let limit = flow.usage[direction as usize].pace();
        let matters = !flow.is_elastic()
            || flow.terms[direction as usize].has_cap()
            || flow.usage[direction as usize].demand
                > limit.min(defaults[direction as usize]) * THIN;
        if limit.is_finite() && matters {
            pace(limit)
        } else {
            0
        }
    });
    let class =
        flow.forced.map_or(0, |class| class as u32) | if flow.is_carrier { CARRIER } else { 0 };
    Allowance { pace, class }
}

/// Whether `wanted` differs from what the flow has by enough to tell the kernel.
pub(crate) fn is_worth_sending(wanted: Allowance, flow: &TrackedFlow, now: Instant) -> bool {
    let differs = |direction: Direction| {
        let [new, old] = [wanted, flow.allowance].map(|it| it.pace[direction as usize]);
        let precision = if flow.is_backlogged(direction, now) {
            PACE_PRECISION
        } else {
            SLACK_PRECISION
        };
        f64::from(new.abs_diff(old)) > f64::from(old) * precision
    };
    wanted.class != flow.allowance.class
        || flow.has_stale_class()
        || Direction::BOTH.into_iter().any(differs)
}
