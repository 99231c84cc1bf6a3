//! A rewritten segment's checksum is right, whether or not its sender had finished it.

use etherparse::checksum::Sum16BitWords;
use fairlag_common::gateway::checksum::{self, Offload, Tail};
use fairlag_common::gateway::{Direction, Merged, Packet};
use proptest::prelude::*;
use zerocopy::FromZeros;

use crate::rig::{header, tcp};

const TAIL: usize = 34;

fn parse(bytes: &[u8]) -> Packet {
    let mut packet = Packet::default();
    packet
        .parse(bytes, 0, Direction::Up, Merged::default())
        .unwrap();
    packet
}

fn pseudo(bytes: &[u8]) -> Sum16BitWords {
    Sum16BitWords::new()
        .add_slice(&bytes[12..20])
        .add_2bytes([0, 6])
        .add_2bytes((bytes.len() as u16 - 20).to_be_bytes())
}

fn is_right(bytes: &[u8]) -> bool {
    pseudo(bytes).add_slice(&bytes[20..]).ones_complement() == 0
}

fn unfinished(mut bytes: Vec<u8>) -> Vec<u8> {
    let sum = !pseudo(&bytes).ones_complement();
    bytes[TAIL + 2..TAIL + 4].copy_from_slice(&sum.to_ne_bytes());
    bytes
}

/// What a network card does with an unfinished checksum.
fn finished(mut bytes: Vec<u8>) -> Vec<u8> {
    let sum = Sum16BitWords::new()
        .add_slice(&bytes[20..])
        .ones_complement();
    bytes[TAIL + 2..TAIL + 4].copy_from_slice(&sum.to_ne_bytes());
    bytes
}

fn rewrite(offload: &mut Offload, mut bytes: Vec<u8>, window: u16) -> Vec<u8> {
    let packet = parse(&bytes);
    let field =
        |index: usize| u16::from_be_bytes([bytes[TAIL + 2 * index], bytes[TAIL + 2 * index + 1]]);
    let old = Tail {
        window: field(0),
        checksum: field(1),
        urgent: field(2),
    };
    offload.observe(&packet, old.checksum);
    let new = offload.rewrite(&packet, old, window);
    assert_eq!(new.window, window);
    bytes[TAIL..TAIL + 6].copy_from_slice(
        [new.window, new.checksum, new.urgent]
            .map(u16::to_be_bytes)
            .as_flattened(),
    );
    bytes
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn both_kinds_stay_right_as_offload_goes_on_and_off(
        segments in prop::collection::vec((any::<bool>(), any::<u32>(), any::<u16>(), any::<u16>(), 0..9_usize), 1..20),
    ) {
        let mut offload = Offload::new_zeroed();
        for (offloaded, ack, own, window, payload) in segments {
            let bytes = tcp(header(1, Some(ack), own), payload);
            if offloaded {
                let mut out = rewrite(&mut offload, unfinished(bytes), window);
                prop_assert!(is_right(&finished(out.clone())));
                let packet = parse(&out);
                checksum::complete(&mut out, &packet);
                prop_assert!(is_right(&out));
            } else {
                prop_assert!(is_right(&rewrite(&mut offload, bytes, window)));
            }
        }
    }
}

#[test]
fn a_finished_checksum_that_looks_unfinished_stays_right_however_often_it_is_repeated() {
    let segments = (0..=0xffff).map(|ack| tcp(header(1, Some(ack), 500), 0));
    let unlucky = segments
        .into_iter()
        .find(|bytes| unfinished(bytes.clone()) == *bytes)
        .unwrap();
    let mut offload = Offload::new_zeroed();
    for _ in 0..5 {
        assert!(is_right(&rewrite(&mut offload, unlucky.clone(), 40)));
    }
}

#[test]
fn a_damaged_segment_is_not_mended() {
    let mut bytes = tcp(header(1, Some(2), 500), 0);
    bytes[25] ^= 1;
    let mut out = rewrite(&mut Offload::new_zeroed(), bytes, 40);
    let packet = parse(&out);
    checksum::complete(&mut out, &packet);
    assert!(!is_right(&out));
}
