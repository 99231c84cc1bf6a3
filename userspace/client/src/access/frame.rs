//! The datagrams between a client and its relay.

use std::time::Duration;

use bytes::{Buf, BufMut};
use fairlag_core::Event;
use fairlag_tunnel::Key;
use fairlag_tunnel::internal::MAX_FRAME;
use sha2::{Digest, Sha256};

use super::channel::Ack;
use crate::event::PlayerId;
use crate::time::MeshTime;
use crate::wire::{Malformed, Parsed, Put, Take};

const MAGIC: [u8; 2] = *b"FR";
const VERSION: u8 = 1;

// The kinds of frame.
const HELLO: u8 = 1;
const COOKIE: u8 = 2;
const JOIN: u8 = 3;
const WELCOME: u8 = 4;
const UP: u8 = 5;
const DOWN: u8 = 6;
const TOKEN_JOIN: u8 = 7;
const TOKEN_WELCOME: u8 = 8;

/// This bit is added to the kind of an Up or a Down that is encrypted.
pub(super) const SEALED: u8 = 0x10;

/// Where in a frame its kind is.
pub(super) const KIND_OFFSET: usize = 3;

/// Makes a Hello as long as the Cookie that answers it.
const HELLO_PADDING: [u8; 16] = [0; 16];

/// The bytes before each message in a frame: its number and its length.
const RECORD_HEADER_LEN: usize = 8 + 2;

/// What a player sends in place of a [`server_proof`].
pub const NO_PROOF: [u8; 16] = [0; 16];

/// Whether a datagram is from a client. Other relays send tunnel frames to the same port.
pub fn is_access(bytes: &[u8]) -> bool {
    bytes.starts_with(&MAGIC)
}

/// The identity of the client that holds `secret`.
pub fn player_id(secret: &[u8; 16]) -> PlayerId {
    PlayerId(Sha256::digest(secret).as_slice().get_u64())
}

/// The value by which the client with this token shows that it has the server key.
pub fn server_proof(key: &Key, token: u64) -> [u8; 16] {
    let proof = key.derive("fairlag 1 server", &[&token.to_be_bytes()]);
    proof.prefix()
}

/// Proves a client's address: only a host that receives at an address learns its cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cookie {
    /// When the relay made the cookie, in nanoseconds of its own clock.
    pub issued: u64,
    /// A keyed hash of that time and the address. It later identifies the session.
    pub token: u64,
}

impl Cookie {
    fn parse(bytes: &mut &[u8]) -> Parsed<Self> {
        Ok(Self {
            issued: bytes.try_get_u64()?,
            token: bytes.try_get_u64()?,
        })
    }

    fn emit(self, out: &mut Vec<u8>) {
        out.put_u64(self.issued);
        out.put_u64(self.token);
    }
}

/// A client's request for a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Join {
    /// The cookie that the relay gave to this address.
    pub cookie: Cookie,
    /// The token of a session to resume, or zero for a new session.
    pub previous: u64,
    /// The secret from which the relay derives the client's [`PlayerId`].
    pub secret: [u8; 16],
    /// A game server's [`server_proof`]. A player sends zeros.
    pub proof: [u8; 16],
}

/// The same from a client that has a [`Token`](crate::Token).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TokenJoin<'a> {
    /// The cookie that the relay gave to this address.
    pub cookie: Cookie,
    /// The session to resume, or zero for a new session.
    pub previous: u64,
    /// The client's part of the session's keys.
    pub nonce: [u8; 16],
    pub(super) proof: [u8; 16],
    /// The part of the token that the relay can decrypt.
    pub ticket: &'a [u8],
}

/// Admits the sender of a [`TokenJoin`]. A refusal comes in a plain Welcome, since the relay may
/// not know the token's secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TokenWelcome {
    /// The token of the Join's cookie.
    pub token: u64,
    /// Whether the session is new or resumed.
    pub admission: Admission,
    /// The relay's part of the session's keys.
    pub(super) nonce: [u8; 16],
    pub(super) proof: [u8; 16],
}

/// The answer to a [`Join`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    /// A new session has begun.
    New = 0,
    /// The previous session goes on under the new token.
    Resumed = 1,
    /// The relay has no room for this client.
    Full = 2,
    /// The relay does not have the client's server key or the key of its token, or wants a token.
    WrongKey = 3,
    /// The client's token has expired.
    Expired = 4,
    /// The client's token is revoked.
    Revoked = 5,
}

