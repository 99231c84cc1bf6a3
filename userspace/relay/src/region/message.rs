//! The messages that the relays of a region send one another.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut};
use fairlag_client::internal::{EntityKey, Parsed, Put, Take, flags};
use fairlag_client::{Entity, Malformed, MeshTime, PlayerId, Region, Stamped};

use crate::dead_reckoning::{Feedback, VectorHold, VectorHolds};
use crate::mesh::Term;

// The first byte of a message.
const GREETING: u8 = 1;
const EVENT: u8 = 2;
const MARK: u8 = 3;
const SKIP: u8 = 4;
const NACK: u8 = 5;
const GONE: u8 = 6;
const LAGGING: u8 = 7;
const FEEDBACK: u8 = 8;
// These go only to a member whose greeting has a history.
const LIMIT: u8 = 9;
const SERVED: u8 = 10;
const STATE_REQUEST: u8 = 11;
const STATE_PAGE: u8 = 12;

/// A region, and one relay's term in it. Every message begins with its sender's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct RegionTerm {
    pub(super) region: Region,
    pub(super) term: Term,
}

/// An event that a receiver lacks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Missing {
    pub(super) sequence: u64,
    /// Whether the receiver needs the event even if it is obsolete.
    pub(super) needed: bool,
}

/// An origin's promise: each of its events from before `time` has a sequence number below `next`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Mark {
    pub(super) next: u64,
    pub(super) time: MeshTime,
}

/// An event on its way through the mesh.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StreamEvent {
    pub(crate) event: Stamped,
    /// Saves a [`Mark`] after the event: no later event of the stream is stamped before this time.
    pub(crate) watermark: MeshTime,
    pub(crate) holds: Option<VectorHolds>,
}

/// Takes the place of an obsolete event in a stream to a relay that lags.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Skip {
    pub(super) sequence: u64,
    pub(super) time: MeshTime,
    /// The time of the event that supersedes it.
    pub(super) superseded_at: MeshTime,
    pub(super) watermark: MeshTime,
}

/// Opens the streams between two relays.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Greeting {
    /// The receiver's term, if this answers its greeting. `None` asks for an answer.
    pub(super) answers: Option<Term>,
    /// The sender has finished joining, and may be publishing already.
    pub(super) live: bool,
    /// The sender has lately seen a correlated event, so it wants frequent marks.
    pub(super) hot: bool,
    /// The sequence number of the first of the sender's events that is meant for the receiver.
    pub(super) start: u64,
    /// The receiver must stamp nothing before this time.
    pub(super) floor: MeshTime,
    /// From when the sender has every state. The first release leaves this out.
    pub(super) history: Option<MeshTime>,
}

/// The times of the first and the last of some actions, all of which have gone to a server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Served {
    pub(super) from: MeshTime,
    pub(super) to: MeshTime,
}

/// Some of a region's states, in the order of their entities.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct StatePage {
    /// The cursor of the request that this answers.
    pub(super) cursor: Option<Entity>,
    pub(super) is_last: bool,
    /// The sender has had to leave entities out.
    pub(super) overflowed: bool,
    /// The first page begins with the latest takeover, if there is one.
    pub(super) events: Vec<Stamped>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Message {
    Greeting(Greeting),
    Event(StreamEvent),
    Mark(Mark),
    Skip(Skip),
    /// Asks for events of the receiver's stream of that term. An empty list asks for frequent
    /// marks.
    Nack(Term, Vec<Missing>),
    /// The events below this number cannot be sent again.
    Gone(u64),
    /// Every subscriber at the sender is behind. It asks for events in batches this far apart,
    /// without the obsolete ones.
    Lagging(Duration),
    Feedback(Feedback),
    /// A subscriber at the sender is behind, so players are to publish at most this many events a
    /// second.
    Limit(u32),
    Served(Served),
    /// Asks for about this many bytes of the states that follow an entity, or of the first ones.
    StateRequest(Option<Entity>, u16),
    StatePage(StatePage),
}

impl Message {
    /// Replaces `out` with the message.
    pub(super) fn emit(&self, sender: RegionTerm, out: &mut Vec<u8>) {
        let mut start = |kind| {
            out.clear();
            out.put_u8(kind);
            out.put_u32(sender.region.0);
            out.put_u32(sender.term.0);
        };
        match self {
            Self::Greeting(greeting) => {
                start(GREETING);
                out.put_u32(greeting.answers.unwrap_or_default().0);
                out.put_flags([greeting.live, greeting.hot]);
                out.put_u64(greeting.start);
                out.put_time(greeting.floor);
                if let Some(history) = greeting.history {
                    out.put_time(history);
                }
            }
            Self::Event(event) => {
                start(EVENT);
                out.put_time(event.watermark);
                let holds = event.holds.as_deref();
                out.put_u8(holds.map_or(0, |holds| holds.len() as u8 + 1));
                for hold in holds.unwrap_or_default() {
                    out.put_u64(hold.player.0);
                    out.put_duration(hold.duration);
                }
                out.put_slice(event.event.as_bytes());
            }
            Self::Mark(mark) => {
                start(MARK);
                out.put_u64(mark.next);
                out.put_time(mark.time);
            }
            Self::Skip(skip) => {
                start(SKIP);
                out.put_u64(skip.sequence);
                for time in [skip.time, skip.superseded_at, skip.watermark] {
                    out.put_time(time);
                }
            }
            Self::Nack(term, missing) => {
                start(NACK);
                out.put_u32(term.0);
                for Missing { sequence, needed } in missing {
                    out.put_u64(*sequence);
                    out.put_flags([*needed]);
                }
            }
            Self::Gone(first) => {
                start(GONE);
                out.put_u64(*first);
            }
            Self::Lagging(interval) => {
                start(LAGGING);
                out.put_duration(*interval);
            }
            Self::Feedback(feedback) => {
                start(FEEDBACK);
                feedback.key.entity.emit(out);
                out.put_time(feedback.time);
                out.put_u64(feedback.player.0);
                out.put_time(feedback.arrived);
                out.put_duration(feedback.delay);
            }
            Self::Limit(rate) => {
                start(LIMIT);
                out.put_u32(*rate);
            }
            Self::Served(served) => {
                start(SERVED);
                out.put_time(served.from);
                out.put_time(served.to);
            }
            Self::StateRequest(cursor, size) => {
                start(STATE_REQUEST);
                emit_cursor(*cursor, out);
                out.put_u16(*size);
            }
            Self::StatePage(page) => {
                start(STATE_PAGE);
                emit_cursor(page.cursor, out);
                out.put_flags([page.is_last, page.overflowed]);
                for event in &page.events {
                    out.put_u16(event.as_bytes().len() as u16);
                    out.put_slice(event.as_bytes());
                }
            }
        }
    }

