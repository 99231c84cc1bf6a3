//! Lets through exactly one of the two copies of an action, whichever comes first.

use std::time::Duration;

use fairlag_core::Instant;

use crate::message::Seq;

/// The most actions that may have come as a repeat while their originals can still arrive.
const MAX_REPAIRED: usize = 256;

/// An original that is this far behind its repeat has been lost.
const MAX_REORDERING: Duration = Duration::from_secs(2);

/// Which of one player's actions have arrived. An original is refused only if its repeat is known
/// to have been taken, so a player proxy that repeats nothing loses nothing here.
#[derive(Debug, Default)]
pub(super) struct CopyFilter {
    /// The action after the newest that has arrived.
    next: Seq,
    /// Bit `n` is set if the action `n + 1` before `next` has arrived.
    arrived: u128,
    /// The actions of which only the repeat has arrived, and when, oldest first.
    repaired: Vec<(Seq, Instant)>,
}

impl CopyFilter {
    pub(super) fn new(next: Seq) -> Self {
        Self {
            next,
            ..Self::default()
        }
    }

    pub(super) fn accept_original(&mut self, seq: Seq) -> bool {
        if let Some(index) = self.repaired.iter().position(|(it, _)| *it == seq) {
            self.repaired.remove(index);
            return false;
        }
        self.mark(seq);
        true
    }

    pub(super) fn accept_repeat(&mut self, seq: Seq, now: Instant) -> bool {
        let is_missing =
            seq.since(self.next) >= 0 || self.bit(seq).is_some_and(|bit| self.arrived & bit == 0);
        if !is_missing {
            return false;
        }
        if self.repaired.len() == MAX_REPAIRED {
            self.repaired.retain(|(_, at)| now - *at < MAX_REORDERING);
        }
        let has_room = self.repaired.len() < MAX_REPAIRED;
        if has_room {
            self.repaired.push((seq, now));
            self.mark(seq);
        }
        has_room
    }

    /// The bit of an action before `next`, unless it is too old to have one.
    fn bit(&self, seq: Seq) -> Option<u128> {
        1_u128.checked_shl(self.next.0.wrapping_sub(seq.0).wrapping_sub(1))
    }

    fn mark(&mut self, seq: Seq) {
        if let Ok(ahead) = u32::try_from(seq.since(self.next)) {
            self.arrived = self.arrived.checked_shl(ahead + 1).unwrap_or(0);
            self.next = seq.next();
        }
        self.arrived |= self.bit(seq).unwrap_or(0);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(fairlag_property::seeded(200))]

        /// Each action has a delay for its original and one for its repeat, if they arrive.
        #[test]
        fn nothing_is_doubled_and_no_original_is_lost(
            spread in 1..400_u32,
            fates in prop::collection::vec(any::<[Option<u32>; 2]>(), 0..600),
        ) {
            let first = u32::MAX - 100;
            let mut arrivals = Vec::new();
            for (index, [original, repeat]) in (0..).zip(&fates) {
                arrivals.extend(original.map(|delay| (index + delay % spread, index, false)));
                arrivals.extend(repeat.map(|delay| (index + delay % spread, index, true)));
            }
            arrivals.sort_unstable();
            let mut filter = CopyFilter::new(Seq(first));
            let mut delivered = HashSet::new();
            for (_, index, is_repeat) in arrivals {
                let seq = Seq(first.wrapping_add(index));
                let accepted = match is_repeat {
                    true => filter.accept_repeat(seq, Instant::ZERO),
                    false => filter.accept_original(seq),
                };
                prop_assert!(!accepted || delivered.insert(index));
                prop_assert!(delivered.contains(&index) || (is_repeat && spread > 128));
            }
        }
    }
}
