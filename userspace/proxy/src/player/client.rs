//! A game's client as the player proxy knows it, and the messages that are sent on its behalf.

use std::net::SocketAddr;
use std::time::Duration;

use fairlag_core::internal::Bucket;
use fairlag_core::{Datagram, Host, Instant, Path};
use fairlag_tunnel::internal::Dialer;

use super::amplification::Unconfirmed;
use super::reaction_timer::ReactionTimer;
use super::repeats::Repeats;
use crate::message::{Encoding, PlayerId, Reactions, Seq, Up, WATERMARK_WINDOW};
use crate::report::Standing;

/// A player is reported as silent after this long without an action. A game in play sends many a
/// second. Only the report goes by this: the server proxy decides who is waited for.
const REPORTED_SILENCE: Duration = Duration::from_secs(1);

pub(super) struct Client {
    pub(super) id: PlayerId,
    pub(super) path: Path,
    /// The number of the next action.
    next_seq: Seq,
    pub(super) reaction_timer: ReactionTimer,
    /// The server proxy believes that the reaction timer runs, and so expects watermarks.
    pub(super) needs_watermarks: bool,
    /// The server proxy knows this player.
    pub(super) seated: bool,
    /// The address that the game knows, or last knew, the player by.
    pub(super) seat: Option<SocketAddr>,
    /// This is set until the address has answered an update.
    pub(super) unconfirmed: Option<Unconfirmed>,
    pub(super) rate_limit: Bucket,
    pub(super) last_action: Instant,
    /// When the game last wrote to the player, if that keeps them from expiring.
    pub(super) last_update: Instant,
    /// Since the player's last datagram, ICMP has said that nobody is at the address.
    pub(super) is_unreachable: bool,
    pub(super) updates: u64,
    pub(super) actions: u64,
}

impl Client {
    pub(super) fn new(id: PlayerId, path: Path, now: Instant) -> Self {
        Self {
            id,
            path,
            next_seq: Seq::default(),
            reaction_timer: ReactionTimer::default(),
            needs_watermarks: false,
            seated: false,
            seat: None,
            unconfirmed: Some(Unconfirmed::default()),
            rate_limit: Bucket::default(),
            last_action: now,
            last_update: now,
            is_unreachable: false,
            updates: 0,
            actions: 0,
        }
    }

    pub(super) fn standing(&self, now: Instant) -> Standing {
        if !self.seated || self.unconfirmed.is_some() {
            Standing::Joining
        } else if now - self.last_action > REPORTED_SILENCE {
            Standing::Silent
        } else {
            Standing::Playing
        }
    }

    pub(super) fn send(
        &self,
        message: Up,
        tunnel: &mut Dialer,
        now: Instant,
        host: &mut impl Host,
    ) {
        let (head, payload) = message.emit(self.id);
        tunnel.send(&head, payload, now, host);
    }

    /// The Join that is due, unless the server proxy already knows the player.
    fn join(&self) -> Option<Up<'static>> {
        (!self.seated).then_some(Up::Join {
            seq: self.next_seq,
            address: self.path.peer,
            seat: self.seat,
        })
    }

    pub(super) fn ensure_joined(&self, tunnel: &mut Dialer, now: Instant, host: &mut impl Host) {
        if let Some(join) = self.join() {
            self.send(join, tunnel, now, host);
        }
    }

    /// Passes one of the client's datagrams on, tagged with its reaction times.
    pub(super) fn forward_action(
        &mut self,
        action: &Datagram,
        encoding: Encoding,
        tunnel: &mut Dialer,
        repeats: &mut Repeats,
        now: Instant,
        host: &mut impl Host,
    ) {
        if self.updates > 0 {
            self.unconfirmed = None;
        } else if let Some(unconfirmed) = &mut self.unconfirmed {
            unconfirmed.on_received(action.bytes.len());
        }
        self.path = action.path;
        self.last_action = now;
        self.is_unreachable = false;
        if let Some(join) = self.join() {
            repeats.keep(join.emit(self.id), now);
            self.send(join, tunnel, now, host);
        }
        let seq = self.next_seq;
        let reactions = self.reaction_timer.read(action.arrived);
        let payload = action.bytes;
        let repeat = Up::Repeat {
            seq,
            reactions: reactions.clone(),
            payload,
        };
        repeats.keep(repeat.emit_as(encoding, self.id), now);
        let original = Up::Action {
            seq,
            reactions,
            payload,
        };
        let (head, payload) = original.emit_as(encoding, self.id);
        tunnel.send(&head, payload, now, host);
        self.next_seq = self.next_seq.next();
        self.actions += 1;
    }

    /// The promise that every action from before `settled` has been sent.
    pub(super) fn watermark(&mut self, settled: Instant) -> (Seq, Reactions) {
        let mut reactions = self.reaction_timer.read(settled);
        reactions.truncate(WATERMARK_WINDOW);
        self.needs_watermarks = self.reaction_timer.is_running(settled);
        (self.next_seq, reactions)
    }
}
