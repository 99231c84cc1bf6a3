//! What a client showed in order to be admitted, and what that allows. It is checked at the Join,
//! and again whenever the settings change.

use std::time::SystemTime;

use fairlag_client::internal::{Admission, Join, NO_PROOF, Ticket, player_id, server_proof};
use fairlag_client::{PlayerId, Region};

use crate::backbone::Identity;
use crate::counters::Counter;
use crate::settings::RelaySettings;

/// Why credentials are not accepted.
#[derive(Clone, Copy)]
pub(super) enum Denial {
    WrongServerKey,
    NoToken,
    UnknownToken,
    Expired,
    Revoked,
}

impl Denial {
    pub(super) fn admission(self) -> Admission {
        match self {
            Self::WrongServerKey | Self::NoToken | Self::UnknownToken => Admission::WrongKey,
            Self::Expired => Admission::Expired,
            Self::Revoked => Admission::Revoked,
        }
    }

    pub(super) fn counter(self) -> Option<Counter> {
        match self {
            Self::WrongServerKey => None,
            Self::NoToken => Some(Counter::NoToken),
            Self::UnknownToken => Some(Counter::UnknownToken),
            Self::Expired => Some(Counter::ExpiredToken),
            Self::Revoked => Some(Counter::RevokedToken),
        }
    }
}

pub(super) enum Credentials {
    /// A Join without a token, which only an open relay accepts.
    Open(Join),
    Token(Box<Ticket>),
}

impl Credentials {
    pub(super) fn ticket(&self) -> Option<&Ticket> {
        match self {
            Self::Open(_) => None,
            Self::Token(ticket) => Some(ticket),
        }
    }

    pub(super) fn identity(&self) -> Identity {
        match self {
            Self::Open(join) => Identity {
                player: player_id(&join.secret),
                is_server: join.proof != NO_PROOF,
            },
            Self::Token(ticket) => Identity {
                player: PlayerId::named(&ticket.grant.player),
                is_server: ticket.grant.server,
            },
        }
    }

    pub(super) fn has_expired(&self, wall: SystemTime) -> bool {
        self.ticket().is_some_and(|it| it.grant.expires <= wall)
    }

    pub(super) fn check(&self, settings: &RelaySettings, wall: SystemTime) -> Result<(), Denial> {
        match (self, &settings.token_keys) {
            (Self::Open(_), Some(_)) => Err(Denial::NoToken),
            (Self::Open(join), None) if join.proof == NO_PROOF => Ok(()),
            (Self::Open(join), None) => {
                let mut keys = settings.server_keys.iter().flat_map(|keys| keys.secrets());
                let is_proven = keys.any(|key| {
                    let expected = server_proof(key, join.cookie.token);
                    constant_time_eq::constant_time_eq_n(&expected, &join.proof)
                });
                is_proven.then_some(()).ok_or(Denial::WrongServerKey)
            }
            (Self::Token(ticket), Some(keys)) if ticket.is_from(keys) => {
                if settings.revoked.covers(ticket.id, &ticket.grant.player) {
                    Err(Denial::Revoked)
                } else if self.has_expired(wall) {
                    Err(Denial::Expired)
                } else {
                    Ok(())
                }
            }
            (Self::Token(_), _) => Err(Denial::UnknownToken),
        }
    }

    pub(super) fn may_read(&self, region: Region) -> bool {
        self.ticket().is_none_or(|it| it.grant.may_read(region))
    }

    pub(super) fn may_write(&self, region: Region) -> bool {
        self.ticket().is_none_or(|it| it.grant.may_write(region))
    }

    /// Publishing needs a subscription, so a client may have one that brings it no events.
    pub(super) fn may_subscribe(&self, region: Region) -> bool {
        self.may_read(region) || self.may_write(region)
    }
}
