//! The messages that the proxies exchange through the tunnel.

mod fields;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use arrayvec::ArrayVec;
use fairlag_core::internal::BEAT;

use self::fields::{Reader, Writer};
use crate::details::GameFault;
use crate::rounds::Round;

/// Updates that an action is timed against. Two players still have one in common after each has
/// lost one or two.
pub(crate) const WINDOW: usize = 4;

/// Updates that a watermark is timed against. The second serves a player who lost the first.
pub(crate) const WATERMARK_WINDOW: usize = 2;

/// The shortest time between watermarks. On average it adds half of itself to each action's delay.
pub(crate) const FASTEST_PACE: Duration = BEAT;

/// The longest time between watermarks. This often, a player proxy sends one for every player, in
/// play or not, which tells the server proxy that the player is still there.
pub(crate) const SLOWEST_PACE: Duration = Duration::from_millis(250);

/// The most slots that one watermark speaks for. It then still fits a frame.
pub(crate) const MAX_GROUP: usize = 1024;

/// The longest head is that of a Join with a seat, at 45 bytes.
const MAX_HEAD: usize = 48;

/// How reactions are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// As every server proxy reads them.
    #[default]
    Plain,
    /// In fewer bytes, if they fit.
    Packed,
}

/// The first byte of each message.
mod kind {
    pub(super) const JOIN: u8 = 1;
    pub(super) const ACTION: u8 = 2;
    pub(super) const WATERMARK: u8 = 3;
    pub(super) const LEAVE: u8 = 4;
    pub(super) const UPDATE: u8 = 5;
    pub(super) const SEAT: u8 = 6;
    pub(super) const GONE: u8 = 7;
    pub(super) const PACE: u8 = 8;
    pub(super) const UNTIMED_UPDATE: u8 = 9;
    pub(super) const REPEAT: u8 = 10;
    pub(super) const GROUP_WATERMARK: u8 = 11;
    /// Added to the kind of a message whose reactions are packed.
    pub(super) const PACKED: u8 = 0x80;
}

/// The bits of a Pace's last byte.
mod flag {
    pub(super) const HOLDS_NOTHING: u8 = 1;
    pub(super) const GAME_NOT_LISTENING: u8 = 2;
    pub(super) const GAME_NOT_ANSWERING: u8 = 4;
    pub(super) const READS_GROUPS: u8 = 8;
    pub(super) const IS_ONLY_LINK: u8 = 16;
}

/// Names a player within one player proxy's link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PlayerId(pub(crate) u32);

impl PlayerId {
    /// The low half, which no two of a link's players share at once.
    pub(crate) fn slot(self) -> u16 {
        self.0 as u16
    }
}

/// Numbers a player's actions. It wraps, so only nearby values compare.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Seq(pub(crate) u32);

impl Seq {
    pub(crate) fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// How far this is past `other`; negative if it comes first.
    pub(crate) fn since(self, other: Self) -> i32 {
        self.0.wrapping_sub(other.0).cast_signed()
    }
}

/// The low bits of a [`Seq`], or a sign that there is none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SeqHint(pub(crate) u8);

impl SeqHint {
    pub(crate) const ABSENT: Self = Self(0);
    const PRESENT: u8 = 0x80;
    /// A number that seems further ahead than this is more likely from a frame that was overtaken.
    const MAX_AHEAD: u8 = 31;

    pub(crate) fn of(seq: Seq) -> Self {
        Self(seq.0 as u8 | Self::PRESENT)
    }

    /// The whole number, if it is `expected` or a little after it.
    pub(crate) fn resolve(self, expected: Seq) -> Option<Seq> {
        let ahead = self.0.wrapping_sub(expected.0 as u8) & !Self::PRESENT;
        (self.0 & Self::PRESENT != 0 && ahead <= Self::MAX_AHEAD)
            .then(|| Seq(expected.0.wrapping_add(ahead.into())))
    }
}

/// The time since each of the last updates that a player was given, newest first. Empty if there
/// has been no update of late.
pub(crate) type Reactions = ArrayVec<(Round, Duration), WINDOW>;

/// A message without its payload.
pub(crate) type Head = ArrayVec<u8, MAX_HEAD>;