impl Admission {
    fn from_code(code: u8) -> Parsed<Self> {
        let all = [
            Self::New,
            Self::Resumed,
            Self::Full,
            Self::WrongKey,
            Self::Expired,
            Self::Revoked,
        ];
        all.get(usize::from(code)).copied().ok_or(Malformed)
    }
}

/// The header of a client's frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Up {
    /// Identifies the session.
    pub token: u64,
    /// Which of the relay's messages have arrived.
    pub ack: Ack,
    /// The newest `clock` from the relay plus the time since it came, or zero if none has come. The
    /// relay measures the round trip by it.
    pub echo: u32,
    /// How many messages the client will take, counted from the first that it lacks.
    pub window: u16,
    /// The time that the client needs to process one event.
    pub pace: Duration,
}

/// The header of a relay's frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Down {
    /// Identifies the session.
    pub token: u64,
    /// Which of the client's requests have arrived.
    pub ack: Ack,
    /// The relay's monotonic clock in microseconds, for the client to echo. The mesh's clock would
    /// not do, since it may step.
    pub clock: u32,
    /// The mesh's time when the frame was sent.
    pub time: MeshTime,
    /// The relay's estimate of the one-way delay to the client.
    pub last_hop: Duration,
    /// How long after its time an event is to be shown.
    pub lag: Duration,
}

/// The numbered messages of a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Records<'a>(&'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = (u64, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let number = self.0.try_get_u64().ok()?;
        let length = self.0.try_get_u16().ok()?;
        Some((number, self.0.slice(length.into()).ok()?))
    }
}

impl<'a> Records<'a> {
    fn parse(bytes: &'a [u8]) -> Parsed<Self> {
        let read: usize = Self(bytes)
            .map(|(_, message)| RECORD_HEADER_LEN + message.len())
            .sum();
        (read == bytes.len())
            .then_some(Self(bytes))
            .ok_or(Malformed)
    }
}

