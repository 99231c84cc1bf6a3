//! The numbered messages between a client and its relay.

use bytes::{Buf, BufMut};

use super::channel::Message;
use super::run;
use crate::event::{GameEvent, Region};
use crate::stamp::Stamped;
use crate::time::MeshTime;
use crate::wire::{Malformed, Parsed, Put, Take, flags};

// The first byte of a request.
const PUBLISH: u8 = 1;
const SUBSCRIBE: u8 = 2;
const UNSUBSCRIBE: u8 = 3;
const ARRIVED: u8 = 4;

// The first byte of a reply.
const EVENT: u8 = 1;
const SUBSCRIBED: u8 = 2;
const REFUSED: u8 = 3;
const GAP: u8 = 4;
const STATE: u8 = 5;
const STATE_END: u8 = 6;
const SLOWED: u8 = 7;
pub(super) const RUN: u8 = 8;

/// Why a relay did not do what a client asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The request cannot be read.
    #[error("the request or its header cannot be read, or the payload is too long")]
    BadHeader = 1,
    /// The vector is NaN or infinite, or its time is a minute or more off.
    #[error("the vector is not finite, or its time is not the mesh's")]
    BadVector = 2,
    /// The entity is another player's, or a takeover came from a player.
    #[error("only a server may take over a region, or speak for another's entity")]
    NotYours = 3,
    /// The client has not subscribed to the event's region.
    #[error("subscribe to the region first")]
    NotSubscribed = 4,
    /// The client has too many subscriptions, or made them too fast.
    #[error("too many subscriptions")]
    TooManySubscriptions = 5,
    /// The relay is in as many regions as it can be.
    #[error("the relay's table of regions is full")]
    TooManyRegions = 6,
    /// The client's token does not allow this in the region.
    #[error("the token does not allow that in this region")]
    Forbidden = 7,
}

impl Refusal {
    fn from_code(code: u8) -> Parsed<Self> {
        let all = [
            Self::BadHeader,
            Self::BadVector,
            Self::NotYours,
            Self::NotSubscribed,
            Self::TooManySubscriptions,
            Self::TooManyRegions,
            Self::Forbidden,
        ];
        all.into_iter()
            .find(|why| *why as u8 == code)
            .ok_or(Malformed)
    }
}

/// What a subscriber wants besides new events.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wants {
    /// Each entity's latest superseding event.
    pub state: bool,
    /// The client understands [`Reply::Gap`], and would rather have one than lose its session.
    pub gaps: bool,
    /// The region's latest takeover.
    pub takeover: bool,
    /// The client reads records that hold several events, of any region.
    pub runs: bool,
}

/// Reads a last byte of flags, which the first release leaves out.
fn optional_flags<const N: usize>(bytes: &[u8]) -> [bool; N] {
    flags(bytes.first().copied().unwrap_or(0))
}

/// A message from a client to its relay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Request<'a> {
    /// Asks the relay to stamp an event and send it to the subscribers of its region.
    Publish(GameEvent<'a>),
    /// Asks for a region's events.
    Subscribe(Region, Wants),
    /// Ends a subscription.
    Unsubscribe(Region),
    /// Reports the time at which the relay's message of this number arrived.
    Arrived(u64, MeshTime),
}

impl<'a> Request<'a> {
    /// Reads a request that fills `bytes`.
    pub fn parse(mut bytes: &'a [u8]) -> Parsed<Self> {
        Ok(match bytes.try_get_u8()? {
            PUBLISH => Self::Publish(GameEvent::parse(bytes)?),
            SUBSCRIBE => {
                let region = Region(bytes.try_get_u32()?);
                let [state, gaps, takeover, runs] = optional_flags(bytes);
                Self::Subscribe(
                    region,
                    Wants {
                        state,
                        gaps,
                        takeover,
                        runs,
                    },
                )
            }
            UNSUBSCRIBE => Self::Unsubscribe(Region(bytes.try_get_u32()?)),
            ARRIVED => Self::Arrived(bytes.try_get_u64()?, bytes.time()?),
            _ => return Err(Malformed),
        })
    }

    /// The request as it is sent.
    pub fn to_bytes(self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Publish(event) => {
                out.put_u8(PUBLISH);
                event.emit(&mut out);
            }
            Self::Subscribe(region, wants) => {
                out.put_u8(SUBSCRIBE);
                out.put_u32(region.0);
                out.put_flags([wants.state, wants.gaps, wants.takeover, wants.runs]);
            }
            Self::Unsubscribe(region) => {
                out.put_u8(UNSUBSCRIBE);
                out.put_u32(region.0);
            }
            Self::Arrived(number, time) => {
                out.put_u8(ARRIVED);
                out.put_u64(number);
                out.put_time(time);
            }
        }
        out
    }
}

