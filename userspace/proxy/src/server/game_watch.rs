//! Tells whether the game is dead, from what becomes of the players' own datagrams. Nothing is
//! sent to find out, because no datagram is harmless to every game.

use std::time::Duration;

use fairlag_core::Instant;

use crate::details::GameFault;

/// A game must ignore this many actions, over this long, to count as not answering. A client that
/// is trying to connect sends as much, and a port scan does not.
const MIN_IGNORED: u32 = 4;
const MIN_SILENCE: Duration = Duration::from_secs(3);

/// After a longer pause between actions, the count starts again.
const MAX_PAUSE: Duration = Duration::from_secs(5);

/// With nobody calling, a fault is reported for this long after its last sign.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct GameWatch {
    ignored: u32,
    first_ignored: Instant,
    last_ignored: Instant,
    fault: Option<(GameFault, Instant)>,
}

impl GameWatch {
    pub(super) fn fault(&self, now: Instant) -> Option<GameFault> {
        let (fault, seen) = self.fault?;
        (now - seen < MEMORY).then_some(fault)
    }

    pub(super) fn on_update(&mut self) {
        self.ignored = 0;
        self.fault = None;
    }

    pub(super) fn on_unreachable(&mut self, now: Instant) {
        self.fault = Some((GameFault::NotListening, now));
    }

    pub(super) fn on_action(&mut self, now: Instant) {
        if self.ignored == 0 || now - self.last_ignored > MAX_PAUSE {
            self.ignored = 0;
            self.first_ignored = now;
        }
        self.ignored = self.ignored.saturating_add(1);
        self.last_ignored = now;
        // Hosts limit the rate of their ICMP, so not every action is refused.
        let was_refused =
            matches!(self.fault, Some((GameFault::NotListening, at)) if now - at <= 2 * MAX_PAUSE);
        if self.ignored >= MIN_IGNORED && now - self.first_ignored >= MIN_SILENCE && !was_refused {
            self.fault = Some((GameFault::NotAnswering, now));
        }
    }
}
