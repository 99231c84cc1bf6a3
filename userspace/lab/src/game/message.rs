//! The game's datagrams: a fixed header, and then filler that shows damage.

use std::time::Duration;

const HEADER: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Join = 1,
    Update = 2,
    Action = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) kind: Kind,
    pub(super) player: u32,
    pub(super) tick: u32,
    /// When the server began to send this tick's updates.
    pub(super) updated: Duration,
    pub(super) reaction: Duration,
}

impl Message {
    pub(super) fn join(player: u32) -> Self {
        Self {
            kind: Kind::Join,
            player,
            tick: 0,
            updated: Duration::ZERO,
            reaction: Duration::ZERO,
        }
    }

    pub(super) fn emit(&self, length: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(length.max(HEADER));
        bytes.push(self.kind as u8);
        bytes.extend(self.player.to_be_bytes());
        bytes.extend(self.tick.to_be_bytes());
        for time in [self.updated, self.reaction] {
            bytes.extend((time.as_nanos() as u64).to_be_bytes());
        }
        // The filler depends on the length, so that a cut shows too.
        bytes.extend((HEADER..length).map(|offset| (offset + length) as u8));
        bytes
    }

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (kind, rest) = bytes.split_first()?;
        let (player, rest) = rest.split_first_chunk()?;
        let (tick, rest) = rest.split_first_chunk()?;
        let (updated, rest) = rest.split_first_chunk()?;
        let (reaction, _) = rest.split_first_chunk()?;
        let kinds = [Kind::Join, Kind::Update, Kind::Action];
        let message = Self {
            kind: kinds.into_iter().find(|known| *known as u8 == *kind)?,
            player: u32::from_be_bytes(*player),
            tick: u32::from_be_bytes(*tick),
            updated: Duration::from_nanos(u64::from_be_bytes(*updated)),
            reaction: Duration::from_nanos(u64::from_be_bytes(*reaction)),
        };
        (message.emit(bytes.len()) == bytes).then_some(message)
    }
}
