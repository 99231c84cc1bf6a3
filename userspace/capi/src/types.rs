//! Events and notices, as C sees them. They hold no pointer, so that any language can copy them.

use fairlag_client::{
    Entity, GameEvent, Instant, Kind, MAX_PAYLOAD, MeshTime, Notice, PlayerId, Region, Stamped,
    TokenRefusal, Vector,
};

use crate::boundary::Failure;

/// The most bytes of payload in an event.
pub const FAIRLAG_MAX_PAYLOAD: usize = 800;
const _: () = assert!(FAIRLAG_MAX_PAYLOAD == MAX_PAYLOAD);

/// An event that stands alone.
pub const FAIRLAG_PLAIN: u32 = 0;
/// An event that holds its entity's whole state.
pub const FAIRLAG_SUPERSEDING: u32 = 1;
/// An event that all subscribers get in one order.
pub const FAIRLAG_CORRELATED: u32 = 2;
/// A correlated event for the region's server alone.
pub const FAIRLAG_ACTION: u32 = 3;
/// A server's claim to the region.
pub const FAIRLAG_TAKEOVER: u32 = 4;

/// An event of the game. Start from one that is all zeros.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct FairlagEvent {
    /// One of `FAIRLAG_PLAIN` to `FAIRLAG_TAKEOVER`.
    pub kind: u32,
    /// Where it happens.
    pub region: u32,
    /// The id of the entity's owner. When publishing, zero stands for this client.
    pub owner: u64,
    /// Tells the owner's entities apart.
    pub entity: u32,
    /// 1 if the next three fields hold a dead-reckoning vector, or else 0.
    pub has_vector: u32,
    /// The mesh's time, in microseconds, at which the entity was at `position`.
    pub vector_time: u64,
    /// Where it was.
    pub position: [f32; 3],
    /// How far it moves in a second.
    pub velocity: [f32; 3],
    /// How many bytes of `payload` are used.
    pub length: u32,
    /// The game's own bytes.
    pub payload: [u8; FAIRLAG_MAX_PAYLOAD],
}

impl FairlagEvent {
    const EMPTY: Self = Self {
        kind: FAIRLAG_PLAIN,
        region: 0,
        owner: 0,
        entity: 0,
        has_vector: 0,
        vector_time: 0,
        position: [0.0; 3],
        velocity: [0.0; 3],
        length: 0,
        payload: [0; FAIRLAG_MAX_PAYLOAD],
    };

    fn new(event: &GameEvent) -> Self {
        let mut new = Self {
            kind: event.kind as u32,
            region: event.region.0,
            owner: event.entity.owner.0,
            entity: event.entity.number,
            length: event.payload.len() as u32,
            ..Self::EMPTY
        };
        new.payload[..event.payload.len()].copy_from_slice(event.payload);
        if let Some(vector) = event.vector {
            new.has_vector = 1;
            new.vector_time = vector.time.as_micros();
            new.position = vector.position;
            new.velocity = vector.velocity;
        }
        new
    }

    /// The event as the client `own` would publish it.
    pub(crate) fn check(&self, own: PlayerId) -> Result<GameEvent<'_>, Failure> {
        let kind = match self.kind {
            FAIRLAG_PLAIN => Kind::Plain,
            FAIRLAG_SUPERSEDING => Kind::Superseding,
            FAIRLAG_CORRELATED => Kind::Correlated,
            FAIRLAG_ACTION => Kind::Action,
            FAIRLAG_TAKEOVER => Kind::Takeover,
            other => {
                return Err(Failure::argument(
                    "kind",
                    format!("there is no kind {other}"),
                ));
            }
        };
        let too_long = || Failure::argument("length", format!("it is over {MAX_PAYLOAD}"));
        Ok(GameEvent {
            kind,
            region: Region(self.region),
            entity: Entity {
                owner: if self.owner == 0 {
                    own
                } else {
                    PlayerId(self.owner)
                },
                number: self.entity,
            },
            vector: (self.has_vector != 0).then_some(Vector {
                time: MeshTime::from_micros(self.vector_time),
                position: self.position,
                velocity: self.velocity,
            }),
            payload: self
                .payload
                .get(..self.length as usize)
                .ok_or_else(too_long)?,
        })
    }
}