/// A datagram between a client and its relay. The first four kinds are the handshake, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// A client asks for a cookie. The frame is padded to the size of its answer, so that the relay
    /// cannot be used to amplify traffic.
    Hello {
        /// A random number, which the answer repeats.
        nonce: u64,
    },
    /// The relay's answer to a Hello.
    Cookie {
        /// The nonce of that Hello.
        nonce: u64,
        /// The cookie to send back in a Join.
        cookie: Cookie,
    },
    /// A client asks for a session.
    Join(Join),
    /// The relay's answer to a Join.
    Welcome {
        /// The token of the Join's cookie.
        token: u64,
        /// Whether the client got a session.
        admission: Admission,
    },
    /// A client's frame within a session.
    Up(Up, Records<'a>),
    /// A relay's frame within a session.
    Down(Down, Records<'a>),
    /// Takes the place of a Join for a client that has a token.
    TokenJoin(TokenJoin<'a>),
    /// The relay admits that client.
    TokenWelcome(TokenWelcome),
    /// An Up or a Down that is encrypted.
    Sealed {
        /// Identifies the session.
        token: u64,
        /// The whole datagram.
        bytes: &'a [u8],
    },
}

impl<'a> Frame<'a> {
    /// Reads a datagram. The error is the event to count for one that cannot be read.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Event> {
        match bytes {
            _ if bytes.len() > MAX_FRAME => Err(Event::Malformed),
            [m0, m1, VERSION, kind, body @ ..]
                if [*m0, *m1] == MAGIC && [UP | SEALED, DOWN | SEALED].contains(kind) =>
            {
                let token = u64::from_be_bytes(*body.first_chunk().ok_or(Event::Malformed)?);
                Ok(Self::Sealed { token, bytes })
            }
            [m0, m1, VERSION, kind, body @ ..] if [*m0, *m1] == MAGIC => {
                Self::parse_body(*kind, body).map_err(|_| Event::Malformed)
            }
            [m0, m1, _, _, ..] if [*m0, *m1] == MAGIC => Err(Event::WrongVersion),
            _ => Err(Event::Malformed),
        }
    }

    fn parse_body(kind: u8, mut bytes: &'a [u8]) -> Parsed<Self> {
        Ok(match kind {
            HELLO => {
                let nonce = bytes.try_get_u64()?;
                bytes.slice(HELLO_PADDING.len())?;
                Self::Hello { nonce }
            }
            COOKIE => Self::Cookie {
                nonce: bytes.try_get_u64()?,
                cookie: Cookie::parse(&mut bytes)?,
            },
            JOIN => Self::Join(Join {
                cookie: Cookie::parse(&mut bytes)?,
                previous: bytes.try_get_u64()?,
                secret: bytes.array()?,
                proof: bytes.array()?,
            }),
            WELCOME => Self::Welcome {
                token: bytes.try_get_u64()?,
                admission: Admission::from_code(bytes.try_get_u8()?)?,
            },
            TOKEN_JOIN => Self::TokenJoin(TokenJoin {
                cookie: Cookie::parse(&mut bytes)?,
                previous: bytes.try_get_u64()?,
                nonce: bytes.array()?,
                proof: bytes.array()?,
                ticket: bytes,
            }),
            TOKEN_WELCOME => Self::TokenWelcome(TokenWelcome {
                token: bytes.try_get_u64()?,
                admission: Admission::from_code(bytes.try_get_u8()?)?,
                nonce: bytes.array()?,
                proof: bytes.array()?,
            }),
            UP => {
                let header = Up {
                    token: bytes.try_get_u64()?,
                    ack: Ack::parse(&mut bytes)?,
                    echo: bytes.try_get_u32()?,
                    window: bytes.try_get_u16()?,
                    pace: bytes.duration()?,
                };
                Self::Up(header, Records::parse(bytes)?)
            }
            DOWN => {
                let header = Down {
                    token: bytes.try_get_u64()?,
                    ack: Ack::parse(&mut bytes)?,
                    clock: bytes.try_get_u32()?,
                    time: bytes.time()?,
                    last_hop: bytes.duration()?,
                    lag: bytes.duration()?,
                };
                Self::Down(header, Records::parse(bytes)?)
            }
            _ => return Err(Malformed),
        })
    }

    /// Replaces `out` with this frame. Further records may be appended.
    pub fn emit(&self, out: &mut Vec<u8>) {
        out.clear();
        out.put_slice(&MAGIC);
        out.put_u8(VERSION);
        match self {
            Self::Hello { nonce } => {
                out.put_u8(HELLO);
                out.put_u64(*nonce);
                out.put_slice(&HELLO_PADDING);
            }
            Self::Cookie { nonce, cookie } => {
                out.put_u8(COOKIE);
                out.put_u64(*nonce);
                cookie.emit(out);
            }
            Self::Join(join) => {
                out.put_u8(JOIN);
                join.cookie.emit(out);
                out.put_u64(join.previous);
                out.put_slice(&join.secret);
                out.put_slice(&join.proof);
            }
            Self::Welcome { token, admission } => {
                out.put_u8(WELCOME);
                out.put_u64(*token);
                out.put_u8(*admission as u8);
            }
            Self::TokenJoin(join) => {
                out.put_u8(TOKEN_JOIN);
                join.cookie.emit(out);
                out.put_u64(join.previous);
                out.put_slice(&join.nonce);
                out.put_slice(&join.proof);
                out.put_slice(join.ticket);
            }
            Self::TokenWelcome(welcome) => {
                out.put_u8(TOKEN_WELCOME);
                out.put_u64(welcome.token);
                out.put_u8(welcome.admission as u8);
                out.put_slice(&welcome.nonce);
                out.put_slice(&welcome.proof);
            }
            Self::Sealed { bytes, .. } => (*bytes).clone_into(out),
            Self::Up(header, records) => {
                out.put_u8(UP);
                out.put_u64(header.token);
                header.ack.emit(out);
                out.put_u32(header.echo);
                out.put_u16(header.window);
                out.put_duration(header.pace);
                out.put_slice(records.0);
            }
            Self::Down(header, records) => {
                out.put_u8(DOWN);
                out.put_u64(header.token);
                header.ack.emit(out);
                out.put_u32(header.clock);
                out.put_time(header.time);
                out.put_duration(header.last_hop);
                out.put_duration(header.lag);
                out.put_slice(records.0);
            }
        }
    }
}
