//! The part of a token that a client shows to a relay: the token's id, and its grant, encrypted
//! under a key that only the backend and the relays have. Anyone may see it, since it is useless
//! without the token's secret.

use std::fmt;
use std::str::FromStr;

use fairlag_tunnel::internal::Cipher;
use fairlag_tunnel::{Key, Keyring};

use super::grant::Grant;
use crate::wire::Malformed;

const ID_LEN: usize = 16;

/// Each token has a key of its own, which seals only this one message.
const COUNTER: u64 = 0;

/// The lengths that a ticket can have. The longest grant has 588 bytes.
pub(super) const LENGTHS: std::ops::RangeInclusive<usize> = ID_LEN + Cipher::TAG_LEN..=640;

/// Names one token, so that it can be revoked. It is no secret. As text it is 32 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TokenId(pub(super) [u8; ID_LEN]);

impl TokenId {
    fn cipher(self, key: &Key) -> Cipher {
        Cipher::new(&key.derive("fairlag 1 token seal", &[&self.0]))
    }

    /// The secret that the token's holder shares with the relays.
    pub(super) fn secret(self, key: &Key) -> Key {
        key.derive("fairlag 1 token secret", &[&self.0])
    }

    /// The ticket that holds the bytes of a grant.
    pub(super) fn seal(self, key: &Key, grant: &[u8]) -> Vec<u8> {
        let mut ticket = [&self.0, grant].concat();
        self.cipher(key).seal(COUNTER, ID_LEN, &mut ticket);
        ticket
    }
}

impl fmt::Display for TokenId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for TokenId {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut id = [0; ID_LEN];
        hex::decode_to_slice(text, &mut id).map_err(|_| Malformed)?;
        Ok(Self(id))
    }
}

/// What a relay learns from a ticket.
pub struct Ticket {
    /// The token's id.
    pub id: TokenId,
    /// What the token allows.
    pub grant: Grant,
    /// The secret that its holder must have.
    pub secret: Key,
}

impl Ticket {
    /// Decrypts a ticket, if one of `keys` made it.
    pub fn open(bytes: &[u8], keys: &Keyring) -> Option<Self> {
        let id = TokenId(*bytes.first_chunk()?);
        keys.secrets().find_map(|key| {
            let opened = id.cipher(key).open(COUNTER, ID_LEN, bytes)?;
            Some(Self {
                id,
                grant: Grant::parse(&opened[ID_LEN..]).ok()?,
                secret: id.secret(key),
            })
        })
    }

    /// Whether one of `keys` made this ticket.
    pub fn is_from(&self, keys: &Keyring) -> bool {
        keys.secrets().any(|key| self.id.secret(key) == self.secret)
    }
}
