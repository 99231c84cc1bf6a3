//! A sliding window over frame counters, after RFC 6479: each counter is accepted at most once.

const WORD_BITS: u64 = u64::BITS as u64;

/// A window of 1,984 frames: 20 ms of reordering at 100,000 frames a second.
const WORDS: u64 = 32;

/// Remembers which of the recent counters have been accepted.
#[derive(Debug, Default)]
pub struct ReplayWindow {
    /// One more than the highest counter accepted.
    next: u64,
    seen: [u64; WORDS as usize],
}

impl ReplayWindow {
    /// Whether `counter` is higher than any accepted so far.
    pub(crate) fn is_newest(&self, counter: u64) -> bool {
        counter >= self.next
    }

    /// Whether `counter` is new. If so, it never will be again.
    pub fn accept(&mut self, counter: u64) -> bool {
        let word = counter / WORD_BITS;
        let newest_word = self.next.saturating_sub(1) / WORD_BITS;
        if word + WORDS <= newest_word {
            return false;
        }
        // The window slides forward by clearing the words that it enters.
        for fresh in (newest_word + 1..=word).take(WORDS as usize) {
            self.seen[(fresh % WORDS) as usize] = 0;
        }
        self.next = self.next.max(counter.saturating_add(1));
        let seen = &mut self.seen[(word % WORDS) as usize];
        let bit = 1 << (counter % WORD_BITS);
        let new = *seen & bit == 0;
        *seen |= bit;
        new
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(fairlag_property::seeded(64))]

        #[test]
        fn counter_is_accepted_once_if_within_the_window(
            steps in prop::collection::vec(prop_oneof![-3..5_i64, -2500..2500_i64], 0..500),
        ) {
            let (mut window, mut seen) = (ReplayWindow::default(), HashSet::new());
            let (mut counter, mut highest) = (0_u64, 0);
            for step in steps {
                counter = counter.saturating_add_signed(step);
                highest = highest.max(counter);
                if window.accept(counter) {
                    prop_assert!(seen.insert(counter));
                } else {
                    prop_assert!(seen.contains(&counter) || highest - counter > 1984);
                }
            }
        }
    }
}
