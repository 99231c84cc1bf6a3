//! The acknowledgements that the kernel has handed over, until their time comes.

use std::collections::BTreeMap;

use fairlag_common::gateway::HeldFrame;

use crate::Instant;

/// About 4 MB. A hundred crowded flows hold a hundred frames, and a gigabit of QUIC a few
/// thousand.
const MAX_FRAMES: usize = 16_384;

/// Held frames in the order of their release, and of their arrival where that is equal.
#[derive(Debug, Default)]
pub struct HeldQueue {
    frames: BTreeMap<(Instant, u64), HeldFrame>,
    arrivals: u64,
    released_early: u64,
}

impl HeldQueue {
    /// Takes a frame.
    pub fn push(&mut self, frame: &HeldFrame) {
        self.arrivals += 1;
        self.frames.insert(
            (Instant::from_nanos(frame.release_ns), self.arrivals),
            *frame,
        );
    }

    /// The next frame whose time has come. A full queue lets frames go early, and loses none.
    pub fn pop(&mut self, now: Instant) -> Option<HeldFrame> {
        let early = self.next_release()? > now;
        if early && self.frames.len() <= MAX_FRAMES {
            return None;
        }
        self.released_early += u64::from(early);
        self.frames.pop_first().map(|(_, frame)| frame)
    }

    /// When the next frame is due.
    pub fn next_release(&self) -> Option<Instant> {
        self.frames
            .first_key_value()
            .map(|(&(release, _), _)| release)
    }

    /// Frames that went before their time because the queue was full.
    pub fn released_early(&self) -> u64 {
        self.released_early
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    fn frame(release_ns: u64, tag: u32) -> HeldFrame {
        HeldFrame {
            release_ns,
            tag,
            ..HeldFrame::new_zeroed()
        }
    }

    #[test]
    fn frames_leave_on_time_and_in_order() {
        let mut queue = HeldQueue::default();
        for held in [frame(20, 2), frame(10, 1), frame(20, 3), frame(21, 4)] {
            queue.push(&held);
        }
        let due = std::iter::from_fn(|| queue.pop(Instant::from_nanos(20)));
        assert_eq!(due.map(|held| held.tag).collect::<Vec<_>>(), [1, 2, 3]);
    }

    #[test]
    fn a_full_queue_releases_early_and_counts_it() {
        let mut queue = HeldQueue::default();
        (0..=MAX_FRAMES as u32).for_each(|tag| queue.push(&frame(10, tag)));
        assert_eq!(queue.pop(Instant::ZERO).map(|held| held.tag), Some(0));
        assert!(queue.pop(Instant::ZERO).is_none());
        assert_eq!(queue.released_early(), 1);
    }
}
