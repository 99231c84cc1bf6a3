//! The client's side of the handshake. It sends Hello until a cookie comes, and then sends Join
//! with that cookie until the relay answers with Welcome.

use std::time::Duration;

use fairlag_core::Instant;
use fairlag_tunnel::Key;

use crate::access::{Cookie, Frame, Join, NO_PROOF, TokenJoin, player_id, server_proof};
use crate::event::PlayerId;
use crate::token::Token;

/// The time between two tries of a step. It is longer than most round trips.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// How many Joins are sent with one cookie. They take 4 s, well within the cookie's life. If none
/// is answered, the relay has probably restarted and no longer accepts that cookie.
const MAX_JOINS: u8 = 16;

/// What a client shows to say who it is.
pub(super) enum Credentials {
    /// For an open relay, which takes the client's word.
    Open {
        secret: [u8; 16],
        /// Only a game server has this.
        server_key: Option<Key>,
    },
    Token(Token),
}

impl Credentials {
    pub(super) fn player(&self) -> PlayerId {
        match self {
            Self::Open { secret, .. } => player_id(secret),
            Self::Token(token) => token.player(),
        }
    }
}

/// A handshake in progress.
pub(super) struct Handshake {
    nonce: u64,
    /// With a token, our part of the session's keys.
    pub(super) key_nonce: [u8; 16],
    cookie: Option<Cookie>,
    joins_sent: u8,
    /// When the present step began.
    step_started: Instant,
    next_send: Instant,
}

impl Handshake {
    /// A handshake that sends its first Hello at `start`.
    pub(super) fn new(nonce: u64, key_nonce: [u8; 16], start: Instant) -> Self {
        Self {
            nonce,
            key_nonce,
            cookie: None,
            joins_sent: 0,
            step_started: start,
            next_send: start,
        }
    }

    /// Takes the first cookie that answers our Hello, and ignores any other.
    pub(super) fn take_cookie(&mut self, nonce: u64, cookie: Cookie, arrived: Instant) {
        if nonce == self.nonce && self.cookie.is_none() {
            self.cookie = Some(cookie);
            self.step_started = arrived;
            self.next_send = arrived;
        }
    }

    /// The token that the session will have, once the cookie has come.
    pub(super) fn token(&self) -> Option<u64> {
        self.cookie.map(|cookie| cookie.token)
    }

    /// A first estimate of the round trip, from the arrival of the Welcome.
    pub(super) fn round_trip(&self, welcomed: Instant) -> Duration {
        welcomed - self.step_started
    }

    /// Whether to give up on this cookie and start again.
    pub(super) fn has_failed(&self) -> bool {
        self.joins_sent == MAX_JOINS
    }

    pub(super) fn next_send(&self) -> Instant {
        self.next_send
    }

    /// The frame to send now, if one is due. `previous` is the token of a session to resume.
    pub(super) fn poll<'a>(
        &mut self,
        credentials: &'a Credentials,
        previous: Option<u64>,
        now: Instant,
    ) -> Option<Frame<'a>> {
        if now < self.next_send {
            return None;
        }
        self.next_send = now + RETRY_INTERVAL;
        let Some(cookie) = self.cookie else {
            return Some(Frame::Hello { nonce: self.nonce });
        };
        self.joins_sent += 1;
        let previous = previous.unwrap_or(0);
        Some(match credentials {
            Credentials::Open { secret, server_key } => Frame::Join(Join {
                cookie,
                previous,
                secret: *secret,
                proof: server_key
                    .as_ref()
                    .map_or(NO_PROOF, |key| server_proof(key, cookie.token)),
            }),
            Credentials::Token(Token { ticket, secret, .. }) => Frame::TokenJoin(TokenJoin::new(
                cookie,
                previous,
                self.key_nonce,
                ticket,
                secret,
            )),
        })
    }
}
