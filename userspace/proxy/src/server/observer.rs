//! Counts what fairness would have changed, in a match that holds nothing. Each action goes to the
//! game at once, and an empty *shadow* of it goes through the queue and comes here.
//!
//! The proxies cannot read the game, so a *race* is a tick on which at least two players acted.
//! Ping has decided it if another player's action arrived before the fastest reaction.

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_core::Instant;
use fairlag_core::internal::millis;

use super::delivery::Action;
use super::hold_times::HoldTimes;
use super::table::{PlayerIndex, PlayerTable};
use crate::details::{Observed, ObservedPlayer};

/// This covers the longest `--max-wait` at 128 Hz.
const MAX_TICKS: usize = 256;

/// One player's part of the counts.
#[derive(Debug, Default)]
pub(super) struct Tally {
    lost_to_ping: u64,
    actions: u64,
    would_hold: Duration,
}

impl Tally {
    pub(super) fn report(&self) -> ObservedPlayer {
        ObservedPlayer {
            lost_to_ping: self.lost_to_ping,
            would_hold_ms: millis(self.would_hold) / self.actions.max(1) as f64,
        }
    }
}

/// The tick whose shadows are leaving the queue.
struct Race {
    tick: Instant,
    fastest: PlayerIndex,
    fastest_arrived: Instant,
    is_contested: bool,
    is_decided_by_ping: bool,
}

#[derive(Default)]
pub(super) struct Observer {
    /// When the latest ticks began, oldest first.
    ticks: VecDeque<Instant>,
    race: Option<Race>,
    races: u64,
    decided_by_ping: u64,
    would_hold: HoldTimes,
}

impl Observer {
    pub(super) fn report(&self) -> Observed {
        Observed {
            races: self.races,
            decided_by_ping: self.decided_by_ping,
            would_hold_ms: self.would_hold.percentiles(),
        }
    }

    /// Takes note of when the latest tick began.
    pub(super) fn on_tick(&mut self, start: Instant) {
        if self.ticks.back() != Some(&start) {
            if self.ticks.len() == MAX_TICKS {
                self.ticks.pop_front();
            }
            self.ticks.push_back(start);
        }
    }

    /// Takes a shadow that has left the queue at `now`.
    pub(super) fn record(&mut self, shadow: &Action, players: &mut PlayerTable, now: Instant) {
        let hold = now - shadow.arrived;
        self.would_hold.record(hold);
        let tally = players[shadow.player].tally.get_or_insert_default();
        tally.actions += 1;
        tally.would_hold += hold;

        let Some(tick) = self.tick_of(shadow) else {
            return;
        };
        let Some(race) = self.race.as_mut().filter(|race| race.tick >= tick) else {
            self.race = Some(Race {
                tick,
                fastest: shadow.player,
                fastest_arrived: shadow.arrived,
                is_contested: false,
                is_decided_by_ping: false,
            });
            return;
        };
        if race.tick != tick || race.fastest == shadow.player {
            return;
        }
        self.races += u64::from(!std::mem::replace(&mut race.is_contested, true));
        if shadow.arrived < race.fastest_arrived && !race.is_decided_by_ping {
            race.is_decided_by_ping = true;
            self.decided_by_ping += 1;
            if players.contains(race.fastest) {
                let tally = players[race.fastest].tally.get_or_insert_default();
                tally.lost_to_ping += 1;
            }
        }
    }

    /// The start of the tick to which an action in the fair order was a reaction.
    fn tick_of(&self, action: &Action) -> Option<Instant> {
        let update_sent = action.virtual_time? - action.reaction?.1;
        let begun = self.ticks.partition_point(|start| *start <= update_sent);
        self.ticks.get(begun.checked_sub(1)?).copied()
    }
}
