//! A *run*: events with consecutive message numbers in one record, without what they have in common.
//!
//! Each event leaves out the fields of its header that follow from the event before. Events that
//! make up a whole subtree of a signed batch form a *block*. It has the signature once, and only the
//! hashes above the subtree, since the receiver can work out the others.

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::message::{RUN, Reply};
use crate::block::Block;
use crate::merkle::{Hash, MAX_DEPTH};
use crate::seal::SIGNATURE_PART;
use crate::stamp::{STAMP_LEN, Stamped};
use crate::wire::{Malformed, Parsed, Take};

/// The stamp, and the part of an event that is always there.
const HEADER_LEN: usize = STAMP_LEN + 18;

/// The parts of a header that are left out if they are as expected: the length and the flags, the
/// high and the low bytes of the time, the origin, the sequence number, the sender, the kind and the
/// region, the entity's owner, and its number.
const FIELDS: [Range<usize>; 9] = [
    0..3,
    3..9,
    9..11,
    11..19,
    SEQUENCE,
    27..35,
    35..41,
    41..49,
    49..HEADER_LEN,
];
const SEQUENCE: Range<usize> = 19..27;

/// An event's mask has a bit for each field that is present, and these two.
const LATE: u16 = 1 << FIELDS.len();
const REPORT: u16 = LATE << 1;

/// A block's first byte has its depth, the number of hashes above it, and which signature it has.
const COUNT_MASK: u8 = 7;
const HASHES_SHIFT: u32 = 3;
const SIGNATURE_SHIFT: u32 = 6;
const UNSIGNED: u8 = 0;
const NEW_SIGNATURE: u8 = 1;
const SAME_SIGNATURE: u8 = 2;

/// The header that the next event is expected to have.
#[derive(Clone, Copy)]
struct Expected([u8; HEADER_LEN]);

impl Expected {
    const FIRST: Self = Self([0; HEADER_LEN]);

    fn after(header: &[u8; HEADER_LEN]) -> Self {
        let mut next = *header;
        let sequence = (&header[SEQUENCE]).get_u64().wrapping_add(1);
        next[SEQUENCE].copy_from_slice(&sequence.to_be_bytes());
        Self(next)
    }
}

/// An event to be sent.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    signed: &'a [u8],
    seal: &'a [u8],
    flags: u16,
}

impl<'a> Member<'a> {
    /// Only events can be in a run.
    pub(super) fn of(reply: &'a Reply) -> Option<Self> {
        let Reply::Event {
            event,
            late,
            report,
        } = reply
        else {
            return None;
        };
        let (signed, seal) = event.as_bytes().split_at(event.signed_bytes().len());
        let flags = LATE * u16::from(*late) + REPORT * u16::from(*report);
        Some(Self {
            signed,
            seal,
            flags,
        })
    }

    /// The key and the signature, if there are any.
    fn signature(&self) -> &'a [u8] {
        self.seal.get(..SIGNATURE_PART).unwrap_or_default()
    }

    /// The hashes of its path from `depth` on, if that is so long.
    fn hashes_above(&self, depth: usize) -> Option<&'a [u8]> {
        match self.seal {
            [] => Some(&[]),
            seal => seal.get(SIGNATURE_PART + depth * size_of::<Hash>()..),
        }
    }

    /// Whether the two are in different halves of one subtree of this depth.
    fn is_cousin(&self, other: &Self, depth: usize) -> bool {
        let above = self.hashes_above(depth);
        self.signature() == other.signature()
            && above.is_some()
            && above == other.hashes_above(depth)
            && (self.seal.is_empty()
                || self.hashes_above(depth - 1) != other.hashes_above(depth - 1))
    }

    fn emit(&self, expected: &mut Expected, out: &mut Vec<u8>) {
        let Some((header, rest)) = self.signed.split_first_chunk() else {
            return;
        };
        let mask_at = out.len();
        out.put_u16(0);
        let mut mask = self.flags;
        for (bit, field) in FIELDS.into_iter().enumerate() {
            if header[field.clone()] != expected.0[field.clone()] {
                mask |= 1 << bit;
                out.extend_from_slice(&header[field]);
            }
        }
        out[mask_at..mask_at + 2].copy_from_slice(&mask.to_be_bytes());
        out.extend_from_slice(rest);
        *expected = Expected::after(header);
    }
}

/// The depth of the largest block at the start of `members`, up to `most`.
fn block_depth(members: &[Member], most: usize) -> usize {
    let doubles = |depth: &usize| {
        let second_half = members.get(1 << depth..2 << depth);
        second_half.is_some_and(|half| {
            members[0].is_cousin(&half[0], depth + 1) && block_depth(half, *depth) == *depth
        })
    };
    (0..most).take_while(doubles).count()
}

