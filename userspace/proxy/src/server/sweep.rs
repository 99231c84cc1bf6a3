//! The server proxy's periodic work: it ends what has expired, decides who is waited for, and tells
//! each player proxy how often to send watermarks.

use std::time::Duration;

use fairlag_core::{Host, Instant};

use super::proxy::ServerProxy;
use crate::message::LinkTerms;
use crate::report::Standing;

/// This is short beside the silence after which a player is no longer waited for, so it adds little
/// to that.
const SWEEP_INTERVAL: Duration = Duration::from_millis(50);

/// With no players there are only links to expire, which take many seconds to.
const IDLE_SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The bytes a second that a link may spend on repeats. It is enough for 50 players who send 40
/// bytes at 60 Hz, and bounds what a crowd on a clean path pays for nothing.
const REPEAT_BUDGET: u32 = 256 << 10;

/// The same for this long after a repeat has been needed.
const LOSSY_REPEAT_BUDGET: u32 = 4 << 20;
const LOSS_MEMORY: Duration = Duration::from_secs(60);

impl ServerProxy {
    pub(super) fn sweep(&mut self, now: Instant, settled: Instant, host: &mut impl Host) {
        self.tunnel
            .expire(settled, |link| self.players.on_link_ended(link));
        let farthest = self.review_players(settled, host);
        let players = self.players.len();
        let terms = LinkTerms {
            repeat_budget: match self.last_repair {
                Some(at) if now - at < LOSS_MEMORY => LOSSY_REPEAT_BUDGET,
                _ => REPEAT_BUDGET,
            },
            holds_nothing: self.features.observe,
            game_fault: self.game_watch.fault(now),
            reads_groups: true,
            is_only_link: self.tunnel.len() == 1,
            ..LinkTerms::default()
        };
        for (link, sender) in self.tunnel.links_mut() {
            sender.update(link, terms, (players > 1).then_some(farthest), now, host);
        }
        let interval = match players {
            0 => IDLE_SWEEP_INTERVAL,
            _ => SWEEP_INTERVAL,
        };
        self.next_sweep = (now + interval).last_beat();
    }

    /// Removes the players who have expired and reviews the others. Returns the round trip to the
    /// farthest player who is waited for.
    fn review_players(&mut self, settled: Instant, host: &mut impl Host) -> Duration {
        let play_time = self.clock.play_time();
        let mut farthest = Duration::ZERO;
        self.suspects_forgery = false;
        self.players.retain(|player| {
            let has_expired = player.expires <= settled && player.waiting == 0;
            if has_expired && self.queue.remove_lane(player.lane) {
                host.close(player.port);
                if !player.is_transparent {
                    self.sources.give_back(player.address);
                }
                return false;
            }
            self.suspects_forgery |= player.activity.is_suspect(play_time);
            player.activity.check_for_silence(play_time);
            let link = player.link(&self.tunnel);
            player.review(link, &mut self.queue, self.settings.max_wait, settled);
            if let Some(link) = link {
                player.via = link.path().peer.ip();
                if player.standing == Standing::Playing {
                    farthest = farthest.max(link.round_trip().shortest());
                }
            }
            true
        });
        farthest
    }
}
