//! What the server proxy does with each message from a player proxy.

use std::net::SocketAddr;
use std::time::Duration;

use fairlag_core::{Datagram, Event, Host, Instant};

use super::copies::CopyFilter;
use super::delivery::Action;
use super::player::{Player, Route};
use super::proxy::ServerProxy;
use super::settings::LatePolicy;
use super::sources::open_transparent;
use super::table::PlayerIndex;
use crate::message::{Down, Reactions, Seq, SeqHint, Up};
use crate::order_key::NEVER;
use crate::queue::Released;
use crate::report::Standing;

/// An action as its message gives it.
struct Incoming<'a> {
    seq: Seq,
    reactions: Reactions,
    payload: &'a [u8],
    arrived: Instant,
}

impl ServerProxy {
    /// Takes a datagram at the tunnel's port, and handles each message in it.
    pub(super) fn on_frame(&mut self, frame: &Datagram, now: Instant, host: &mut impl Host) {
        let Some((link, mut records)) = self.tunnel.receive(frame, now, host) else {
            return;
        };
        let mut reassembled = std::mem::take(&mut self.reassembled);
        while let Some(bytes) =
            self.tunnel
                .link_mut(link)
                .next_message(&mut records, &mut reassembled, host)
        {
            let Some((player, message)) = Up::parse(bytes) else {
                host.note(Event::Malformed, frame.path.peer);
                continue;
            };
            let route = Route { link, player };
            // A refusal is logged with the player's own address, if the message gives it.
            let address = match message {
                Up::Join { address, .. } => address,
                _ => frame.path.peer,
            };
            if let Err(event) = self.on_message(route, message, frame.arrived, now, host) {
                host.note(event, address);
                self.send(route, Down::Gone, now, host);
            }
        }
        self.reassembled = reassembled;
    }

