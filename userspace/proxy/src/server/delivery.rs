//! The copies of held actions, and their delivery to the game.

use std::time::Duration;

use fairlag_core::{Host, Instant, Path};

use super::enet::EnetSession;
use super::game_header::GameHeader;
use super::hold_times::HoldTimes;
use super::player::Player;
use super::settings::ServerSettings;
use super::table::PlayerIndex;
use crate::features::{ProxyProtocol, ServerFeatures};
use crate::proxy_protocol::{Transport, emit_proxy_header};
use crate::queue::Released;
use crate::rounds::Round;

/// What an action costs besides its payload, so that empty ones count against the limit too.
const BYTES_PER_ACTION: usize = 256;

/// Spare buffers are kept up to this size and number: all that ordinary play needs.
const MAX_SPARE_CAPACITY: usize = 2048;
const MAX_SPARES: usize = 8192;

/// An action in the queue.
pub(super) struct Action {
    /// A player stays in the table for as long as an action of theirs is held.
    pub(super) player: PlayerIndex,
    /// The newest update that the player had, and the time since.
    pub(super) reaction: Option<(Round, Duration)>,
    /// This is set if the action has a place in the fair order.
    pub(super) virtual_time: Option<Instant>,
    pub(super) late: bool,
    /// The game has the action already, and this only stands for it in the queue.
    pub(super) is_shadow: bool,
    pub(super) arrived: Instant,
    pub(super) payload: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Delivery {
    spare: Vec<Vec<u8>>,
    /// The buffer in which an action is joined to its headers.
    with_headers: Vec<u8>,
    queued_bytes: usize,
    pub(super) hold_times: HoldTimes,
    /// The actions in which ENet's time stamps were changed.
    pub(super) enet_adjusted: u64,
}

impl Delivery {
    pub(super) fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    /// A copy of `payload`, which counts as queued until it is freed.
    pub(super) fn copy_payload(&mut self, payload: &[u8]) -> Vec<u8> {
        self.queued_bytes += BYTES_PER_ACTION + payload.len();
        let mut copy = self.spare.pop().unwrap_or_default();
        copy.extend_from_slice(payload);
        copy
    }

    pub(super) fn free(&mut self, mut payload: Vec<u8>) {
        self.queued_bytes -= BYTES_PER_ACTION + payload.len();
        if payload.capacity() <= MAX_SPARE_CAPACITY && self.spare.len() < MAX_SPARES {
            payload.clear();
            self.spare.push(payload);
        }
    }

    pub(super) fn deliver(
        &mut self,
        Released { mut action, split }: Released<Action>,
        player: &mut Player,
        settings: &ServerSettings,
        features: &ServerFeatures,
        now: Instant,
        host: &mut impl Host,
    ) {
        let hold = now - action.arrived;
        self.hold_times.record(hold);
        if let Some(session) = EnetSession::opened_by(&action.payload, hold, now) {
            player.enet = Some(Box::new(session));
        } else if let Some(session) = &mut player.enet
            && features.adjust_enet
            && !features.observe
        {
            let changed = session.adjust(&mut action.payload, hold, player.round_trip, now);
            self.enet_adjusted += u64::from(changed);
        }

        let headers = &mut self.with_headers;
        headers.clear();
        let is_first = !std::mem::replace(&mut player.is_introduced, true);
        if (features.proxy_protocol).is_some_and(|it| is_first || it == ProxyProtocol::Every) {
            emit_proxy_header(Transport::Datagram, player.address, settings.game, headers);
        }
        if settings.game_header {
            let header = GameHeader {
                reaction: action.reaction,
                late: action.late,
                split,
                player: player.address,
            };
            header.emit(headers);
        }
        let path = Path {
            port: player.port,
            local: player.seat.ip(),
            peer: settings.game,
        };
        if headers.is_empty() {
            host.send(&path, &action.payload);
        } else {
            headers.extend_from_slice(&action.payload);
            host.send(&path, headers);
        }
        self.free(action.payload);
    }
}
