//! What a token says: who its holder is, until when, and what the holder may do.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut};

use crate::event::Region;
use crate::wire::{Malformed, Parsed, Put, Take, flags};

/// The most bytes in a player's name, which is enough for an account's id in any usual form.
const MAX_NAME: usize = 64;

/// The most ranges in each list of regions. The longest token then fills half a datagram.
const MAX_RANGES: usize = 32;

/// The last second of the year 9999. Every system's clock can hold it.
const LATEST_EXPIRY: u64 = 253_402_300_799;

/// What a [`Token`](crate::Token) allows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// The player's name, of 1 to 64 bytes. [`PlayerId::named`](crate::PlayerId::named) gives the
    /// id that other players see.
    pub player: String,
    /// When the token expires and its session ends. It is rounded down to a second.
    pub expires: SystemTime,
    /// The numbers of the regions whose events the player may get, in up to 32 ranges.
    pub read: Vec<RangeInclusive<u32>>,
    /// The same for the regions in which the player may publish.
    pub write: Vec<RangeInclusive<u32>>,
    /// Whether the holder is a game server.
    pub server: bool,
}

/// Why a [`Grant`] cannot be put in a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GrantError {
    /// The name could not be listed on a line of a relay's `--revoked-file`.
    #[error(
        "a player's name must have 1 to {MAX_NAME} bytes, with no control character and no space \
         at either end"
    )]
    BadName,
    /// A list of regions is too long.
    #[error("a token holds at most {MAX_RANGES} ranges of regions to read, and as many to write")]
    TooManyRanges,
    /// A range ends before it begins.
    #[error("a range of regions ends before it begins")]
    BackwardRange,
}

impl Grant {
    /// A grant to a player, which allows no region until you add some.
    pub fn new(player: impl Into<String>, expires: SystemTime) -> Self {
        Self {
            player: player.into(),
            expires,
            read: Vec::new(),
            write: Vec::new(),
            server: false,
        }
    }

    /// Whether the holder may get the events of `region`.
    pub fn may_read(&self, region: Region) -> bool {
        self.read.iter().any(|range| range.contains(&region.0))
    }

    /// Whether the holder may publish in `region`.
    pub fn may_write(&self, region: Region) -> bool {
        self.write.iter().any(|range| range.contains(&region.0))
    }

    pub(super) fn check(&self) -> Result<(), GrantError> {
        let name = &self.player;
        let is_plain = name.trim() == name && !name.contains(char::is_control);
        if !is_plain || !(1..=MAX_NAME).contains(&name.len()) {
            return Err(GrantError::BadName);
        }
        if self.read.len().max(self.write.len()) > MAX_RANGES {
            return Err(GrantError::TooManyRanges);
        }
        let mut ranges = self.read.iter().chain(&self.write);
        match ranges.any(RangeInclusive::is_empty) {
            true => Err(GrantError::BackwardRange),
            false => Ok(()),
        }
    }

    /// The bytes of a grant that has passed [`Self::check`].
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_flags([self.server]);
        put_expiry(self.expires, &mut out);
        out.put_u8(self.player.len() as u8);
        out.put_slice(self.player.as_bytes());
        for ranges in [&self.read, &self.write] {
            out.put_u8(ranges.len() as u8);
            for range in ranges {
                out.put_u32(*range.start());
                out.put_u32(*range.end());
            }
        }
        out
    }

    /// Reads a grant that fills `bytes`. Further bytes might restrict it, so they are refused.
    #[doc(hidden)]
    pub fn parse(mut bytes: &[u8]) -> Parsed<Self> {
        let [server] = flags(bytes.try_get_u8()?);
        let expires = take_expiry(&mut bytes)?;
        let length = bytes.try_get_u8()?;
        let name = str::from_utf8(bytes.slice(length.into())?).map_err(|_| Malformed)?;
        let grant = Self {
            player: name.into(),
            expires,
            read: take_ranges(&mut bytes)?,
            write: take_ranges(&mut bytes)?,
            server,
        };
        let is_valid = bytes.is_empty() && grant.check().is_ok();
        is_valid.then_some(grant).ok_or(Malformed)
    }
}

pub(super) fn put_expiry(expires: SystemTime, out: &mut Vec<u8>) {
    let since_1970 = expires.duration_since(SystemTime::UNIX_EPOCH);
    out.put_u64(since_1970.unwrap_or_default().as_secs().min(LATEST_EXPIRY));
}

pub(super) fn take_expiry(bytes: &mut &[u8]) -> Parsed<SystemTime> {
    let seconds = bytes.try_get_u64()?.min(LATEST_EXPIRY);
    Ok(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
}

fn take_ranges(bytes: &mut &[u8]) -> Parsed<Vec<RangeInclusive<u32>>> {
    let count = bytes.try_get_u8()?;
    let range = |_| Ok(bytes.try_get_u32()?..=bytes.try_get_u32()?);
    (0..count).map(range).collect()
}