impl Message for Vec<u8> {
    fn emit(&self, out: &mut Vec<u8>) {
        out.put_slice(self);
    }
}

/// A message from a relay to one of its clients.
#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    /// An event of a region to which the client subscribes.
    Event {
        /// The event itself.
        event: Stamped,
        /// The event is correlated, and comes after one that it should have preceded.
        late: bool,
        /// The relay wants a [`Request::Arrived`] for this message.
        report: bool,
    },
    /// A subscription has begun.
    Subscribed {
        /// Its region.
        region: Region,
        /// It covers events from this time on.
        time: MeshTime,
        /// A [`Self::StateEnd`] will follow.
        state_follows: bool,
    },
    /// The number of a request, and why it was refused.
    Refused(u64, Refusal),
    /// Events of the region from before this time may be lost to the client.
    Gap(Region, MeshTime),
    /// An entity's latest superseding event, or the region's latest takeover.
    State(Stamped),
    /// All the state that the relay has for a new subscriber has been sent.
    StateEnd {
        /// The region of that state.
        region: Region,
        /// Whether the relay knows of nothing that is missing from it.
        complete: bool,
    },
    /// The client's events in the region are held to this many a second.
    Slowed(Region, u32),
}

impl Reply {
    /// Appends the replies in a record, which have consecutive numbers. After an error, it has
    /// appended those that could be read.
    pub fn parse_record(bytes: &[u8], replies: &mut Vec<Self>) -> Parsed<()> {
        match bytes {
            [RUN, rest @ ..] => run::parse(rest, replies),
            _ => Self::parse(bytes).map(|reply| replies.push(reply)),
        }
    }

    /// Whether both are clones of one event, with the same flags.
    #[inline]
    pub(super) fn is_copy_of(&self, other: &Self) -> bool {
        let parts = |reply| match reply {
            &Self::Event {
                ref event,
                late,
                report,
            } => Some((event.address(), late, report)),
            _ => None,
        };
        parts(self).is_some_and(|ours| Some(ours) == parts(other))
    }

    /// Reads a reply that fills `bytes`.
    pub fn parse(mut bytes: &[u8]) -> Parsed<Self> {
        Ok(match bytes.try_get_u8()? {
            EVENT => {
                let [late, report] = flags(bytes.try_get_u8()?);
                let event = Stamped::parse(bytes)?;
                Self::Event {
                    event,
                    late,
                    report,
                }
            }
            SUBSCRIBED => Self::Subscribed {
                region: Region(bytes.try_get_u32()?),
                time: bytes.time()?,
                state_follows: optional_flags(bytes) == [true],
            },
            GAP => Self::Gap(Region(bytes.try_get_u32()?), bytes.time()?),
            STATE => Self::State(Stamped::parse(bytes)?),
            STATE_END => Self::StateEnd {
                region: Region(bytes.try_get_u32()?),
                complete: flags(bytes.try_get_u8()?) == [true],
            },
            SLOWED => Self::Slowed(Region(bytes.try_get_u32()?), bytes.try_get_u32()?),
            REFUSED => Self::Refused(
                bytes.try_get_u64()?,
                Refusal::from_code(bytes.try_get_u8()?)?,
            ),
            _ => return Err(Malformed),
        })
    }
}

impl Message for Reply {
    fn emit(&self, out: &mut Vec<u8>) {
        match self {
            Self::Event {
                event,
                late,
                report,
            } => {
                out.put_u8(EVENT);
                out.put_flags([*late, *report]);
                out.put_slice(event.as_bytes());
            }
            Self::Subscribed {
                region,
                time,
                state_follows,
            } => {
                out.put_u8(SUBSCRIBED);
                out.put_u32(region.0);
                out.put_time(*time);
                out.put_flags([*state_follows]);
            }
            Self::Gap(region, until) => {
                out.put_u8(GAP);
                out.put_u32(region.0);
                out.put_time(*until);
            }
            Self::State(event) => {
                out.put_u8(STATE);
                out.put_slice(event.as_bytes());
            }
            Self::StateEnd { region, complete } => {
                out.put_u8(STATE_END);
                out.put_u32(region.0);
                out.put_flags([*complete]);
            }
            Self::Slowed(region, rate) => {
                out.put_u8(SLOWED);
                out.put_u32(region.0);
                out.put_u32(*rate);
            }
            Self::Refused(number, why) => {
                out.put_u8(REFUSED);
                out.put_u64(*number);
                out.put_u8(*why as u8);
            }
        }
    }
}