    fn on_message(
        &mut self,
        route: Route,
        message: Up,
        arrived: Instant,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Event> {
        let index = match message {
            Up::Join { seq, address, seat } => self.on_join(route, seq, address, seat, host)?,
            Up::GroupWatermark { reactions, hints } => {
                self.on_group_watermark(route, &reactions, hints, arrived, now);
                return Ok(());
            }
            // The original has been counted and answered, if it came.
            Up::Repeat { .. } if self.players.by_route(route).is_none() => return Ok(()),
            _ => self.players.by_route(route).ok_or(Event::UnknownPlayer)?,
        };
        let player = &mut self.players[index];
        player.expires = now + self.settings.limits.idle_timeout;
        match message {
            Up::Action { seq, .. } if !player.copies.accept_original(seq) => return Ok(()),
            Up::Repeat { seq, .. } if !player.copies.accept_repeat(seq, now) => return Ok(()),
            Up::Repeat { .. } => {
                self.repaired += 1;
                self.last_repair = Some(now);
            }
            _ => {}
        }
        match message {
            Up::Join { .. } => {
                let seat = Down::Seat(player.seat);
                self.send(route, seat, now, host);
            }
            Up::Action {
                seq,
                reactions,
                payload,
            }
            | Up::Repeat {
                seq,
                reactions,
                payload,
            } => {
                let action = Incoming {
                    seq,
                    reactions,
                    payload,
                    arrived,
                };
                self.on_action(index, &action, now, host);
            }
            Up::Watermark { seq, reactions } => {
                let link = self.tunnel.link(route.link);
                player.on_watermark(seq, &reactions, link, arrived, &mut self.queue);
            }
            Up::GroupWatermark { .. } => {}
            Up::Leave => {
                player.expires = Instant::ZERO;
                self.players.reroute(index, None);
            }
        }
        Ok(())
    }

    /// Takes one watermark for the players in the slots from that of `first` on.
    fn on_group_watermark(
        &mut self,
        first: Route,
        reactions: &Reactions,
        hints: &[u8],
        arrived: Instant,
        now: Instant,
    ) {
        let link = self.tunnel.link(first.link);
        let expires = now + self.settings.limits.idle_timeout;
        for (slot, hint) in (first.player.slot()..=u16::MAX).zip(hints) {
            if let Some(index) = self.players.by_slot(first.link, slot)
                && let player = &mut self.players[index]
                && let Some(seq) = SeqHint(*hint).resolve(self.queue.next_seq(player.lane))
            {
                player.expires = expires;
                player.on_watermark(seq, reactions, link, arrived, &mut self.queue);
            }
        }
    }

    /// Finds the player whom a Join announces, or admits them.
    fn on_join(
        &mut self,
        route: Route,
        seq: Seq,
        address: SocketAddr,
        former_seat: Option<SocketAddr>,
        host: &mut impl Host,
    ) -> Result<PlayerIndex, Event> {
        if let Some(index) = self.players.by_route(route)
            && self.players[index].address == address
        {
            return Ok(index);
        }
        if let Some(index) = self.find_returning(route, address, former_seat) {
            self.queue.renumber(self.players[index].lane, seq);
            self.players[index].copies = CopyFilter::new(seq);
            self.players.reroute(index, Some(route));
            return Ok(index);
        }
        self.admit(route, seq, address, former_seat, host)
    }

    /// The player who was in the match before by another route, as when a player proxy restarts.
    fn find_returning(
        &self,
        route: Route,
        address: SocketAddr,
        former_seat: Option<SocketAddr>,
    ) -> Option<PlayerIndex> {
        let link = self.tunnel.link(route.link);
        let via = link.path().peer.ip();
        // A link that has been heard from since this one began is not its former self. It is
        // another player proxy behind the same NAT, whose player has the same private address.
        let is_abandoned = |old: Route| {
            old.link == route.link || self.tunnel.link(old.link).last_heard() <= link.established()
        };
        self.players.by_address(address).find(|index| {
            let player = &self.players[*index];
            player.is_same(via, former_seat) && player.route.is_none_or(is_abandoned)
        })
    }

    /// Gives a newcomer a seat and a lane, if the limits allow it.
    fn admit(
        &mut self,
        route: Route,
        seq: Seq,
        address: SocketAddr,
        former_seat: Option<SocketAddr>,
        host: &mut impl Host,
    ) -> Result<PlayerIndex, Event> {
        self.players
            .census()
            .check(address.ip(), &self.settings.limits)?;
        // The other half of the queue is kept for the players who are in.
        if self.delivery.queued_bytes() > self.settings.max_queued_bytes / 2 {
            return Err(Event::QueueFull);
        }
        let via = self.tunnel.link(route.link).path().peer.ip();
        let game = self.settings.game;
        let wants_own = self.features.transparent;
        let own = wants_own.then(|| open_transparent(address, via, former_seat, game, host));
        let own = own.flatten();
        let opened = own.or_else(|| self.sources.open(address, via, former_seat, game, host));
        let (port, seat) = opened.ok_or(Event::NoSourcePort)?;
        self.not_transparent += u64::from(wants_own && own.is_none());
        let index = self.players.insert(Player {
            address,
            via,
            route: None,
            port,
            seat,
            is_transparent: own.is_some(),
            is_introduced: false,
            lane: self.queue.add_lane(seq),
            copies: CopyFilter::new(seq),
            round_trip: Duration::ZERO,
            waiting: 0,
            last_due: Instant::ZERO,
            enet: None,
            tally: None,
            membership: Default::default(),
            history: Default::default(),
            activity: Default::default(),
            conversation: Default::default(),
            expires: NEVER,
            send_delay: Duration::ZERO,
            standing: Standing::Joining,
            updates: 0,
            actions: 0,
            late: 0,
        });
        self.players.reroute(index, Some(route));
        if self.players.len() <= 2 {
            // The first player ends the slow sweeps, and the second the slow watermarks.
            self.next_sweep = Instant::ZERO;
        }
        Ok(index)
    }

    fn on_action(
        &mut self,
        index: PlayerIndex,
        incoming: &Incoming,
        now: Instant,
        host: &mut impl Host,
    ) {
        let &Incoming { seq, arrived, .. } = incoming;
        let reactions = &incoming.reactions;
        if std::mem::take(&mut self.must_drain) {
            self.release_all(NEVER, now, host);
        }
        let player = &mut self.players[index];
        let Some(link) = player.link(&self.tunnel) else {
            return;
        };
        let (earliest, latest) = player.plausible_times(link, arrived);
        let mut resolved = player
            .history
            .resolve(reactions, Instant::ZERO..=latest, earliest);
        // Nobody waited for a reaction to a round from before the player was in play, so it has no
        // place in the order, and is not late either.
        let in_play_since = player.conversation.in_play_since();
        let is_timed = resolved.key.round().is_some()
            && in_play_since.is_some_and(|since| resolved.key.sort_time() >= since);
        let late = is_timed && self.queue.is_late(player.lane, seq, &resolved.key);
        // Lateness is judged by the claim as it stands. An action that is in time may not claim
        // to be earlier than its trip allows, since that would put it ahead of honest ones.
        if !late && resolved.key.virtual_time() < earliest {
            resolved = player
                .history
                .resolve(reactions, earliest..=latest, earliest);
        }
        if resolved.clamped {
            host.note(Event::Clamped, player.address);
        }

        player.actions += 1;
        player.round_trip = link.round_trip().mean();
        player.conversation.on_action(arrived);
        player.activity.on_action(self.clock.play_time());
        self.queue
            .on_action(player.lane, seq, &resolved.key, arrived);
        if player.standing == Standing::Silent {
            player.review(Some(link), &mut self.queue, self.settings.max_wait, arrived);
        }
        if late {
            player.late += 1;
            host.note(Event::Late, player.address);
            if self.settings.late == LatePolicy::Drop && !self.features.observe {
                return host.note(Event::LateDropped, player.address);
            }
        }

        let lane = player.lane;
        let key = (is_timed && !late).then_some(resolved.key);
        let mut action = Action {
            player: index,
            reaction: resolved.key.round().map(|round| (round, resolved.reaction)),
            virtual_time: key.map(|key| key.virtual_time()),
            late,
            is_shadow: false,
            arrived,
            payload: self.delivery.copy_payload(incoming.payload),
        };
        if self.features.observe {
            let shadow = Action {
                is_shadow: true,
                payload: self.delivery.copy_payload(&[]),
                ..action
            };
            let action = std::mem::replace(&mut action, shadow);
            let split = false;
            self.deliver(Released { action, split }, now, host);
        }
        self.queue.push(lane, seq, key, action);
    }
}
