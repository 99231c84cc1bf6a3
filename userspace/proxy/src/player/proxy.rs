//! The player proxy's table of players, and what it does with each datagram and timer.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use fairlag_core::internal::{BEAT, Bucket, Census, millis, sooner};
use fairlag_core::{Datagram, Event, Host, Instant, Path, Port, Seed, Service};
use fairlag_tunnel::internal::{Dialer, Heard};
use slab::Slab;

use super::amplification::SharedCap;
use super::client::Client;
use super::rebuild::Rebuilder;
use super::repeats::Repeats;
use super::settings::PlayerSettings;
use super::watermark_group::WatermarkGroup;
use super::watermark_timer::{Sent, WatermarkTimer};
use crate::details::{GameFault, MatchDetails};
use crate::features::PlayerFeatures;
use crate::growth::insert_compact;
use crate::message::{Down, Encoding, PlayerId, SLOWEST_PACE, Up};
use crate::report::{MatchReport, PlayerReport};
use crate::rounds::Round;

/// The most newcomers in a second. Each costs the server proxy a socket.
const MAX_JOIN_RATE: u32 = 2000;

/// While newcomers are being refused, an address that has never answered keeps its seat only this
/// long. A real client answers well within it.
const CROWDED_TIMEOUT: Duration = Duration::from_secs(5);

/// The low bits of a player's id are their index in the table. The high bits are a generation,
/// which tells apart the players who use one index in turn.
const INDEX_BITS: u32 = 16;
const INDEX_MASK: u32 = (1 << INDEX_BITS) - 1;

/// The player proxy of one match.
pub struct PlayerProxy {
    settings: PlayerSettings,
    features: PlayerFeatures,
    tunnel: Dialer,
    rebuilder: Rebuilder,
    repeats: Repeats,
    /// What the server proxy last said of the game.
    game_fault: Option<GameFault>,
    players: Slab<Client>,
    by_address: HashMap<SocketAddr, usize>,
    generation: u16,
    census: Census,
    join_limit: Bucket,
    unconfirmed_cap: SharedCap,
    /// Until this time the match counts as full, because a newcomer was refused.
    crowded_until: Instant,
    watermark_timer: WatermarkTimer,
    watermark_group: WatermarkGroup,
    /// When a player was last given a new round.
    last_given: Instant,
    /// The tunnel's frame has an action in it.
    has_unsent_action: bool,
    /// When to drop the idle players, and to send a watermark for each of the others.
    next_sweep: Instant,
    /// The last message that came in fragments.
    reassembled: Vec<u8>,
    updates: u64,
    actions: u64,
    /// The updates that were withheld from unconfirmed addresses that ICMP has refused.
    unreachable: u64,
}

impl PlayerProxy {
    /// A player proxy that players call at `port`, and that reaches the server proxy by `upstream`.
    pub fn new(port: Port, upstream: Path, settings: PlayerSettings, seed: Seed) -> Self {
        Self {
            tunnel: Dialer::new(upstream, settings.keys.clone(), seed),
            features: PlayerFeatures::default(),
            rebuilder: Rebuilder::new(seed),
            repeats: Repeats::default(),
            game_fault: None,
            players: Slab::new(),
            by_address: HashMap::new(),
            generation: 0,
            census: Census::default(),
            join_limit: Bucket::default(),
            unconfirmed_cap: SharedCap::default(),
            crowded_until: Instant::ZERO,
            watermark_timer: WatermarkTimer::new(port),
            watermark_group: WatermarkGroup::default(),
            last_given: Instant::ZERO,
            has_unsent_action: false,
            next_sweep: Instant::ZERO,
            reassembled: Vec::new(),
            updates: 0,
            actions: 0,
            unreachable: 0,
            settings,
        }
    }

    /// Takes up new settings without disturbing the players.
    pub fn reconfigure(&mut self, settings: PlayerSettings) {
        self.tunnel.set_keys(settings.keys.clone());
        self.settings = settings;
    }

