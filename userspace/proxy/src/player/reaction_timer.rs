//! Times one player's reactions to the last few updates.

use std::time::Duration;

use arrayvec::ArrayVec;
use fairlag_core::Instant;

use crate::message::{Reactions, WINDOW};
use crate::rounds::Round;

/// Nobody is still reacting to an update after this long. If there is no newer one, the game is
/// taken to be in a lobby: actions are not held, and watermarks stop.
const MAX_REACTION: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct ReactionTimer {
    /// When each round was first passed to the player, newest first.
    updates: ArrayVec<(Round, Instant), WINDOW>,
    /// The latest time that has been reported.
    read_at: Instant,
}

impl ReactionTimer {
    /// Starts to time the reaction to an update that is leaving for the player. It runs from now,
    /// not from the update's arrival, so that a delay inside this proxy is not blamed on the player.
    pub(super) fn start(&mut self, round: Round, now: Instant) {
        let newer = |(newest, given): &(Round, Instant)| {
            round.since(*newest) > 0 || now - *given > MAX_REACTION
        };
        if self.updates.first().is_none_or(newer) {
            self.updates.truncate(WINDOW - 1);
            self.updates.insert(0, (round, now));
        }
    }

    /// Forgets the updates, whose rounds no longer mean anything.
    pub(super) fn reset(&mut self) {
        self.updates.clear();
    }

    /// When the newest update was passed on.
    pub(super) fn started(&self) -> Option<Instant> {
        self.updates.first().map(|(_, given)| *given)
    }

    pub(super) fn is_running(&self, at: Instant) -> bool {
        self.updates
            .first()
            .is_some_and(|(_, given)| at - *given <= MAX_REACTION)
    }

    /// The reactions at `at`. They never run backward, which is what a watermark promises.
    pub(super) fn read(&mut self, at: Instant) -> Reactions {
        self.read_at = self.read_at.max(at);
        let at = self.read_at;
        let updates = self.updates.iter();
        updates
            .filter(|(_, given)| *given <= at && at - *given <= MAX_REACTION)
            .map(|(round, given)| (*round, at - *given))
            .collect()
    }
}
