//! Tells each player proxy how often to send watermarks. Only the farthest one's are waited for,
//! so the others may send theirs less often, and in a match of one nobody need send any.

use std::time::Duration;

use fairlag_core::{Host, Instant};
use fairlag_tunnel::internal::Link;

use crate::message::{Down, FASTEST_PACE, LinkTerms, PlayerId, SLOWEST_PACE};

/// A nearer player proxy sends at least this often: if the farthest player leaves, it is the delay
/// until the new pace takes hold.
const NEAR_PACE: Duration = Duration::from_millis(16);

/// The terms are said again this often, in case they were lost.
const REPEAT_INTERVAL: Duration = Duration::from_millis(500);

/// Keeps one link's player proxy told of its terms.
#[derive(Default)]
pub(super) struct PaceSender {
    told: Option<LinkTerms>,
    told_at: Instant,
}

impl PaceSender {
    /// Sends `terms` with this link's pace, if they have changed or are due again. `farthest` is the
    /// longest round trip that is waited for, if there is more than one player.
    pub(super) fn update(
        &mut self,
        link: &mut Link,
        terms: LinkTerms,
        farthest: Option<Duration>,
        now: Instant,
        host: &mut impl Host,
    ) {
        let pace = match farthest {
            Some(farthest) => pace_within(farthest.saturating_sub(link.round_trip().longest())),
            None => SLOWEST_PACE,
        };
        let terms = LinkTerms { pace, ..terms };
        if self.told != Some(terms) || now - self.told_at >= REPEAT_INTERVAL {
            let (head, payload) = Down::Pace(terms).emit(PlayerId(0));
            link.send(&head, payload, now, host);
            self.told = Some(terms);
            self.told_at = now;
        }
    }
}

/// The pace for a player proxy whose round trip is shorter than the farthest one's by `slack`. It
/// leaves time for a second watermark if one is lost. It moves in halvings, so it seldom changes.
fn pace_within(slack: Duration) -> Duration {
    let mut pace = NEAR_PACE;
    while pace > FASTEST_PACE && 2 * pace > slack {
        pace /= 2;
    }
    pace
}
