//! When a player proxy sends its watermarks, and whether its players' actions can wait for them.

use std::time::Duration;

use fairlag_core::{Host, Instant, Port};

use crate::message::{FASTEST_PACE, LinkTerms, SLOWEST_PACE};

/// In a crowd the pace slows by this much a player, which keeps the link to about 50,000
/// watermarks a second. The crowd's own actions make up for it.
const PACE_PER_PLAYER: Duration = Duration::from_micros(20);

/// The thread's time that is booked for a frame of watermarks, and for each watermark in it. This
/// is over twice what they cost on a slow core. With more than 50 matches of ten in play, a thread
/// then sends watermarks less often, where it would otherwise lose the players' datagrams.
const FRAME_WORK: Duration = Duration::from_micros(20);
const WATERMARK_WORK: Duration = Duration::from_micros(2);

/// At the fastest pace, actions wait for the beat once there are this many players in play. The
/// server proxy would hold each of them for the other player's next watermark anyway.
const BATCHING_PLAYERS_AT_FASTEST_PACE: u32 = 2;

/// At a slower pace it takes this many players, who between them act about once a beat.
const BATCHING_PLAYERS: u32 = 8;

pub(super) struct WatermarkTimer {
    /// The port that the players send to.
    port: Port,
    /// The time between watermarks that the server proxy has asked for.
    pace: Duration,
    /// The server proxy holds no action, so none may wait here either.
    holds_nothing: bool,
    due: Option<Instant>,
    /// The actual time from the last watermarks to the next.
    interval: Option<Duration>,
    /// Whether the host has been told that arrivals at the port may wait for the beat.
    patient: bool,
}

impl WatermarkTimer {
    pub(super) fn new(port: Port) -> Self {
        Self {
            port,
            pace: FASTEST_PACE,
            holds_nothing: false,
            due: None,
            interval: None,
            patient: false,
        }
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    pub(super) fn interval(&self) -> Option<Duration> {
        self.interval
    }

    pub(super) fn set_terms(&mut self, terms: &LinkTerms, now: Instant) {
        self.holds_nothing = terms.holds_nothing;
        let pace = terms.pace;
        if pace < self.pace {
            self.due = self.due.map(|due| due.min(now));
        }
        self.pace = pace.clamp(FASTEST_PACE, SLOWEST_PACE);
    }

    /// Starts the timer if it is not running, because a player has been given an update.
    pub(super) fn start(&mut self, now: Instant) {
        self.due
            .get_or_insert_with(|| (now + self.pace).last_beat());
    }

    /// Sets the timer anew after watermarks have been sent. `in_play` players will need more.
    pub(super) fn on_sent(&mut self, in_play: u32, now: Instant, host: &mut impl Host) {
        self.due = (in_play > 0).then(|| {
            let thread_is_free = host.book(FRAME_WORK + WATERMARK_WORK * in_play, now);
            let pace = self.pace.max(PACE_PER_PLAYER * in_play);
            thread_is_free.max(now + pace).last_beat()
        });
        self.interval = self.due.map(|due| due - now.last_beat());
        // The server proxy holds an action until the next watermarks of the other players here,
        // so the action loses nothing if it is read on the beat and leaves with them.
        let enough_players = match self.pace {
            FASTEST_PACE => BATCHING_PLAYERS_AT_FASTEST_PACE,
            _ => BATCHING_PLAYERS,
        };
        let patient = in_play >= enough_players && !self.holds_nothing;
        if std::mem::replace(&mut self.patient, patient) != patient {
            host.set_patient(self.port, patient);
        }
    }
}
