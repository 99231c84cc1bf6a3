//! Holds the actions that have left the fair-order queue until their round trip has lasted for
//! `--min-wait`. It keeps the fair order, and each player's own.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlag_core::Instant;

use super::delivery::Action;
use super::player::Player;
use crate::queue::Released;

#[derive(Default)]
pub(super) struct MinWaitQueue {
    /// By the time when each is due, and then by the order in which they came.
    actions: BTreeMap<(Instant, u64), Released<Action>>,
    serial: u64,
    /// When the last action that has a place in the fair order is due.
    last_ordered: Instant,
}

impl MinWaitQueue {
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.actions.first_key_value().map(|((due, _), _)| *due)
    }

    pub(super) fn push(&mut self, released: Released<Action>, player: &mut Player, wait: Duration) {
        let action = &released.action;
        let own_due = match action.virtual_time {
            Some(time) => (time + wait).max(self.last_ordered),
            // A handshake or a query is held too, so that the game's first measure of the ping holds.
            None => action.arrived + wait.saturating_sub(player.round_trip),
        };
        player.last_due = player.last_due.max(own_due);
        player.waiting += 1;
        if action.virtual_time.is_some() {
            self.last_ordered = player.last_due;
        }
        self.serial += 1;
        self.actions
            .insert((player.last_due, self.serial), released);
    }

    /// The next action, if it is due by `now`. The caller takes it off its player's `waiting`.
    pub(super) fn pop(&mut self, now: Instant) -> Option<Released<Action>> {
        let first = self.actions.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }
}