/// From a player proxy to the server proxy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Up<'a> {
    /// Introduces a player, whose next action is `seq`. Repeated until a `Seat` answers.
    Join {
        seq: Seq,
        address: SocketAddr,
        /// The address that the game has known this player by, if any.
        seat: Option<SocketAddr>,
    },
    /// A datagram of the player's.
    Action {
        seq: Seq,
        reactions: Reactions,
        payload: &'a [u8],
    },
    /// A second copy of an action, in case the first was lost.
    Repeat {
        seq: Seq,
        reactions: Reactions,
        payload: &'a [u8],
    },
    /// Action `seq`, and all after it, will have reactions no shorter than these.
    Watermark { seq: Seq, reactions: Reactions },
    /// The same for several players, with a [`SeqHint`] for each slot from this player's on.
    GroupWatermark {
        reactions: Reactions,
        hints: &'a [u8],
    },
    /// The player is gone, and their seat may be given up.
    Leave,
}

/// From the server proxy to a player proxy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Down<'a> {
    /// A datagram of the game's. Reactions to one with no round are not timed.
    Update {
        round: Option<Round>,
        payload: &'a [u8],
    },
    /// The player is in, and the game knows the player by this address.
    Seat(SocketAddr),
    /// The player is unknown or was refused.
    Gone,
    /// It concerns the link, and its player is ignored.
    Pace(LinkTerms),
}

/// What a server proxy asks of a player proxy, and tells it. The first release sends only the pace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LinkTerms {
    /// How often to send watermarks.
    pub(crate) pace: Duration,
    /// The bytes a second that may be sent as repeats.
    pub(crate) repeat_budget: u32,
    /// Actions go to the game at once, so they must not wait for the watermarks.
    pub(crate) holds_nothing: bool,
    pub(crate) game_fault: Option<GameFault>,
    /// One watermark may speak for several players, and reactions may be packed.
    pub(crate) reads_groups: bool,
    /// No other link's actions wait for this one's watermarks.
    pub(crate) is_only_link: bool,
}

impl LinkTerms {
    fn flags(&self) -> u8 {
        let fault = match self.game_fault {
            Some(GameFault::NotListening) => flag::GAME_NOT_LISTENING,
            Some(GameFault::NotAnswering) => flag::GAME_NOT_ANSWERING,
            None => 0,
        };
        fault
            | (flag::HOLDS_NOTHING * u8::from(self.holds_nothing))
            | (flag::READS_GROUPS * u8::from(self.reads_groups))
            | (flag::IS_ONLY_LINK * u8::from(self.is_only_link))
    }

    fn parse(reader: &mut Reader) -> Option<Self> {
        let pace = reader.duration()?;
        let repeat_budget = reader.u32().unwrap_or(0);
        let [flags] = reader.bytes().unwrap_or_default();
        let fault = |flag, fault| (flags & flag != 0).then_some(fault);
        Some(Self {
            pace,
            repeat_budget,
            holds_nothing: flags & flag::HOLDS_NOTHING != 0,
            reads_groups: flags & flag::READS_GROUPS != 0,
            is_only_link: flags & flag::IS_ONLY_LINK != 0,
            game_fault: fault(flag::GAME_NOT_LISTENING, GameFault::NotListening)
                .or(fault(flag::GAME_NOT_ANSWERING, GameFault::NotAnswering)),
        })
    }
}

impl<'a> Up<'a> {
    /// The bytes of the message: a head, and the payload that follows it.
    pub(crate) fn emit(&self, player: PlayerId) -> (Head, &'a [u8]) {
        self.emit_as(Encoding::Plain, player)
    }

