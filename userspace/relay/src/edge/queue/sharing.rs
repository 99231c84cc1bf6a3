//! Keeps one region's backlog from holding up a client's other regions. Events of different regions
//! have no common order, so those of the quieter regions may overtake.

use std::collections::{BTreeMap, VecDeque};

use fairlag_client::Region;

use super::entry::QueuedEvent;

/// How many of the first `within` events each region has.
fn count_by_region(queue: &VecDeque<QueuedEvent>, within: usize) -> BTreeMap<Region, usize> {
    let mut counts = BTreeMap::new();
    for queued in queue.iter().take(within) {
        *counts.entry(queued.event.region()).or_default() += 1;
    }
    counts
}

/// The region that has the most events in the queue.
pub(super) fn busiest_region(queue: &VecDeque<QueuedEvent>) -> Option<Region> {
    let counts = count_by_region(queue, queue.len()).into_iter();
    counts.max_by_key(|(_, count)| *count).map(|it| it.0)
}

/// Removes the oldest events of each region but the busiest, from among the first `within`. The
/// regions get equal parts of `turn`, the quietest first, and one part is left for the busiest.
pub(super) fn take_quiet_regions(
    queue: &mut VecDeque<QueuedEvent>,
    within: usize,
    turn: usize,
) -> VecDeque<QueuedEvent> {
    let mut regions = Vec::from_iter(count_by_region(queue, within));
    regions.sort_by_key(|(_, count)| *count);
    let mut parts = BTreeMap::new();
    let mut left = turn;
    for (served, &(region, count)) in regions.iter().enumerate() {
        let sharing = regions.len() - served;
        if sharing > 1 && left > 1 {
            let part = count.min(left / sharing).max(1);
            parts.insert(region, part);
            left -= part;
        }
    }
    let mut taken = VecDeque::new();
    if !parts.is_empty() {
        queue.retain(|queued| match parts.get_mut(&queued.event.region()) {
            Some(part @ 1..) => {
                *part -= 1;
                taken.push_back(queued.clone());
                false
            }
            _ => true,
        });
    }
    taken
}