/// Appends a run of as many `members` as keep `out` within `limit`, and returns their number.
pub(super) fn emit(members: &[Member], out: &mut Vec<u8>, limit: usize) -> usize {
    out.put_u8(RUN);
    let (mut expected, mut signature) = (Expected::FIRST, &[][..]);
    let (mut rest, mut most) = (members, MAX_DEPTH);
    while let [first, ..] = rest {
        let depth = block_depth(rest, most);
        let (block, after) = rest.split_at(1 << depth);
        let (start, mut next) = (out.len(), expected);
        let hashes = first.hashes_above(depth).unwrap_or_default();
        let (which, new_signature) = match first.signature() {
            [] => (UNSIGNED, &[][..]),
            same if same == signature => (SAME_SIGNATURE, &[][..]),
            new => (NEW_SIGNATURE, new),
        };
        let hash_count = (hashes.len() / size_of::<Hash>()) as u8;
        out.put_u8(depth as u8 | hash_count << HASHES_SHIFT | which << SIGNATURE_SHIFT);
        out.extend_from_slice(new_signature);
        out.extend_from_slice(hashes);
        let fits = block.iter().all(|member| {
            member.emit(&mut next, out);
            out.len() <= limit
        });
        if fits {
            (expected, signature, rest) = (next, first.signature(), after);
        } else {
            out.truncate(start);
            // The rest of a broken block costs hashes, which a few more events do not repay.
            let has_enough = which != UNSIGNED && rest.len() < members.len();
            if depth == 0 || (has_enough && depth < MAX_DEPTH) {
                break;
            }
            most = depth - 1;
        }
    }
    members.len() - rest.len()
}

