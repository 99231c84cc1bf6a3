//! One player's part of the queue.

use super::progress::{Progress, WaitTimeouts};
use super::store::ActionList;
use crate::message::Seq;

pub(super) struct Lane {
    pub(super) actions: ActionList,
    pub(super) progress: Progress,
    pub(super) timeouts: WaitTimeouts,
    /// Whether other players' actions wait for this player's.
    pub(super) waited_for: bool,
    /// The number of the first action after those that have been released.
    pub(super) next_to_release: Seq,
    /// This is added to the player's numbers, so that they carry on when a player proxy restarts.
    seq_offset: u32,
}

impl Lane {
    pub(super) fn new(first: Seq) -> Self {
        Self {
            actions: ActionList::default(),
            progress: Progress::new(first),
            timeouts: WaitTimeouts::default(),
            waited_for: false,
            next_to_release: first,
            seq_offset: 0,
        }
    }

    /// The lane's own number for the action that the player proxy calls `seq`.
    pub(super) fn local_seq(&self, seq: Seq) -> Seq {
        Seq(seq.0.wrapping_add(self.seq_offset))
    }

    pub(super) fn next_seq(&self) -> Seq {
        Seq(self.progress.next().0.wrapping_sub(self.seq_offset))
    }

    /// Lets the player proxy's action `first` follow the last one that the lane knows of.
    pub(super) fn renumber(&mut self, first: Seq) {
        self.seq_offset = self.progress.next().0.wrapping_sub(first.0);
    }
}
