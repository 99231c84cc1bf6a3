//! Finds the router's own flows that carry its tunnels.
//!
//! A flow through a VPN on the router is controlled inside the tunnel, where it has a window. The
//! tunnel's own flow must then be left alone, or the same bytes would need two shares. No header
//! says which flow that is, since any program can run a tunnel, but its rate does.

use fairlag_common::ip::TCP;

use crate::flow::TrackedFlow;

/// What headers add to a full packet.
const USUAL_EXPANSION: f64 = 1.05;

/// A flow becomes a carrier if the tunnels account for this part of it. It stays one with less,
/// since the two rates are not measured at the same moments.
const PART_TO_BECOME: f64 = 0.5;
const PART_TO_STAY: f64 = 0.25;

/// A carrier stays one while it has no more than this rate of its own, as in a pause.
const IDLE_RATE: f64 = 10e3;

/// Decides which of one line's flows are carriers.
pub(crate) fn find_carriers<'a>(flows: impl Iterator<Item = &'a mut TrackedFlow>) {
    let mut tunnelled = 0.0;
    let mut candidates = Vec::new();
    for flow in flows {
        if flow.route.tunnel != 0 {
            tunnelled += flow.total_rate();
        } else if flow.route.own != 0 {
            candidates.push(flow);
        }
    }
    // Few tunnels use TCP.
    candidates.sort_by_cached_key(|flow| {
        let mismatch = (flow.total_rate() - tunnelled * USUAL_EXPANSION).abs();
        (flow.report.key.protocol == TCP.into(), mismatch as u64)
    });
    for flow in candidates {
        let rate = flow.total_rate();
        flow.is_carrier = match flow.is_carrier {
            true => rate * PART_TO_STAY <= tunnelled || rate < IDLE_RATE,
            false => rate * PART_TO_BECOME <= tunnelled && rate >= IDLE_RATE,
        };
        if flow.is_carrier {
            tunnelled = (tunnelled - rate).max(0.0);
        }
    }
}
