//! When a player proxy sends its watermarks, and whether its players' actions can wait for them.
//!
//! Where a match has other player proxies, their actions may be waiting at any moment, so watermarks
//! go at a steady pace. Where it has none, they are needed only behind this proxy's own actions.

use std::time::Duration;

use fairlag_core::internal::{BEAT, sooner};
use fairlag_core::{Host, Instant, Port};

use crate::message::{FASTEST_PACE, LinkTerms, SLOWEST_PACE};

/// What one player's watermark costs.
#[derive(Clone, Copy)]
struct Cost {
    /// In a crowd the pace slows by this much a player. The crowd's own actions make up for it.
    pace: Duration,
    /// The thread's time that is booked for it. This is over twice what it takes on a slow core.
    work: Duration,
}

const ALONE: Cost = Cost {
    pace: Duration::from_micros(20),
    work: Duration::from_micros(2),
};
const IN_GROUP: Cost = Cost {
    pace: Duration::from_micros(5),
    work: Duration::from_nanos(200),
};

/// The same for a frame. A thread whose time is all booked sends watermarks less often, where it
/// would otherwise lose the players' datagrams.
const FRAME_WORK: Duration = Duration::from_micros(20);

/// At the fastest pace, actions wait for the beat once there are this many players in play. The
/// server proxy would hold each of them for the other player's next watermark anyway.
const BATCHING_PLAYERS_AT_FASTEST_PACE: u32 = 2;

/// At a slower pace it takes this many players, who between them act about once a beat.
const BATCHING_PLAYERS: u32 = 8;

/// Watermarks that follow an action are sent once more after this time, in case they were lost.
const STANDBY_PACE: Duration = Duration::from_millis(16);

/// This many players act more often than each half beat, so they share a frame that often.
const CROWD: u32 = 32;
const CROWD_PACE: Duration = BEAT.checked_div(2).unwrap();

/// What the last watermarks were like.
#[derive(Clone, Copy, Default)]
pub(super) struct Sent {
    /// The players who will need more.
    pub(super) in_play: u32,
    /// The messages that it took to speak for them.
    pub(super) messages: u32,
}

/// The times that watermarks must pass for the first, and for the last, action that waits for them.
#[derive(Clone, Copy)]
struct Owed {
    first: Instant,
    last: Instant,
}

pub(super) struct WatermarkTimer {
    /// The port that the players send to.
    port: Port,
    /// What the server proxy has asked for.
    terms: LinkTerms,
    /// When the steady pace calls for the next.
    beat: Option<Instant>,
    /// The actual time from the last watermarks to the next.
    interval: Option<Duration>,
    /// Whether watermarks follow each action.
    is_on_demand: bool,
    owed: Option<Owed>,
    /// Whether there has been an action since the last watermarks.
    has_new_action: bool,
    thread_is_free: Instant,
    /// Whether the host has been told that arrivals at the port may wait for the beat.
    patient: bool,
}

impl WatermarkTimer {
    pub(super) fn new(port: Port) -> Self {
        Self {
            port,
            terms: LinkTerms {
                pace: FASTEST_PACE,
                ..LinkTerms::default()
            },
            beat: None,
            interval: None,
            is_on_demand: false,
            owed: None,
            has_new_action: false,
            thread_is_free: Instant::ZERO,
            patient: false,
        }
    }

    pub(super) fn due(&self) -> Option<Instant> {
        sooner(self.beat, self.owed_at())
    }

    fn owed_at(&self) -> Option<Instant> {
        self.owed.map(|owed| owed.first.max(self.thread_is_free))
    }

    pub(super) fn is_due(&self, now: Instant, settled: Instant) -> bool {
        self.beat.is_some_and(|beat| beat <= now) || self.owed_at().is_some_and(|at| at <= settled)
    }

    /// Whether actions should stay in their frame, since they could not pass the server proxy before
    /// the watermarks that are about to join them.
    pub(super) fn is_imminent(&self, now: Instant) -> bool {
        self.owed.is_some() || (self.patient && self.beat.is_some_and(|beat| beat <= now + BEAT))
    }

