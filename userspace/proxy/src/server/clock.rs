//! The progress of the game, told by its updates to the players who are in play. Answers to queries
//! do not move it, so a lobby stays a lobby however often it is polled.

use std::time::Duration;

use fairlag_core::Instant;

/// A longer time between rounds is a pause in the game. It is a tick at 8 Hz.
pub(super) const LONGEST_TICK: Duration = Duration::from_millis(125);

/// So many ticks between two polls show that the game is running. In a lobby, the answers to the
/// players' keep-alives pass for a tick or two, but seldom for more.
pub(super) const RUNNING_TICKS: usize = 3;

/// The tick in progress is kept besides those.
const KEPT_TICKS: usize = RUNNING_TICKS + 1;

#[derive(Debug, Default)]
pub(super) struct GameClock {
    play_time: Duration,
    last_round: Instant,
    /// When the latest ticks began, newest first. A tick ends when some player gets their second
    /// round of it, so a game with no common tick has them too.
    ticks: [Instant; KEPT_TICKS],
}

impl GameClock {
    /// The time that the game has been running, which stands still in a lobby.
    pub(super) fn play_time(&self) -> Duration {
        self.play_time
    }

    /// When the tick in progress began.
    pub(super) fn latest_tick(&self) -> Instant {
        self.ticks[0]
    }

    /// Takes note that a player in play is in the round that began at `start`. Their round before
    /// it began at `previous`.
    pub(super) fn on_round(&mut self, previous: Instant, start: Instant) {
        self.play_time += (start - self.last_round).min(LONGEST_TICK);
        self.last_round = start;
        if previous >= self.ticks[0] {
            self.ticks.rotate_right(1);
            self.ticks[0] = start;
        }
    }

    /// How many of the latest ticks began after `from` and before `to`.
    pub(super) fn ticks_between(&self, from: Instant, to: Instant) -> usize {
        let is_between = |start: &&Instant| from < **start && **start < to;
        self.ticks.iter().filter(is_between).count()
    }
}