    pub(crate) fn emit_as(&self, encoding: Encoding, player: PlayerId) -> (Head, &'a [u8]) {
        let head = |kind, seq: &Seq| Writer::new(kind, player).u32(seq.0);
        match self {
            Self::Join { seq, address, seat } => {
                let head = head(kind::JOIN, seq).address(*address);
                match seat {
                    Some(seat) => (head.address(*seat).0, &[]),
                    None => (head.0, &[]),
                }
            }
            Self::Action {
                seq,
                reactions,
                payload,
            } => (
                head(kind::ACTION, seq).reactions(reactions, encoding).0,
                payload,
            ),
            Self::Repeat {
                seq,
                reactions,
                payload,
            } => (
                head(kind::REPEAT, seq).reactions(reactions, encoding).0,
                payload,
            ),
            Self::Watermark { seq, reactions } => (
                head(kind::WATERMARK, seq).reactions(reactions, encoding).0,
                &[],
            ),
            Self::GroupWatermark { reactions, hints } => {
                let head = Writer::new(kind::GROUP_WATERMARK, player);
                (head.reactions(reactions, encoding).0, hints)
            }
            Self::Leave => (Writer::new(kind::LEAVE, player).0, &[]),
        }
    }

    pub(crate) fn parse(bytes: &'a [u8]) -> Option<(PlayerId, Self)> {
        let mut reader = Reader(bytes);
        let [kind] = reader.bytes()?;
        let player = PlayerId(reader.u32()?);
        let encoding = match kind & kind::PACKED {
            0 => Encoding::Plain,
            _ => Encoding::Packed,
        };
        let message = match kind & !kind::PACKED {
            kind::JOIN => Self::Join {
                seq: Seq(reader.u32()?),
                address: reader.address()?,
                seat: reader.address(),
            },
            kind::ACTION => Self::Action {
                seq: Seq(reader.u32()?),
                reactions: reader.reactions(encoding)?,
                payload: reader.0,
            },
            kind::REPEAT => Self::Repeat {
                seq: Seq(reader.u32()?),
                reactions: reader.reactions(encoding)?,
                payload: reader.0,
            },
            kind::WATERMARK => Self::Watermark {
                seq: Seq(reader.u32()?),
                reactions: reader.reactions(encoding)?,
            },
            kind::GROUP_WATERMARK => Self::GroupWatermark {
                reactions: reader.reactions(encoding)?,
                hints: Some(reader.0).filter(|hints| hints.len() <= MAX_GROUP)?,
            },
            kind::LEAVE => Self::Leave,
            _ => return None,
        };
        Some((player, message))
    }
}

impl<'a> Down<'a> {
    /// The bytes of the message: a head, and the payload that follows it.
    pub(crate) fn emit(&self, player: PlayerId) -> (Head, &'a [u8]) {
        match self {
            Self::Update {
                round: Some(round),
                payload,
            } => (Writer::new(kind::UPDATE, player).u32(round.0).0, payload),
            Self::Update {
                round: None,
                payload,
            } => (Writer::new(kind::UNTIMED_UPDATE, player).0, payload),
            Self::Seat(seat) => (Writer::new(kind::SEAT, player).address(*seat).0, &[]),
            Self::Gone => (Writer::new(kind::GONE, player).0, &[]),
            Self::Pace(terms) => {
                let head = Writer::new(kind::PACE, player).u32(micros(terms.pace));
                (head.u32(terms.repeat_budget).bytes(&[terms.flags()]).0, &[])
            }
        }
    }

    pub(crate) fn parse(bytes: &'a [u8]) -> Option<(PlayerId, Self)> {
        let mut reader = Reader(bytes);
        let [kind] = reader.bytes()?;
        let player = PlayerId(reader.u32()?);
        let message = match kind {
            kind::UPDATE => Self::Update {
                round: Some(Round(reader.u32()?)),
                payload: reader.0,
            },
            kind::SEAT => Self::Seat(reader.address()?),
            kind::GONE => Self::Gone,
            kind::PACE => Self::Pace(LinkTerms::parse(&mut reader)?),
            kind::UNTIMED_UPDATE => Self::Update {
                round: None,
                payload: reader.0,
            },
            _ => return None,
        };
        Some((player, message))
    }
}

pub(crate) fn micros(duration: Duration) -> u32 {
    u32::try_from(duration.as_micros()).unwrap_or(u32::MAX)
}

pub(crate) fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    }
}

/// An address as 16 bytes, IPv4 in its mapped form, and the port.
pub(crate) fn address_bytes(address: SocketAddr) -> [u8; 18] {
    let mut bytes = [0; 18];
    bytes[..16].copy_from_slice(&mapped(address.ip()).octets());
    bytes[16..].copy_from_slice(&address.port().to_be_bytes());
    bytes
}