    /// The state of the match.
    pub fn report(&self, now: Instant) -> MatchReport {
        MatchReport {
            players: self.players.len(),
            links: self.tunnel.is_up(now).into(),
            updates: self.updates,
            actions: self.actions,
            rtt_ms: self.rtt_ms(),
            pace_ms: self.watermark_timer.interval().map(millis),
            ..MatchReport::default()
        }
    }

    /// The state of each player.
    pub fn players(&self, now: Instant) -> Vec<PlayerReport> {
        let report = |(_, player): (usize, &Client)| PlayerReport {
            address: player.path.peer,
            source: player.seat,
            via: Some(self.tunnel.path().peer),
            state: player.standing(now),
            rtt_ms: self.rtt_ms(),
            updates: player.updates,
            actions: player.actions,
            wait_ms: None,
            late: None,
        };
        self.players.iter().map(report).collect()
    }

    #[doc(hidden)]
    pub fn set_features(&mut self, features: PlayerFeatures) {
        self.features = features;
    }

    #[doc(hidden)]
    pub fn details(&self) -> MatchDetails {
        MatchDetails {
            observed: None,
            counts: vec![
                ("links_rebuilt", self.rebuilder.count()),
                ("not_repeated", self.repeats.refused()),
                ("unreachable", self.unreachable),
            ],
        }
    }

    #[doc(hidden)]
    pub fn game_fault(&self, now: Instant) -> Option<GameFault> {
        self.game_fault.filter(|_| self.tunnel.is_up(now))
    }

    /// Takes note that ICMP has refused a datagram that was sent on `path`.
    #[doc(hidden)]
    pub fn on_unreachable(&mut self, path: &Path) {
        if let Some(index) = self.by_address.get(&path.peer) {
            self.players[*index].is_unreachable = true;
        }
    }

    fn rtt_ms(&self) -> Option<f64> {
        self.tunnel
            .link()
            .map(|link| millis(link.round_trip().mean()))
    }

    fn admit(&mut self, path: Path, now: Instant) -> Result<usize, Event> {
        self.census
            .check(path.peer.ip(), &self.settings.limits)
            .inspect_err(|_| self.crowded_until = now + CROWDED_TIMEOUT)?;
        if !self.join_limit.take(1, MAX_JOIN_RATE, now) {
            return Err(Event::TooManyJoins);
        }
        self.generation = self.generation.wrapping_add(1);
        let index = self.players.vacant_key();
        let id = PlayerId(u32::from(self.generation) << INDEX_BITS | index as u32);
        insert_compact(&mut self.players, Client::new(id, path, now));
        self.by_address.insert(path.peer, index);
        self.census.add(path.peer.ip());
        Ok(index)
    }

