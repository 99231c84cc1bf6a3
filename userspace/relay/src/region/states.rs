//! The latest superseding event of each entity in a region, and the region's latest takeover.

use std::collections::BTreeMap;
use std::ops::Bound;

use fairlag_client::{Entity, Kind, Stamped};

/// The most entities of one region. Beyond that, those that have been still the longest are
/// forgotten, which are mostly those of players who have left.
const MAX_ENTITIES: usize = 4096;

/// This many are forgotten at a time, so that the search for them is seldom needed.
const EVICTED_AT_ONCE: usize = MAX_ENTITIES / 8;

/// The most entities that one player can add, so that it cannot crowd the others out.
const MAX_PER_PLAYER: usize = 256;

/// The most entities in all of a relay's regions. They take 300 MB at the very most.
const MAX_TOTAL: usize = 262_144;

#[derive(Default)]
pub(super) struct States {
    by_entity: BTreeMap<Entity, Stamped>,
    pub(super) takeover: Option<Stamped>,
    /// Whether some entity has been left out for want of room.
    pub(super) overflowed: bool,
}

impl States {
    pub(super) fn len(&self) -> usize {
        self.by_entity.len()
    }

    /// Keeps an event if it is a state or a takeover, and the latest of its kind. `total` counts the
    /// entities of all regions. Returns how many were left out or forgotten.
    pub(super) fn record(&mut self, event: &Stamped, total: &mut usize) -> usize {
        let entity = event.entity_key().entity;
        let known = match event.kind() {
            Kind::Takeover => Some(self.takeover.get_or_insert_with(|| event.clone())),
            Kind::Superseding => self.by_entity.get_mut(&entity),
            _ => return 0,
        };
        if let Some(known) = known {
            if known.id() < event.id() {
                *known = event.clone();
            }
            return 0;
        }
        let before = self.len();
        if before >= MAX_ENTITIES {
            self.evict_oldest();
        }
        *total -= before - self.len();
        let [first, last] = [0, u32::MAX].map(|number| Entity { number, ..entity });
        let is_over_quota =
            !event.is_from_server() && self.by_entity.range(first..=last).count() >= MAX_PER_PLAYER;
        if !is_over_quota && *total < MAX_TOTAL {
            self.by_entity.insert(entity, event.clone());
            *total += 1;
        }
        let left_out = before + 1 - self.len();
        self.overflowed |= left_out > 0;
        left_out
    }

    fn evict_oldest(&mut self) {
        let mut ids = Vec::from_iter(self.by_entity.values().map(Stamped::id));
        let (_, oldest_kept, _) = ids.select_nth_unstable(EVICTED_AT_ONCE);
        self.by_entity.retain(|_, it| it.id() >= *oldest_kept);
    }

    /// The states of the entities that come after `cursor`, or of all.
    pub(super) fn after(&self, cursor: Option<Entity>) -> impl Iterator<Item = &Stamped> {
        let start = cursor.map_or(Bound::Unbounded, Bound::Excluded);
        let entries = self.by_entity.range((start, Bound::Unbounded));
        entries.map(|(_, event)| event)
    }
}
