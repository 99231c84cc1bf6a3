//! Writes and reads the fields that the proxies' messages are made of.

use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use arrayvec::ArrayVec;

use super::{Encoding, Head, PlayerId, Reactions, WINDOW, address_bytes, kind, micros};
use crate::rounds::Round;

/// A packed reaction has three bytes. This many bits are its microseconds, and the others say how
/// many rounds older the next reaction's update is, or are zero in the last.
const PACKED_TIME_BITS: u32 = 21;
const MAX_PACKED_GAP: i32 = 7;

/// The packed form of each reaction, if there are any and all fit it.
fn pack(reactions: &Reactions) -> Option<ArrayVec<u32, WINDOW>> {
    let mut packed = ArrayVec::new();
    for (index, (round, reaction)) in reactions.iter().enumerate() {
        let gap = match reactions.get(index + 1) {
            Some((older, _)) => {
                Some(round.since(*older)).filter(|it| (1..=MAX_PACKED_GAP).contains(it))?
            }
            None => 0,
        };
        let time = Some(micros(*reaction)).filter(|it| it >> PACKED_TIME_BITS == 0)?;
        packed.push(gap.cast_unsigned() << PACKED_TIME_BITS | time);
    }
    (!packed.is_empty()).then_some(packed)
}

pub(super) struct Writer(pub(super) Head);

impl Writer {
    pub(super) fn new(kind: u8, player: PlayerId) -> Self {
        Self(Head::new()).bytes(&[kind]).u32(player.0)
    }

    pub(super) fn bytes(mut self, bytes: &[u8]) -> Self {
        let fits = self.0.try_extend_from_slice(bytes).is_ok();
        debug_assert!(fits, "Head holds the longest head");
        self
    }

    pub(super) fn u32(self, value: u32) -> Self {
        self.bytes(&value.to_be_bytes())
    }

    pub(super) fn address(self, address: SocketAddr) -> Self {
        self.bytes(&address_bytes(address))
    }

    pub(super) fn reactions(mut self, reactions: &Reactions, encoding: Encoding) -> Self {
        if encoding == Encoding::Packed
            && let Some(packed) = pack(reactions)
        {
            self.0[0] |= kind::PACKED;
            let head = self.u32(reactions[0].0.0);
            return (packed.iter()).fold(head, |head, it| head.bytes(&it.to_be_bytes()[1..]));
        }
        let counted = self.bytes(&[reactions.len() as u8]);
        reactions.iter().fold(counted, |head, (round, reaction)| {
            head.u32(round.0).u32(micros(*reaction))
        })
    }
}

pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl Reader<'_> {
    pub(super) fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.bytes().map(u32::from_be_bytes)
    }

    pub(super) fn duration(&mut self) -> Option<Duration> {
        self.u32()
            .map(|micros| Duration::from_micros(micros.into()))
    }

    pub(super) fn address(&mut self) -> Option<SocketAddr> {
        let ip = Ipv6Addr::from(self.bytes::<16>()?).to_canonical();
        Some(SocketAddr::new(ip, u16::from_be_bytes(self.bytes()?)))
    }

    fn packed_reactions(&mut self) -> Option<Reactions> {
        let (mut round, mut reactions) = (self.u32()?, Reactions::new());
        loop {
            let [high, middle, low] = self.bytes()?;
            let packed = u32::from_be_bytes([0, high, middle, low]);
            let time = Duration::from_micros((packed % (1 << PACKED_TIME_BITS)).into());
            reactions.try_push((Round(round), time)).ok()?;
            match packed >> PACKED_TIME_BITS {
                0 => return Some(reactions),
                gap => round = round.wrapping_sub(gap),
            }
        }
    }

    pub(super) fn reactions(&mut self, encoding: Encoding) -> Option<Reactions> {
        if encoding == Encoding::Packed {
            return self.packed_reactions();
        }
        let [count] = self.bytes()?;
        let mut reactions = Reactions::new();
        for _ in 0..count {
            let reaction = (Round(self.u32()?), self.duration()?);
            reactions.try_push(reaction).ok()?;
        }
        Some(reactions)
    }
}
