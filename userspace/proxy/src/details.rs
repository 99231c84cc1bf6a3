//! What the daemons report beyond [`MatchReport`](crate::MatchReport) and
//! [`PlayerReport`](crate::PlayerReport).

use serde::{Deserialize, Serialize};

use crate::report::Percentiles;

/// Why a game is taken to be dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum GameFault {
    /// ICMP has said that an action could not be delivered.
    NotListening,
    /// Players keep sending, and the game sends nothing to any of them.
    NotAnswering,
}

/// What fairness would have changed in a match that holds nothing.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Observed {
    /// The ticks on which at least two players acted.
    pub races: u64,
    /// The races in which a slower reaction reached the game before the fastest.
    pub decided_by_ping: u64,
    /// How long actions would have been held.
    pub would_hold_ms: Percentiles,
}

/// The same for one player.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ObservedPlayer {
    /// The races in which they were the fastest, and another's action reached the game first.
    pub lost_to_ping: u64,
    /// How long their actions would have been held, on average.
    pub would_hold_ms: f64,
}

/// The further state of one match.
#[derive(Clone, Debug, Default)]
pub struct MatchDetails {
    /// This is set while the match holds nothing.
    pub observed: Option<Observed>,
    /// Counters that are shown beside those of [`Event`](fairlag_core::Event).
    pub counts: Vec<(&'static str, u64)>,
}