    pub(super) fn interval(&self) -> Option<Duration> {
        self.interval
    }

    /// Whether the server proxy reads a watermark that speaks for several players.
    pub(super) fn may_group(&self) -> bool {
        self.terms.reads_groups
    }

    pub(super) fn set_terms(&mut self, terms: &LinkTerms, now: Instant) {
        let modes = [terms, &self.terms].map(|it| (it.is_only_link, it.holds_nothing));
        if terms.pace < self.terms.pace || modes[0] != modes[1] {
            self.beat = self.beat.map(|beat| beat.min(now));
        }
        let pace = terms.pace.clamp(FASTEST_PACE, SLOWEST_PACE);
        self.terms = LinkTerms { pace, ..*terms };
    }

    /// Assumes the least of a server proxy that may be another than before.
    pub(super) fn forget_terms(&mut self, now: Instant) {
        let terms = LinkTerms {
            reads_groups: false,
            is_only_link: false,
            ..self.terms
        };
        self.set_terms(&terms, now);
    }

    /// Starts the timer if it is not running, because a player has been given an update.
    pub(super) fn start(&mut self, now: Instant) {
        self.beat
            .get_or_insert_with(|| (now + self.terms.pace).last_beat());
    }

    /// Takes note of an action that the other players' watermarks will have passed at `time`.
    pub(super) fn on_action(&mut self, time: Instant) {
        self.has_new_action = true;
        if self.is_on_demand {
            let (first, last) = self.owed.map_or((time, time), |it| (it.first, it.last));
            self.owed = Some(Owed {
                first: first.min(time),
                last: last.max(time),
            });
        }
    }

    /// Sets the timer anew after watermarks have been sent for the time `settled`.
    pub(super) fn on_sent(
        &mut self,
        Sent { in_play, messages }: Sent,
        now: Instant,
        settled: Instant,
        host: &mut impl Host,
    ) {
        let LinkTerms {
            pace,
            holds_nothing,
            ..
        } = self.terms;
        // Players who had different updates are compared on times that only the server proxy knows.
        let agree = self.may_group() && messages == 1;
        let is_self_sufficient = agree && self.terms.is_only_link && !holds_nothing && in_play > 1;
        self.is_on_demand = is_self_sufficient && in_play < CROWD;
        let was_owed = self.owed.is_some();
        self.owed = self.owed.filter(|it| it.last > settled).map(|it| Owed {
            first: it.last,
            ..it
        });

        let has_new_action = std::mem::take(&mut self.has_new_action) || was_owed;
        let grouped = in_play.saturating_sub(messages);
        let least_pace = ALONE.pace * messages + IN_GROUP.pace * grouped;
        self.beat = (in_play > 0).then(|| {
            let work = FRAME_WORK + ALONE.work * messages + IN_GROUP.work * grouped;
            self.thread_is_free = host.book(work, now);
            let after = |pace: Duration| self.thread_is_free.max(now + pace.max(least_pace));
            match (is_self_sufficient, self.is_on_demand) {
                (true, true) if has_new_action => after(STANDBY_PACE).last_beat(),
                (true, true) => after(SLOWEST_PACE).last_beat(),
                (true, false) => after(CROWD_PACE).last_half_beat(),
                (false, _) => after(pace).last_beat(),
            }
        });
        self.interval = self.beat.map(|beat| beat - now.last_half_beat());

        // The server proxy holds an action until the next watermarks of the other players here,
        // so the action loses nothing if it is read on the beat and leaves with them.
        let enough_players = match pace {
            FASTEST_PACE => BATCHING_PLAYERS_AT_FASTEST_PACE,
            _ => BATCHING_PLAYERS,
        };
        let patient = in_play >= enough_players && !holds_nothing && !self.is_on_demand;
        if std::mem::replace(&mut self.patient, patient) != patient {
            host.set_patient(self.port, patient);
        }
    }
}
