//! Tokens, after the connect tokens of netcode. A game's backend shares a key with the relays, and
//! gives each player a token over a secure connection of its own. The token has a `ticket`, from
//! which a relay learns the `grant`, and a secret, from which the session's keys are derived.

mod grant;
mod ticket;

use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use bytes::{Buf, BufMut};
use fairlag_core::Seed;
use fairlag_tunnel::{Key, Keyring};

pub use self::grant::{Grant, GrantError};
use self::grant::{put_expiry, take_expiry};
pub use self::ticket::{Ticket, TokenId};
use crate::event::PlayerId;
use crate::wire::{Malformed, Parsed, Take};

/// The start of a token's text. It has the format's version, and lets scanners find a leaked token.
const PREFIX: &str = "fairlag1_";

/// Admits one player to the relays that have `--token-key-file`. Keep it as secret as a password.
///
/// ```
/// use std::time::{Duration, SystemTime};
///
/// use fairlag_client::{Client, Grant, Key, PlayerId, Token};
///
/// // In the backend. Real keys come from the key file, and real seeds are random.
/// let keys = Key::new([1; 32]).into();
/// let mut grant = Grant::new("ann", SystemTime::now() + Duration::from_secs(3600));
/// grant.read.push(0..=99);
/// grant.write.push(7..=7);
/// let text = Token::issue(&keys, &grant, [2; 32])?.to_string();
///
/// // In the game, which got the text by HTTPS.
/// let client = Client::with_token(text.parse()?, [3; 32]);
/// assert_eq!(client.entity(0).owner, PlayerId::named("ann"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Token {
    pub(crate) secret: Key,
    player: PlayerId,
    expires: SystemTime,
    pub(crate) ticket: Vec<u8>,
}

/// A text that is not a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is not a whole token: that is `{PREFIX}` and hex digits, as `fairlag token` prints it")]
#[non_exhaustive]
pub struct NotAToken;

impl Token {
    /// Makes a token with the first key of the relays' `--token-key-file`. `seed` is 32 random
    /// bytes.
    pub fn issue(keys: &Keyring, grant: &Grant, seed: Seed) -> Result<Self, GrantError> {
        grant.check()?;
        let key = keys.preferred();
        let bytes = grant.to_bytes();
        // The id depends on the grant, so that even a repeated seed never gives two grants one key.
        let id = TokenId(key.derive("fairlag 1 token id", &[&seed, &bytes]).prefix());
        Ok(Self {
            secret: id.secret(key),
            player: PlayerId::named(&grant.player),
            expires: Grant::parse(&bytes).map_or(grant.expires, |rounded| rounded.expires),
            ticket: id.seal(key, &bytes),
        })
    }

    /// The id by which this token can be revoked.
    pub fn id(&self) -> TokenId {
        TokenId(std::array::from_fn(|index| self.ticket[index]))
    }

    /// The id of the player that it names.
    pub fn player(&self) -> PlayerId {
        self.player
    }

    /// When it expires. Give [`Client::set_token`](crate::Client::set_token) another before then.
    pub fn expires(&self) -> SystemTime {
        self.expires
    }

    fn parse(mut bytes: &[u8]) -> Parsed<Self> {
        let secret = Key::new(bytes.array()?);
        let player = PlayerId(bytes.try_get_u64()?);
        let expires = take_expiry(&mut bytes)?;
        let length = bytes.try_get_u16()?.into();
        if length != bytes.len() || !ticket::LENGTHS.contains(&length) {
            return Err(Malformed);
        }
        Ok(Self {
            secret,
            player,
            expires,
            ticket: bytes.into(),
        })
    }
}

/// Writes the whole token, with its secret.
impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = self.secret.prefix::<32>().to_vec();
        bytes.put_u64(self.player.0);
        put_expiry(self.expires, &mut bytes);
        bytes.put_u16(self.ticket.len() as u16);
        bytes.put_slice(&self.ticket);
        write!(f, "{PREFIX}{}", hex::encode(bytes))
    }
}

/// Writes only the id.
impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Token({})", self.id())
    }
}

impl FromStr for Token {
    type Err = NotAToken;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let digits = text.strip_prefix(PREFIX).ok_or(NotAToken)?;
        let bytes = hex::decode(digits).map_err(|_| NotAToken)?;
        Self::parse(&bytes).map_err(|_| NotAToken)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn keys(byte: u8) -> Keyring {
        Key::new([byte; 32]).into()
    }

    fn largest_grant() -> Grant {
        let expires = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        let mut grant = Grant::new("é".repeat(32), expires);
        grant.read = (0..32).map(|it| it * 10..=it * 10 + 5).collect();
        grant.write = vec![7..=u32::MAX; 32];
        grant
    }

    #[test]
    fn largest_token_survives_its_text_and_opens_only_with_its_key() {
        let token = Token::issue(&keys(1), &largest_grant(), [2; 32]).unwrap();
        assert_eq!(format!(" {token}\r\n").parse(), Ok(token.clone()));
        let ticket = Ticket::open(&token.ticket, &keys(1)).unwrap();
        assert_eq!((ticket.id, &ticket.secret), (token.id(), &token.secret));
        assert_eq!(ticket.grant, largest_grant());
        assert!(Ticket::open(&token.ticket, &keys(2)).is_none());
        assert_eq!(format!("{token:?}"), format!("Token({})", token.id()));
    }

    #[test]
    fn token_that_is_cut_short_or_altered_is_refused() {
        let token = Token::issue(&keys(1), &largest_grant(), [2; 32]).unwrap();
        let text = token.to_string();
        for cut in 0..text.len() {
            assert_eq!(text[..cut].parse::<Token>(), Err(NotAToken));
        }
        for index in 0..token.ticket.len() {
            let mut ticket = token.ticket.clone();
            ticket[index] ^= 1;
            assert!(Ticket::open(&ticket, &keys(1)).is_none());
        }
    }

    #[test]
    fn impossible_grant_is_explained() {
        let error = |change: fn(&mut Grant)| {
            let mut grant = largest_grant();
            change(&mut grant);
            Token::issue(&keys(1), &grant, [2; 32]).unwrap_err()
        };
        assert_eq!(error(|it| it.player.clear()), GrantError::BadName);
        assert_eq!(error(|it| it.player.push('x')), GrantError::BadName);
        assert_eq!(error(|it| it.player = "a\nb".into()), GrantError::BadName);
        assert_eq!(error(|it| it.read.push(1..=1)), GrantError::TooManyRanges);
        let backward = |it: &mut Grant| it.write[0] = std::ops::RangeInclusive::new(2, 1);
        assert_eq!(error(backward), GrantError::BackwardRange);
    }
}
