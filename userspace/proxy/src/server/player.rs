//! A player as the server proxy knows them, and the decision whether others wait for them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use fairlag_core::internal::is_public;
use fairlag_core::{Instant, Port};
use fairlag_tunnel::internal::{Link, LinkId, Listener};

use super::activity::{Activity, MAX_SILENCE};
use super::conversation::Conversation;
use super::copies::CopyFilter;
use super::enet::EnetSession;
use super::observer::Tally;
use crate::history::UpdateHistory;
use crate::message::{PlayerId, Reactions, Seq};
use crate::queue::{FairQueue, LaneId, WaitTimeouts};
use crate::report::Standing;
use crate::rounds::RoundMembership;

/// This is added to a wait timeout while nothing at all comes from the player. Silence is far more
/// often a stalled thread or a Wi-Fi retry than a loss, since watermarks are so frequent.
const STALL_ALLOWANCE: Duration = Duration::from_millis(50);

/// How a player is reached: by which link, and under which name on it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Route {
    pub(super) link: LinkId,
    pub(super) player: PlayerId,
}

pub(super) struct Player {
    pub(super) address: SocketAddr,
    /// Where their player proxy was last heard from.
    pub(super) via: IpAddr,
    /// There is none once the player has left, or the link has ended.
    pub(super) route: Option<Route>,
    /// The port that is open at `seat`.
    pub(super) port: Port,
    /// The address that the game knows the player by.
    pub(super) seat: SocketAddr,
    /// The seat is at the player's own address, and not at one of the pool.
    pub(super) is_transparent: bool,
    /// The game has been sent an action from this seat, and has not refused it.
    pub(super) is_introduced: bool,
    pub(super) lane: LaneId,
    pub(super) copies: CopyFilter,
    /// The link's mean round trip at the player's last action.
    pub(super) round_trip: Duration,
    /// The player's actions that are held for `--min-wait`, and when the last of them is due.
    pub(super) waiting: u32,
    pub(super) last_due: Instant,
    pub(super) enet: Option<Box<EnetSession>>,
    pub(super) tally: Option<Box<Tally>>,
    pub(super) membership: RoundMembership,
    pub(super) history: UpdateHistory,
    pub(super) activity: Activity,
    pub(super) conversation: Conversation,
    /// The seat is given up at this time, unless another message comes for the player.
    pub(super) expires: Instant,
    /// How long after its round began the player's last update was sent on.
    pub(super) send_delay: Duration,
    pub(super) standing: Standing,
    pub(super) updates: u64,
    pub(super) actions: u64,
    pub(super) late: u64,
}

impl Player {
    /// Whether a player of the same address, who comes `via` a player proxy that remembers `seat`,
    /// is this one. A private address means nothing away from its own network.
    pub(super) fn is_same(&self, via: IpAddr, seat: Option<SocketAddr>) -> bool {
        via == self.via || seat == Some(self.seat) || is_public(self.address.ip())
    }

    /// The link to the player's proxy, if the player has a route.
    pub(super) fn link<'a, T: Default>(&self, tunnel: &'a Listener<T>) -> Option<&'a Link> {
        self.route.map(|route| tunnel.link(route.link))
    }

    /// How long after its virtual time an action can arrive, if the network is as it has been.
    fn max_lag(&self, link: &Link) -> Duration {
        link.round_trip().longest() + self.send_delay + STALL_ALLOWANCE
    }

    /// The earliest and the latest virtual time that the round trip allows a message that has
    /// `arrived` from this player.
    pub(super) fn plausible_times(&self, link: &Link, arrived: Instant) -> (Instant, Instant) {
        let earliest = arrived - self.max_lag(link);
        let latest = arrived - link.round_trip().shortest();
        (earliest, latest)
    }

    /// Passes a watermark that has `arrived` by `link` on to the queue.
    pub(super) fn on_watermark<T>(
        &mut self,
        seq: Seq,
        reactions: &Reactions,
        link: &Link,
        arrived: Instant,
        queue: &mut FairQueue<T>,
    ) {
        let (earliest, latest) = self.plausible_times(link, arrived);
        let resolved = (self.history).resolve(reactions, Instant::ZERO..=latest, earliest);
        queue.on_watermark(self.lane, seq, &resolved.key, arrived);
    }

    /// Brings `standing` up to date, and tells the queue whether and how long to wait for the player.
    pub(super) fn review<T>(
        &mut self,
        link: Option<&Link>,
        queue: &mut FairQueue<T>,
        max_wait: Duration,
        now: Instant,
    ) {
        let live_link = link.filter(|link| now - link.last_heard() <= MAX_SILENCE);
        self.standing = match live_link {
            _ if self.conversation.in_play_since().is_none() => Standing::Joining,
            Some(link) if link.round_trip().mean() > max_wait => Standing::TooFar,
            Some(_) if !self.activity.is_silent() => Standing::Playing,
            _ => Standing::Silent,
        };
        let timeouts = match live_link.map(|link| self.max_lag(link)) {
            Some(lag) => WaitTimeouts {
                if_lost: (lag - STALL_ALLOWANCE).min(max_wait),
                if_stalled: lag.min(max_wait),
            },
            None => queue.timeouts(self.lane),
        };
        queue.set_timeouts(self.lane, timeouts, self.standing == Standing::Playing);
    }
}