/// Reads a run that fills `bytes`, which begin after its first byte.
pub(super) fn parse(mut bytes: &[u8], replies: &mut Vec<Reply>) -> Parsed<()> {
    let (mut expected, mut signature) = (Expected::FIRST, &[][..]);
    while let Ok(first) = bytes.try_get_u8() {
        let depth = usize::from(first & COUNT_MASK);
        let hash_count = usize::from(first >> HASHES_SHIFT & COUNT_MASK);
        signature = match first >> SIGNATURE_SHIFT {
            _ if depth + hash_count > MAX_DEPTH => return Err(Malformed),
            UNSIGNED if hash_count == 0 => &[],
            NEW_SIGNATURE => bytes.slice(SIGNATURE_PART)?,
            SAME_SIGNATURE if !signature.is_empty() => signature,
            _ => return Err(Malformed),
        };
        let hashes = bytes.slice(hash_count * size_of::<Hash>())?;
        let mut block = Block::new(signature, hashes, bytes.len() + (HEADER_LEN << depth));
        let mut masks = [0; 1 << MAX_DEPTH];
        for mask in &mut masks[..1 << depth] {
            *mask = bytes.try_get_u16()?;
            let mut header = expected.0;
            for (bit, field) in FIELDS.into_iter().enumerate() {
                if *mask >> bit & 1 == 1 {
                    header[field.clone()].copy_from_slice(bytes.slice(field.len())?);
                }
            }
            let length = STAMP_LEN + usize::from((&header[..]).get_u16());
            let rest = bytes.slice(length.checked_sub(HEADER_LEN).ok_or(Malformed)?)?;
            block.push(&header, rest);
            expected = Expected::after(&header);
        }
        for (event, mask) in Stamped::all_of(block).zip(masks) {
            replies.push(Reply::Event {
                event: event?,
                late: mask & LATE != 0,
                report: mask & REPORT != 0,
            });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use fairlag_core::Instant;
    use fairlag_tunnel::Key;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::access::{Outbox, RunCache};
    use crate::event::{Entity, GameEvent, Kind, PlayerId, Region};
    use crate::signer::{Signer, sign_all};
    use crate::stamp::{EventId, RelayId, Stamp, UnsignedEvent};
    use crate::time::MeshTime;

    /// An event for each number, which decides its sender, region, size and flags.
    fn events(numbers: &[u8], is_signed: bool) -> Vec<Reply> {
        let unsigned = |(&number, sequence): (&u8, u64)| {
            let sender = PlayerId((number % 3).into());
            let id = EventId {
                time: MeshTime::from_micros(0xfff0 + sequence),
                origin: RelayId(5),
                sequence,
            };
            let stamp = Stamp {
                id,
                sender,
                from_server: false,
            };
            let event = GameEvent {
                kind: Kind::Plain,
                region: Region((number / 200).into()),
                entity: Entity {
                    owner: sender,
                    number: 0,
                },
                vector: None,
                payload: &vec![7; (number % 64).into()],
            };
            UnsignedEvent::new(stamp, &event)
        };
        let signer = is_signed.then(|| Signer::new(&Key::new([1; 32])));
        let stamped = sign_all(
            numbers.iter().zip(1..).map(unsigned).collect(),
            signer.as_ref(),
        );
        let reply = |(event, number): (Stamped, &u8)| Reply::Event {
            event,
            late: number % 5 == 1,
            report: number % 7 == 1,
        };
        stamped.zip(numbers).map(reply).collect()
    }

    fn run_of(replies: &[Reply], limit: usize) -> (Vec<u8>, usize) {
        let members = Vec::from_iter(replies.iter().filter_map(Member::of));
        let mut out = Vec::new();
        let count = emit(&members, &mut out, limit);
        (out, count)
    }

    #[test]
    fn run_has_the_documented_bytes() {
        let first = "00bd 001400 fff1 0000000000000005 0000000000000001 0000000000000002";
        let text = format!("08 01 {first} 0000000000000002 0707 0004 fff2 0707");
        let expected = hex::decode(text.replace(' ', "")).unwrap();
        assert_eq!(run_of(&events(&[2, 2], false), 1000), (expected, 2));
    }

    #[test]
    fn a_whole_batch_costs_one_signature_and_no_hash() {
        let [signed, unsigned] = [true, false].map(|it| run_of(&events(&[32; 16], it), 1200));
        assert_eq!(
            (signed.1, signed.0.len()),
            (16, unsigned.0.len() + SIGNATURE_PART)
        );
    }

    #[test]
    fn subscribers_who_share_a_cache_each_get_their_own_events_in_few_frames() {
        let all = events(&[32; 48], true);
        let mut flagged = all.clone();
        if let Reply::Event { late, .. } = &mut flagged[5] {
            *late = true;
        }
        let mut cache = RunCache::default();
        for sent in [&all[..4], &all, &all, &flagged, &all[..20], &all[3..]] {
            let mut outbox = Outbox::default();
            (sent.iter()).for_each(|it| outbox.push(it.clone(), Instant::ZERO));
            let (mut received, mut frames) = (Vec::new(), 0);
            while outbox.has_due() {
                let mut frame = Vec::new();
                outbox.fill_with(&mut cache, &mut frame, 1180);
                let mut rest = &frame[..];
                while !rest.is_empty() {
                    assert_eq!(rest.get_u64(), received.len() as u64);
                    let length = rest.get_u16().into();
                    Reply::parse_record(rest.slice(length).unwrap(), &mut received).unwrap();
                }
                frames += 1;
            }
            assert_eq!(received, sent);
            assert!(frames <= 3, "{frames} frames, where single events take 12");
        }
    }

    proptest! {
        #![proptest_config(fairlag_property::seeded(256))]

        #[test]
        fn any_choice_of_events_in_any_order_comes_out_with_its_seals(
            numbers in vec(any::<u8>(), 1..50),
            is_signed: bool,
            changes in vec((any::<u8>(), any::<u8>(), 0..3_u8), 0..4),
            limit in 330..1200_usize,
        ) {
            let mut sent = events(&numbers, is_signed);
            for (one, other, change) in changes {
                let [one, other] = [one, other].map(|it| usize::from(it) % sent.len());
                match change {
                    0 if sent.len() > 1 => drop(sent.remove(one)),
                    1 => sent.insert(one, sent[other].clone()),
                    _ => sent.swap(one, other),
                }
            }
            let mut received = Vec::new();
            while received.len() < sent.len() {
                let (bytes, count) = run_of(&sent[received.len()..], limit);
                prop_assert!(count > 0 && bytes.len() <= limit);
                parse(&bytes[1..], &mut received).unwrap();
            }
            prop_assert_eq!(received, sent);
        }

        #[test]
        fn a_damaged_run_is_refused_or_gives_events_that_parse(at: usize, byte: u8) {
            let (mut bytes, _) = run_of(&events(&[1, 2, 3, 4, 5], true), 1200);
            let at = at % bytes.len();
            bytes[at] = byte;
            let mut replies = Vec::new();
            let _ = parse(&bytes[1..], &mut replies);
            for member in replies.iter().filter_map(Member::of) {
                prop_assert!(Stamped::parse(&[member.signed, member.seal].concat()).is_ok());
            }
        }
    }
}
