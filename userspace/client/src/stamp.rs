//! A stamped event: a game's event behind the stamp that its relay gave it, followed by a seal if
//! the relay signs.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use crate::block::Block;
use crate::event::{EntityKey, GameEvent, Kind, PlayerId, Region};
use crate::seal::Seal;
use crate::time::MeshTime;
use crate::wire::{Malformed, Parsed, Put, Take, flags};

/// The bytes before the game's event: its length, the flags, and the four fields of the stamp.
pub(crate) const STAMP_LEN: usize = 2 + 1 + 4 * 8;

/// Room for the stamp and the longest header of an event, so that encoding allocates once.
const HEADERS_CAPACITY: usize = 96;

/// Identifies a relay until it stops. A relay that restarts gets a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RelayId(pub u64);

/// Identifies an event within its region. Correlated events are delivered in the order of these
/// keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventId {
    /// The time with which the event is stamped.
    pub time: MeshTime,
    /// The relay that stamped it.
    pub origin: RelayId,
    /// The event's number among those that its origin has stamped in the region.
    pub sequence: u64,
}

/// What a relay adds to an event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    /// The event's time, origin and sequence number.
    pub id: EventId,
    /// The client that published the event.
    pub sender: PlayerId,
    /// Whether that client has the server key.
    pub from_server: bool,
}

/// The fields that a relay reads often, kept parsed.
#[derive(Debug)]
struct Summary {
    stamp: Stamp,
    kind: Kind,
    entity_key: EntityKey,
}

impl Summary {
    fn new(stamp: Stamp, event: &GameEvent) -> Self {
        Self {
            stamp,
            kind: event.kind,
            entity_key: EntityKey::of(event),
        }
    }

    /// Takes the signed part of an event off the front of `bytes`.
    fn parse(bytes: &mut &[u8]) -> Parsed<Self> {
        let length = bytes.try_get_u16()?;
        let [from_server] = flags(bytes.try_get_u8()?);
        let id = EventId {
            time: bytes.time()?,
            origin: RelayId(bytes.try_get_u64()?),
            sequence: bytes.try_get_u64()?,
        };
        let stamp = Stamp {
            id,
            sender: PlayerId(bytes.try_get_u64()?),
            from_server,
        };
        let event = GameEvent::parse(bytes.slice(length.into())?)?;
        Ok(Self::new(stamp, &event))
    }
}

#[derive(Debug)]
enum Storage {
    Whole {
        /// Where the signed part ends and the seal begins.
        signed_len: usize,
        bytes: Box<[u8]>,
    },
    InBlock {
        block: Arc<Block>,
        index: usize,
    },
}

#[derive(Debug)]
struct Contents {
    summary: Summary,
    storage: Storage,
}

/// An event as subscribers get it. Clones share one copy.
#[derive(Clone, Debug)]
pub struct Stamped(Arc<Contents>);

impl PartialEq for Stamped {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Stamped {
    fn new(summary: Summary, storage: Storage) -> Self {
        Self(Arc::new(Contents { summary, storage }))
    }

    /// Reads a stamped event that fills `bytes`. Only a [`Verifier`](crate::Verifier) checks the
    /// signature.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut rest = bytes;
        let summary = Summary::parse(&mut rest)?;
        if !rest.is_empty() {
            Seal::parse(rest).ok_or(Malformed)?;
        }
        let storage = Storage::Whole {
            signed_len: bytes.len() - rest.len(),
            bytes: bytes.into(),
        };
        Ok(Self::new(summary, storage))
    }

    pub(crate) fn all_of(block: Block) -> impl Iterator<Item = Parsed<Self>> {
        let block = Arc::new(block);
        (0..block.len()).map(move |index| {
            let summary = Summary::parse(&mut block.signed_bytes(index))?;
            let block = Arc::clone(&block);
            Ok(Self::new(summary, Storage::InBlock { block, index }))
        })
    }

    /// The whole stamped event, as [`Self::parse`] takes it.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.0.storage {
            Storage::Whole { bytes, .. } => bytes,
            Storage::InBlock { block, index } => block.sealed_bytes(*index),
        }
    }

    /// The game's event.
    pub fn event(&self) -> GameEvent<'_> {
        GameEvent::parse(&self.signed_bytes()[STAMP_LEN..])
            .expect("it was checked when it was stamped")
    }

    /// When the event was made, as its relay estimates it: the time of its arrival, less the
    /// sender's last hop.
    ///
    /// A sender that delays its answers to the relay seems farther away than it is. It can thus
    /// move its stamps earlier, by up to the relay's `max_backdate`, which is 50 ms by default.
    pub fn time(&self) -> MeshTime {
        self.0.summary.stamp.id.time
    }

    /// The client that published the event.
    pub fn sender(&self) -> PlayerId {
        self.0.summary.stamp.sender
    }

    /// Whether the sender has the server key.
    pub fn is_from_server(&self) -> bool {
        self.0.summary.stamp.from_server
    }

    /// The event's time, origin and sequence number.
    #[doc(hidden)]
    pub fn id(&self) -> EventId {
        self.0.summary.stamp.id
    }

    /// The event's kind, without parsing it again.
    #[doc(hidden)]
    pub fn kind(&self) -> Kind {
        self.0.summary.kind
    }

    /// The event's region, without parsing it again.
    #[doc(hidden)]
    pub fn region(&self) -> Region {
        self.0.summary.entity_key.region
    }

    /// The event's region and entity, without parsing it again.
    #[doc(hidden)]
    pub fn entity_key(&self) -> EntityKey {
        self.0.summary.entity_key
    }

    /// It is the same for all clones, and for no other event while they last.
    #[inline]
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    pub(crate) fn signed_bytes(&self) -> &[u8] {
        match &self.0.storage {
            Storage::Whole { signed_len, bytes } => &bytes[..*signed_len],
            Storage::InBlock { block, index } => block.signed_bytes(*index),
        }
    }

    pub(crate) fn seal(&self) -> Option<Seal<'_>> {
        Seal::parse(&self.as_bytes()[self.signed_bytes().len()..])
    }
}

/// A stamped event that waits for its signature.
pub struct UnsignedEvent {
    summary: Summary,
    bytes: Vec<u8>,
}

impl UnsignedEvent {
    /// Encodes `event` behind its stamp.
    pub fn new(stamp: Stamp, event: &GameEvent) -> Self {
        let mut bytes = Vec::with_capacity(event.payload.len() + HEADERS_CAPACITY);
        // The length of the event is filled in below.
        bytes.put_u16(0);
        bytes.put_flags([stamp.from_server]);
        bytes.put_time(stamp.id.time);
        bytes.put_u64(stamp.id.origin.0);
        bytes.put_u64(stamp.id.sequence);
        bytes.put_u64(stamp.sender.0);
        event.emit(&mut bytes);
        let length = (bytes.len() - STAMP_LEN) as u16;
        bytes[..2].copy_from_slice(&length.to_be_bytes());
        let summary = Summary::new(stamp, event);
        Self { summary, bytes }
    }

    /// The bytes that a signature covers.
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Appends the seal, which is empty if the relay does not sign.
    pub(crate) fn finish(self, seal: &[u8]) -> Stamped {
        let storage = Storage::Whole {
            signed_len: self.bytes.len(),
            bytes: [&self.bytes, seal].concat().into(),
        };
        Stamped::new(self.summary, storage)
    }

    /// Where it stands in the queues of its region's subscribers.
    pub(crate) fn place(&self) -> (Region, EventId) {
        (self.summary.entity_key.region, self.summary.stamp.id)
    }
}
