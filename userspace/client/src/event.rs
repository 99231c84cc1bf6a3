//! A game's event: the header that relays act on, and a payload that they only carry.

use std::fmt;

use bytes::{Buf, BufMut};
use sha2::{Digest, Sha256};

use crate::vector::Vector;
use crate::wire::{Malformed, Parsed, Put, Take, flags};

/// The most bytes of payload in an event. With its header, stamp and signature, the event then fits
/// in one packet on any IPv6 path.
pub const MAX_PAYLOAD: usize = 800;

/// A part of a game's world. The game chooses the numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Region(pub u32);

/// Identifies a client at every relay. It is derived from the name in the client's token, or else
/// from a secret that the client chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PlayerId(pub u64);

impl PlayerId {
    /// The id of the player whose token has this name.
    pub fn named(name: &str) -> Self {
        // The prefix is longer than a client's secret, so that no secret can stand for a name.
        let hash = Sha256::new_with_prefix("fairlag 1 player name").chain_update(name);
        Self(hash.finalize().as_slice().get_u64())
    }
}

impl fmt::Display for PlayerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A thing in the game. Only its owner, or a server, may publish events about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Entity {
    /// The client that owns the entity.
    pub owner: PlayerId,
    /// Tells the owner's entities apart. The game chooses the numbers.
    pub number: u32,
}

impl Entity {
    /// Appends the owner and the number.
    #[doc(hidden)]
    pub fn emit(self, out: &mut Vec<u8>) {
        out.put_u64(self.owner.0);
        out.put_u32(self.number);
    }

    /// Takes an entity off the front of `bytes`.
    #[doc(hidden)]
    pub fn parse(bytes: &mut &[u8]) -> Parsed<Self> {
        Ok(Self {
            owner: PlayerId(bytes.try_get_u64()?),
            number: bytes.try_get_u32()?,
        })
    }
}

/// An entity within one region. A superseding event makes obsolete only events with the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntityKey {
    /// The region of the events.
    pub region: Region,
    /// The entity that they are about.
    pub entity: Entity,
}

impl EntityKey {
    /// The key of `event`.
    pub fn of(event: &GameEvent) -> Self {
        Self {
            region: event.region,
            entity: event.entity,
        }
    }
}

/// How an event relates to others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// Stands alone, but a later superseding event of its entity makes it obsolete.
    Plain = 0,
    /// Holds its entity's whole state. It makes the entity's earlier plain and superseding events
    /// in the region obsolete, unless a correlated event lies between.
    Superseding = 1,
    /// Its outcome depends on what came before, as a shot's does. It is never dropped for a slow
    /// client. Subscribers get such events in one order, each after every entity's latest earlier
    /// state, unless the mesh is partitioned.
    Correlated = 2,
    /// Correlated, and for the region's server alone.
    Action = 3,
    /// Correlated, and makes its sender the region's server from its time on.
    Takeover = 4,
}

impl Kind {
    /// Whether such events come in one order everywhere.
    pub fn is_correlated(self) -> bool {
        !matches!(self, Self::Plain | Self::Superseding)
    }
}

/// An event of a game. It borrows its payload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GameEvent<'a> {
    /// How the event relates to others.
    pub kind: Kind,
    /// Where it happens.
    pub region: Region,
    /// What it is about.
    pub entity: Entity,
    /// Where the entity is heading.
    pub vector: Option<Vector>,
    /// The game's own bytes: [`MAX_PAYLOAD`] at most.
    pub payload: &'a [u8],
}

impl<'a> GameEvent<'a> {
    /// Appends the header and the payload.
    pub fn emit(&self, out: &mut Vec<u8>) {
        out.put_u8(self.kind as u8);
        out.put_flags([self.vector.is_some()]);
        out.put_u32(self.region.0);
        self.entity.emit(out);
        if let Some(vector) = &self.vector {
            out.put_time(vector.time);
            for value in vector.position.iter().chain(&vector.velocity) {
                out.put_f32(*value);
            }
        }
        out.put_slice(self.payload);
    }

    /// Reads an event that fills `bytes`.
    pub fn parse(mut bytes: &'a [u8]) -> Result<Self, Malformed> {
        use Kind::*;
        let [kind, flag_byte] = bytes.array()?;
        let kinds = [Plain, Superseding, Correlated, Action, Takeover];
        let kind = *kinds.get(usize::from(kind)).ok_or(Malformed)?;
        let region = Region(bytes.try_get_u32()?);
        let entity = Entity::parse(&mut bytes)?;
        let [has_vector] = flags(flag_byte);
        let vector = has_vector.then(|| parse_vector(&mut bytes)).transpose()?;
        // An unknown flag might announce a longer header, so it cannot be ignored.
        if flag_byte > 1 || bytes.len() > MAX_PAYLOAD {
            return Err(Malformed);
        }
        Ok(Self {
            kind,
            region,
            entity,
            vector,
            payload: bytes,
        })
    }
}

fn parse_vector(bytes: &mut &[u8]) -> Parsed<Vector> {
    let time = bytes.time()?;
    let mut values = [[0.0; 3]; 2];
    for value in values.as_flattened_mut() {
        *value = bytes.try_get_f32()?;
    }
    let [position, velocity] = values;
    Ok(Vector {
        time,
        position,
        velocity,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::MeshTime;

    #[test]
    fn event_has_the_documented_bytes() {
        let event = GameEvent {
            kind: Kind::Superseding,
            region: Region(7),
            entity: Entity {
                owner: PlayerId(0x1122_3344_5566_7788),
                number: 2,
            },
            vector: Some(Vector {
                time: MeshTime::from_micros(256),
                position: [1.0, 0.0, 0.0],
                velocity: [0.0, 0.0, -2.0],
            }),
            payload: b"hi",
        };
        let text = "01 01 00000007 1122334455667788 00000002 0000000000000100 \
                    3f800000 00000000 00000000 00000000 00000000 c0000000 6869";
        let bytes = hex::decode(text.replace(' ', "")).unwrap();
        let mut emitted = Vec::new();
        event.emit(&mut emitted);
        assert_eq!(emitted, bytes);
        assert_eq!(GameEvent::parse(&bytes), Ok(event));
        for cut in 0..bytes.len() - 2 {
            assert_eq!(GameEvent::parse(&bytes[..cut]), Err(Malformed));
        }
    }
}
