//! The state of a server proxy, and its reports.

use fairlag_core::internal::millis;
use fairlag_core::{Host, Instant, Path, Port, Seed};
use fairlag_tunnel::internal::Listener;

use super::clock::GameClock;
use super::delivery::{Action, Delivery};
use super::game_watch::GameWatch;
use super::min_wait::MinWaitQueue;
use super::observer::Observer;
use super::pace::PaceSender;
use super::player::{Player, Route};
use super::settings::ServerSettings;
use super::sources::SourcePool;
use super::table::{PlayerIndex, PlayerTable};
use crate::details::{GameFault, MatchDetails, ObservedPlayer};
use crate::features::ServerFeatures;
use crate::message::Down;
use crate::queue::FairQueue;
use crate::report::{MatchReport, PlayerReport};
use crate::rounds::{Round, RoundDetector};

/// The server proxy of one match.
pub struct ServerProxy {
    pub(super) settings: ServerSettings,
    pub(super) features: ServerFeatures,
    /// The port that player proxies send to.
    pub(super) port: Port,
    pub(super) tunnel: Listener<PaceSender>,
    pub(super) players: PlayerTable,
    pub(super) sources: SourcePool,
    pub(super) rounds: RoundDetector,
    pub(super) clock: GameClock,
    /// The latest round that a player has entered.
    pub(super) latest_round: Round,
    /// The first player of that round, until a second one enters it.
    pub(super) lone_player: Option<PlayerIndex>,
    pub(super) queue: FairQueue<Action>,
    pub(super) min_wait_queue: MinWaitQueue,
    pub(super) delivery: Delivery,
    /// There is one while the match holds nothing.
    pub(super) observer: Option<Box<Observer>>,
    /// Actions from before the match began to hold nothing may still be held, and must go first.
    pub(super) must_drain: bool,
    pub(super) game_watch: GameWatch,
    pub(super) next_sweep: Instant,
    /// Some address has left the game unanswered for long, and may be forged. While that lasts,
    /// every address that has yet to answer is kept out of the rounds, so that a flood of forged
    /// ones can neither blur the rounds nor be waited for.
    pub(super) suspects_forgery: bool,
    /// The last message that came in fragments.
    pub(super) reassembled: Vec<u8>,
    pub(super) updates: u64,
    /// The actions whose repeat came first, and when the last one did.
    pub(super) repaired: u64,
    pub(super) last_repair: Option<Instant>,
    /// The players whose own address could not be their seat.
    pub(super) not_transparent: u64,
}

impl ServerProxy {
    /// A server proxy that player proxies reach at `port`.
    pub fn new(port: Port, settings: ServerSettings, seed: Seed) -> Self {
        // The rounds start at a random number, so that those of an earlier run are unlikely to be
        // taken for rounds of this one.
        let hash: [u8; 32] = blake3::hash(&seed).into();
        let round = Round(u32::from_be_bytes([hash[0], hash[1], hash[2], hash[3]]));
        Self {
            port,
            tunnel: Listener::new(settings.keys.clone(), seed),
            players: PlayerTable::default(),
            sources: SourcePool::new(settings.sources.clone()),
            rounds: RoundDetector::new(round),
            clock: GameClock::default(),
            latest_round: round,
            lone_player: None,
            queue: FairQueue::new(),
            min_wait_queue: MinWaitQueue::default(),
            delivery: Delivery::default(),
            observer: None,
            must_drain: false,
            game_watch: GameWatch::default(),
            next_sweep: Instant::ZERO,
            suspects_forgery: false,
            reassembled: Vec::new(),
            updates: 0,
            repaired: 0,
            last_repair: None,
            not_transparent: 0,
            features: ServerFeatures::default(),
            settings,
        }
    }

    /// Takes up new settings without disturbing the players.
    pub fn reconfigure(&mut self, settings: ServerSettings, now: Instant) {
        self.tunnel.set_keys(settings.keys.clone(), now);
        self.sources.set_pool(settings.sources.clone());
        self.settings = settings;
    }

    /// The state of the match.
    pub fn report(&self) -> MatchReport {
        MatchReport {
            players: self.players.len(),
            links: self.tunnel.len(),
            updates: self.updates,
            actions: self.delivery.hold_times.count(),
            rounds: Some(self.rounds.count()),
            queued_bytes: Some(self.delivery.queued_bytes()),
            hold_ms: Some(self.delivery.hold_times.percentiles()),
            ..MatchReport::default()
        }
    }

    /// The state of each player.
    pub fn players(&self) -> Vec<PlayerReport> {
        let report = |player: &Player| {
            let link = player.link(&self.tunnel);
            PlayerReport {
                address: player.address,
                source: Some(player.seat),
                via: link.map(|link| link.path().peer),
                state: player.standing,
                rtt_ms: link.map(|link| millis(link.round_trip().mean())),
                updates: player.updates,
                actions: player.actions,
                wait_ms: Some(millis(self.queue.timeouts(player.lane).if_lost)),
                late: Some(player.late),
            }
        };
        self.players.iter().map(report).collect()
    }

    #[doc(hidden)]
    pub fn set_features(&mut self, features: ServerFeatures) {
        if features.observe != self.features.observe {
            self.observer = features.observe.then(Box::default);
            self.must_drain = features.observe;
            self.players.retain(|player| {
                player.tally = None;
                true
            });
        }
        self.features = features;
    }

    #[doc(hidden)]
    pub fn details(&self) -> MatchDetails {
        MatchDetails {
            observed: self.observer.as_ref().map(|observer| observer.report()),
            counts: vec![
                ("enet_adjusted", self.delivery.enet_adjusted),
                ("not_transparent", self.not_transparent),
                ("repaired", self.repaired),
            ],
        }
    }

    /// What has been observed of each of [`Self::players`], if the match holds nothing.
    #[doc(hidden)]
    pub fn observed_players(&self) -> Vec<ObservedPlayer> {
        let players = self.players.iter().filter(|_| self.features.observe);
        let tallies = players.map(|player| player.tally.as_ref().map(|it| it.report()));
        tallies.map(Option::unwrap_or_default).collect()
    }

    #[doc(hidden)]
    pub fn game_fault(&self, now: Instant) -> Option<GameFault> {
        self.game_watch.fault(now)
    }

    /// Takes note that ICMP has refused a datagram that was sent on `path`.
    #[doc(hidden)]
    pub fn on_unreachable(&mut self, path: &Path, now: Instant) {
        if let Some(index) = self.players.by_port(path.port) {
            self.players[index].is_introduced = false;
            self.game_watch.on_unreachable(now);
        }
    }

    pub(super) fn send(&mut self, route: Route, message: Down, now: Instant, host: &mut impl Host) {
        let (head, payload) = message.emit(route.player);
        let link = self.tunnel.link_mut(route.link);
        link.send(&head, payload, now, host);
    }

    /// Decides anew whether, and how long, the queue waits for a player.
    pub(super) fn review(&mut self, index: PlayerIndex, now: Instant) {
        let player = &mut self.players[index];
        let link = player.link(&self.tunnel);
        player.review(link, &mut self.queue, self.settings.max_wait, now);
    }
}