    fn on_action(
        &mut self,
        action: &Datagram,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Event> {
        let index = match self.by_address.get(&action.path.peer) {
            Some(index) => *index,
            None => self.admit(action.path, now)?,
        };
        let player = &mut self.players[index];
        if !player.rate_limit.take(1, self.settings.max_rate, now) {
            return Err(Event::OverRate);
        }
        self.repeats.send(&mut self.tunnel, now, host);
        let encoding = match self.watermark_timer.may_group() {
            true => Encoding::Packed,
            false => Encoding::Plain,
        };
        player.forward_action(
            action,
            encoding,
            &mut self.tunnel,
            &mut self.repeats,
            now,
            host,
        );
        if let Some(given) = player.reaction_timer.started() {
            // Whoever was given the update last gets to the same reaction time that much later.
            let head_start = (self.last_given - given).min(BEAT);
            self.watermark_timer.on_action(action.arrived + head_start);
        }
        self.has_unsent_action = true;
        self.actions += 1;
        Ok(())
    }

    /// Makes ready to introduce every player again, to a server proxy that may have forgotten them.
    fn unseat_all(&mut self, has_restarted: bool, now: Instant) {
        self.watermark_timer.forget_terms(now);
        self.repeats.reset();
        self.game_fault = None;
        for (_, player) in &mut self.players {
            player.seated = false;
            if has_restarted {
                player.reaction_timer.reset();
            }
        }
    }

    fn on_frame(&mut self, mut heard: Heard, now: Instant, host: &mut impl Host) {
        if heard.reconnected {
            self.unseat_all(heard.restarted, now);
            for (_, player) in &self.players {
                player.ensure_joined(&mut self.tunnel, now, host);
            }
        }
        let upstream = self.tunnel.path().peer;
        let mut reassembled = std::mem::take(&mut self.reassembled);
        while let Some(link) = self.tunnel.link_mut()
            && let Some(bytes) = link.next_message(&mut heard.records, &mut reassembled, host)
        {
            let outcome = match Down::parse(bytes) {
                Some((id, message)) => self.on_message(id, message, now, host),
                None => Err(Event::Malformed),
            };
            if let Err(event) = outcome {
                host.note(event, upstream);
            }
        }
        self.reassembled = reassembled;
    }

    fn on_message(
        &mut self,
        id: PlayerId,
        message: Down,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Event> {
        let index = (id.0 & INDEX_MASK) as usize;
        let player = self.players.get_mut(index).filter(|player| player.id == id);
        match (message, player) {
            (Down::Pace(terms), _) => {
                self.watermark_timer.set_terms(&terms, now);
                let budget = self.features.repair.then_some(terms.repeat_budget);
                self.repeats.set_budget(budget.unwrap_or(0));
                self.game_fault = terms.game_fault;
            }
            (Down::Update { round, payload }, Some(_)) => {
                return self.on_update(index, round, payload, now, host);
            }
            (Down::Seat(seat), Some(player)) => {
                player.seated = true;
                player.seat = Some(seat);
            }
            (Down::Gone, Some(player)) => {
                player.seated = false;
                self.crowded_until = now + CROWDED_TIMEOUT;
            }
            (Down::Gone, None) => {}
            (_, None) => {
                // The server proxy still speaks of a player who has left, so the Leave was lost.
                let (head, payload) = Up::Leave.emit(id);
                self.tunnel.send(&head, payload, now, host);
                return Err(Event::UnknownPlayer);
            }
        }
        Ok(())
    }

    fn on_update(
        &mut self,
        index: usize,
        round: Option<Round>,
        payload: &[u8],
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Event> {
        let player = &mut self.players[index];
        // ICMP is easily forged, so it never stops the updates of a player who has answered.
        if let Some(unconfirmed) = &mut player.unconfirmed {
            if player.is_unreachable {
                self.unreachable += 1;
                return Ok(());
            }
            let allowance = self.settings.max_unconfirmed_bytes;
            let may_listen = self.features.streams_to_unconfirmed;
            let cap = &mut self.unconfirmed_cap;
            if !unconfirmed.try_send(payload.len(), allowance, may_listen, cap, now) {
                return Err(Event::Unconfirmed);
            }
        }
        if self.features.keeps_listeners && !player.is_unreachable {
            player.last_update = now;
        }
        host.send(&player.path, payload);
        player.updates += 1;
        self.updates += 1;
        if let Some(round) = round {
            player.reaction_timer.start(round, now);
            self.last_given = self
                .last_given
                .max(player.reaction_timer.started().unwrap_or(now));
            player.needs_watermarks = true;
            self.watermark_timer.start(now);
        }
        Ok(())
    }

    /// Tells the server proxy that each player is still there. It answers for those that it has
    /// forgotten, which a group's watermark does not name.
    fn announce_all(&mut self, now: Instant, settled: Instant, host: &mut impl Host) {
        let is_grouped = self.watermark_timer.may_group();
        for (_, player) in &mut self.players {
            player.ensure_joined(&mut self.tunnel, now, host);
            if player.seated && (is_grouped || !player.needs_watermarks) {
                let (seq, reactions) = player.watermark(settled);
                player.send(
                    Up::Watermark { seq, reactions },
                    &mut self.tunnel,
                    now,
                    host,
                );
            }
        }
    }

    /// Sends the watermarks of the players in play.
    fn send_watermarks(&mut self, now: Instant, settled: Instant, host: &mut impl Host) {
        let (group, tunnel) = (&mut self.watermark_group, &mut self.tunnel);
        let mut sent = Sent::default();
        for (_, player) in self
            .players
            .iter_mut()
            .filter(|(_, it)| it.needs_watermarks)
        {
            let (seq, reactions) = player.watermark(settled);
            sent.in_play += u32::from(player.needs_watermarks);
            if !player.seated || !self.watermark_timer.may_group() {
                player.send(Up::Watermark { seq, reactions }, tunnel, now, host);
                sent.messages += 1;
                continue;
            }
            if group.is_empty() || !group.admits(player.id, &reactions) {
                group.send(tunnel, now, host);
                sent.messages += 1;
            }
            group.add(player.id, seq, &reactions);
        }
        group.send(tunnel, now, host);
        self.watermark_timer.on_sent(sent, now, settled, host);
    }

    fn expire(&mut self, now: Instant, host: &mut impl Host) {
        let idle_timeout = self.settings.limits.idle_timeout;
        self.players.retain(|_, player| {
            let silence = now - player.last_action;
            let is_crowded_out = player.unconfirmed.is_some()
                && now < self.crowded_until
                && silence > CROWDED_TIMEOUT;
            let idle = silence.min(now - player.last_update);
            if idle <= idle_timeout && !is_crowded_out {
                return true;
            }
            if player.seated {
                player.send(Up::Leave, &mut self.tunnel, now, host);
            }
            self.by_address.remove(&player.path.peer);
            self.census.remove(player.path.peer.ip());
            false
        });
    }
}

impl Service for PlayerProxy {
    fn receive(&mut self, datagram: Datagram<'_>, now: Instant, host: &mut impl Host) {
        if datagram.path.port == self.tunnel.path().port {
            if let Some(heard) = self.tunnel.receive(&datagram, now, host) {
                self.on_frame(heard, now, host);
            }
        } else if let Err(event) = self.on_action(&datagram, now, host) {
            host.note(event, datagram.path.peer);
        }
    }

    fn poll(&mut self, now: Instant, settled: Instant, host: &mut impl Host) -> Option<Instant> {
        let keys = &self.settings.keys;
        if self.features.rebuilds_link && self.rebuilder.poll(&mut self.tunnel, keys, settled, host)
        {
            self.unseat_all(true, now);
            (self.watermark_timer).on_sent(
                Sent::default(),
                now,
                Instant::from_nanos(u64::MAX),
                host,
            );
        }
        let sweep_is_due = self.next_sweep <= now;
        if sweep_is_due {
            self.next_sweep = (now + SLOWEST_PACE).last_beat();
            self.expire(now, host);
        }
        if self.tunnel.link().is_some() {
            if sweep_is_due || self.watermark_timer.is_due(now, settled) {
                self.repeats.send(&mut self.tunnel, now, host);
                if sweep_is_due {
                    self.announce_all(now, settled, host);
                }
                self.send_watermarks(now, settled, host);
            } else if self.has_unsent_action && self.watermark_timer.is_imminent(now) {
                return self.watermark_timer.due();
            }
        }
        self.has_unsent_action = false;
        let next_sweep = (!self.players.is_empty()).then_some(self.next_sweep);
        let repeats_due = self.repeats.poll(&mut self.tunnel, now, host);
        let tunnel_due = self.tunnel.poll(now, settled, host);
        sooner(
            sooner(self.watermark_timer.due(), next_sweep),
            sooner(repeats_due, Some(tunnel_due)),
        )
    }

    fn drain(&mut self, now: Instant, host: &mut impl Host) {
        self.tunnel.flush(now, host);
    }
}