    /// Reads a message, and the region and term of its sender.
    pub(super) fn parse(mut bytes: &[u8]) -> Parsed<(RegionTerm, Self)> {
        let kind = bytes.try_get_u8()?;
        let region = Region(bytes.try_get_u32()?);
        let term = Term(bytes.try_get_u32()?);
        let message = match kind {
            GREETING => {
                let answers = Some(Term(bytes.try_get_u32()?)).filter(|term| term.0 != 0);
                let [live, hot] = flags(bytes.try_get_u8()?);
                Self::Greeting(Greeting {
                    answers,
                    live,
                    hot,
                    start: bytes.try_get_u64()?,
                    floor: bytes.time()?,
                    history: bytes.time().ok(),
                })
            }
            EVENT => Self::Event(StreamEvent {
                watermark: bytes.time()?,
                holds: parse_holds(&mut bytes)?,
                event: parse_event(bytes, region)?,
            }),
            MARK => Self::Mark(Mark {
                next: bytes.try_get_u64()?,
                time: bytes.time()?,
            }),
            SKIP => Self::Skip(Skip {
                sequence: bytes.try_get_u64()?,
                time: bytes.time()?,
                superseded_at: bytes.time()?,
                watermark: bytes.time()?,
            }),
            NACK => Self::Nack(Term(bytes.try_get_u32()?), bytes.all(parse_missing)?),
            GONE => Self::Gone(bytes.try_get_u64()?),
            LAGGING => Self::Lagging(bytes.duration()?),
            FEEDBACK => Self::Feedback(Feedback {
                key: EntityKey {
                    region,
                    entity: Entity::parse(&mut bytes)?,
                },
                time: bytes.time()?,
                player: PlayerId(bytes.try_get_u64()?),
                arrived: bytes.time()?,
                delay: bytes.duration()?,
            }),
            LIMIT => Self::Limit(bytes.try_get_u32()?),
            SERVED => Self::Served(Served {
                from: bytes.time()?,
                to: bytes.time()?,
            }),
            STATE_REQUEST => Self::StateRequest(parse_cursor(&mut bytes)?, bytes.try_get_u16()?),
            STATE_PAGE => {
                let cursor = parse_cursor(&mut bytes)?;
                let [is_last, overflowed] = flags(bytes.try_get_u8()?);
                let events = bytes.all(|it| {
                    let length = it.try_get_u16()?;
                    parse_event(it.slice(length.into())?, region)
                })?;
                Self::StatePage(StatePage {
                    cursor,
                    is_last,
                    overflowed,
                    events,
                })
            }
            _ => return Err(Malformed),
        };
        Ok((RegionTerm { region, term }, message))
    }
}

fn parse_event(bytes: &[u8], region: Region) -> Parsed<Stamped> {
    let event = Stamped::parse(bytes)?;
    (event.region() == region).then_some(event).ok_or(Malformed)
}

fn emit_cursor(cursor: Option<Entity>, out: &mut Vec<u8>) {
    out.put_flags([cursor.is_some()]);
    if let Some(entity) = cursor {
        entity.emit(out);
    }
}

fn parse_cursor(bytes: &mut &[u8]) -> Parsed<Option<Entity>> {
    let [has_entity] = flags(bytes.try_get_u8()?);
    has_entity.then(|| Entity::parse(bytes)).transpose()
}

/// The first byte is one more than the number of holds, or zero if the vector is not tracked.
fn parse_holds(bytes: &mut &[u8]) -> Parsed<Option<VectorHolds>> {
    let Some(count) = bytes.try_get_u8()?.checked_sub(1) else {
        return Ok(None);
    };
    let hold = |_| {
        Ok(VectorHold {
            player: PlayerId(bytes.try_get_u64()?),
            duration: bytes.duration()?,
        })
    };
    (0..count).map(hold).collect::<Parsed<Arc<_>>>().map(Some)
}

fn parse_missing(bytes: &mut &[u8]) -> Parsed<Missing> {
    let sequence = bytes.try_get_u64()?;
    let [needed] = flags(bytes.try_get_u8()?);
    Ok(Missing { sequence, needed })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(fairlag_property::seeded(512))]

        #[test]
        fn whatever_is_read_is_read_the_same_after_writing(
            kind in 0..14_u8,
            rest in prop::collection::vec(prop_oneof![4 => Just(0_u8), 1 => any::<u8>()], 0..120),
        ) {
            if let Ok((sender, message)) = Message::parse(&[&[kind], &rest[..]].concat()) {
                let mut bytes = Vec::new();
                message.emit(sender, &mut bytes);
                prop_assert_eq!(Message::parse(&bytes), Ok((sender, message)));
            }
        }
    }
}