/// What a notice is about. Later versions may add kinds, so skip those that you do not know.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FairlagNoticeKind {
    /// A new session has begun. `number` requests of the last one may have been lost.
    Connected = 1,
    /// The relay has no room. The client goes on trying.
    Full = 2,
    /// The relay wants a token, or another server key.
    WrongKey = 3,
    /// The relay refuses the token. `reason` is 1 for an unknown key, 2 if it has expired, and 3 if
    /// it is revoked.
    TokenRefused = 4,
    /// The subscription to `event.region` has begun, at `time`.
    Subscribed = 5,
    /// The request of that `number` was refused, for the `reason` that the wire format lists.
    Refused = 6,
    /// `event` has come from `sender`, stamped with `time`.
    Event = 7,
    /// Events of `event.region` from before `time` may have been lost.
    Gap = 8,
    /// `event` is an entity's latest state, from `sender` at `time`.
    State = 9,
    /// All states of `event.region` have come. `number` is 1 if none is missing, or else 0.
    StateEnd = 10,
    /// This client is held to `number` events a second in `event.region`.
    Slowed = 11,
}

/// Something that the game should know. Its `kind` says which fields are set; the rest are zero.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct FairlagNotice {
    /// What it is about.
    pub kind: FairlagNoticeKind,
    /// Why something was refused.
    pub reason: u32,
    /// A count, a rate or a request's number.
    pub number: u64,
    /// A reading of the mesh's clock, in microseconds.
    pub time: u64,
    /// Under local lag, the microseconds from now until every player is to show the event.
    pub due_in: u64,
    /// The id of the event's sender.
    pub sender: u64,
    /// 1 if that is a game server.
    pub from_server: u32,
    /// 1 if the event is correlated, and follows one that it should have preceded.
    pub late: u32,
    /// The event, or just the region that the notice is about.
    pub event: FairlagEvent,
}

impl FairlagNotice {
    fn of(kind: FairlagNoticeKind) -> Self {
        Self {
            kind,
            reason: 0,
            number: 0,
            time: 0,
            due_in: 0,
            sender: 0,
            from_server: 0,
            late: 0,
            event: FairlagEvent::EMPTY,
        }
    }

    fn of_region(kind: FairlagNoticeKind, region: Region, time: MeshTime, number: u64) -> Self {
        let mut notice = Self::of(kind);
        notice.event.region = region.0;
        notice.time = time.as_micros();
        notice.number = number;
        notice
    }

    fn of_event(kind: FairlagNoticeKind, stamped: &Stamped) -> Self {
        Self {
            time: stamped.time().as_micros(),
            sender: stamped.sender().0,
            from_server: stamped.is_from_server().into(),
            event: FairlagEvent::new(&stamped.event()),
            ..Self::of(kind)
        }
    }

    /// Translates a notice, unless it is of a kind that C does not have.
    pub(crate) fn new(notice: Notice, now: Instant) -> Option<Self> {
        use FairlagNoticeKind::*;
        Some(match notice {
            Notice::Connected { in_doubt } => Self {
                number: in_doubt as u64,
                ..Self::of(Connected)
            },
            Notice::Full => Self::of(Full),
            Notice::WrongKey => Self::of(WrongKey),
            Notice::TokenRefused(why) => Self {
                reason: match why {
                    TokenRefusal::Expired => 2,
                    TokenRefusal::Revoked => 3,
                    _ => 1,
                },
                ..Self::of(TokenRefused)
            },
            Notice::Subscribed(region, time) => Self::of_region(Subscribed, region, time, 0),
            Notice::Refused(number, why) => Self {
                number,
                reason: why as u32,
                ..Self::of(Refused)
            },
            Notice::Event { event, due, late } => Self {
                due_in: (due - now).as_micros() as u64,
                late: late.into(),
                ..Self::of_event(Event, &event)
            },
            Notice::Gap { region, until } => Self::of_region(Gap, region, until, 0),
            Notice::State(event) => Self::of_event(State, &event),
            Notice::StateEnd { region, complete } => {
                Self::of_region(StateEnd, region, MeshTime::ZERO, complete.into())
            }
            Notice::Slowed { region, rate } => {
                Self::of_region(Slowed, region, MeshTime::ZERO, rate.into())
            }
            _ => return None,
        })
    }
}
