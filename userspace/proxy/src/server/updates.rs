//! What the server proxy does with each datagram from the game.

use fairlag_core::{Datagram, Event, Host, Instant};

use super::proxy::ServerProxy;
use super::table::PlayerIndex;
use crate::message::Down;
use crate::report::Standing;
use crate::rounds::Round;

impl ServerProxy {
    /// Gives an update its round, and sends it on to the player at whose seat it arrived.
    pub(super) fn on_update(
        &mut self,
        update: &Datagram,
        now: Instant,
        host: &mut impl Host,
    ) -> Result<(), Event> {
        let game = self.settings.game;
        let sender = update.path.peer;
        if sender.ip() != game.ip() || sender.port() != game.port() {
            return Err(Event::Stranger);
        }
        self.game_watch.on_update();
        let index = self
            .players
            .by_port(update.path.port)
            .ok_or(Event::UnknownPlayer)?;
        let player = &mut self.players[index];
        let route = player.route.ok_or(Event::UnknownPlayer)?;
        player.updates += 1;
        player.activity.on_update(self.clock.play_time());
        let is_trusted = player.activity.has_answered() || !self.suspects_forgery;
        let round = is_trusted.then(|| self.assign_round(index, update.arrived, now));
        self.updates += 1;
        let payload = update.bytes;
        self.send(route, Down::Update { round, payload }, now, host);
        Ok(())
    }

    /// The round of an update that the game sent to a player at `sent`.
    fn assign_round(&mut self, index: PlayerIndex, sent: Instant, now: Instant) -> Round {
        let player = &mut self.players[index];
        let round = self.rounds.assign(&mut player.membership, sent);
        let start = self.rounds.start();
        let is_new_to_player = player.history.record(round, start);
        if is_new_to_player {
            player.send_delay = now - start;
            self.queue.on_update(player.lane, start);
            player.conversation.on_round(start, &mut self.clock);
            if let Some(observer) = &mut self.observer {
                observer.on_tick(self.clock.latest_tick());
            }
            self.enter_round(index, round, now);
        }
        round
    }

    /// Finds out whether a player's new round is shared, and so whether it puts anyone in play.
    fn enter_round(&mut self, index: PlayerIndex, round: Round, now: Instant) {
        if std::mem::replace(&mut self.latest_round, round) == round {
            if let Some(first) = self.lone_player.take()
                && self.players.contains(first)
            {
                self.players[first].conversation.on_round_shared();
                self.review_if_joining(first, now);
            }
            self.players[index].conversation.on_round_shared();
        } else {
            self.lone_player = Some(index);
        }
        self.review_if_joining(index, now);
    }

    fn review_if_joining(&mut self, index: PlayerIndex, now: Instant) {
        if self.players[index].standing == Standing::Joining {
            self.review(index, now);
        }
    }
}
