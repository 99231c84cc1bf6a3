//! The rules that every rewritten window keeps.

use fairlag_common::gateway::Direction::{self, Down, Up};
use fairlag_common::gateway::{Control, Fate};
use proptest::prelude::*;

use crate::rig::{MS, Rig, header, syn, tcp};

/// Opens a connection from `opener`, and gives the window of the SYN-ACK as it left.
fn open(rig: &mut Rig, opener: Direction, first: u32, mss: u16, scales: [Option<u8>; 2]) -> u16 {
    rig.send(opener, &tcp(syn(first, None, mss, scales[0]), 0));
    rig.now += 30 * MS;
    let answer = syn(first, Some(first.wrapping_add(1)), mss, scales[1]);
    rig.send(opener.reversed(), &tcp(answer, 0))
        .unwrap()
        .verdict
        .window
}

#[derive(Clone, Debug)]
enum Step {
    /// Acknowledges this part of the room, with this window of the receiver's own.
    Advance(f64, u16),
    Duplicate,
    /// Data from the receiver, with a new window.
    Request(u16),
    Reordered(u32),
    Pace(u32),
    Wait(u64),
    Lease(bool),
}

fn step() -> impl Strategy<Value = Step> {
    let own = || prop_oneof![4 => Just(u16::MAX), 1 => Just(0), 1 => 0..8_u16, 2 => any::<u16>()];
    prop_oneof![
        8 => (prop_oneof![0.0..0.01, 0.0..0.1, 0.0..1.0, Just(1.0)], own()).prop_map(|(part, own)| Step::Advance(part, own)),
        4 => Just(Step::Duplicate),
        1 => own().prop_map(Step::Request),
        1 => (1..20_000_u32).prop_map(Step::Reordered),
        2 => (10..32_u32).prop_map(|bits| Step::Pace(1 << bits)),
        2 => (0..33_u32).prop_map(|bits| Step::Wait(1 << bits)),
        1 => any::<bool>().prop_map(Step::Lease),
    ]
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn every_window_keeps_the_rules(
        opener in prop_oneof![Just(Up), Just(Down)],
        receiver_opens: bool,
        first in prop_oneof![any::<u32>(), (u32::MAX - 50_000)..],
        mss in 100..9000_u16,
        scales in prop::array::uniform2(prop::option::weighted(0.9, 0..=14_u8)),
        steps in prop::collection::vec(step(), 1..120),
    ) {
        let mut rig = Rig::new(2_000_000);
        let in_answer = open(&mut rig, opener, first, mss, scales);
        let receiver = if receiver_opens { opener } else { opener.reversed() };
        let scale = scales[0].and(scales[1]).and(scales[usize::from(!receiver_opens)]).unwrap_or(0);
        // Offsets from the first byte, which do not wrap.
        let (mut acked, mut edge) = (0_u64, if receiver_opens { 0 } else { u64::from(in_answer) });
        let (mut own, mut last) = (u16::MAX, None);
        let (mut leased, mut stale_edge) = (true, 0);
        for step in steps {
            let (mut ack, mut payload, mut duplicate) = (acked, 0, false);
            match step {
                Step::Advance(part, window) => (ack, own) = (acked + ((edge - acked) as f64 * part) as u64, window),
                Step::Duplicate => duplicate = true,
                Step::Request(window) => (payload, own) = (300, window),
                Step::Reordered(back) => ack = acked.saturating_sub(back.into()),
                Step::Pace(pace) => { rig.set_pace(pace); continue }
                Step::Wait(time) => { rig.now += time; continue }
                Step::Lease(on) => {
                    (leased, rig.settings.lease_ns, last) = (on, if on { u64::MAX } else { 0 }, None);
                    // The fast lane notices at the next step of the coarse clock.
                    rig.now += 4 * MS;
                    continue;
                }
            }
            let number = first.wrapping_add(1).wrapping_add(ack as u32);
            let verdict = rig.send(receiver, &tcp(header(first, Some(number), own), payload)).unwrap().verdict;
            let (field, bytes) = (verdict.window, u64::from(verdict.window) << scale);
            prop_assert!(field <= own, "above the receiver's own");
            // RFC 7323, 2.4, which is needed only where a unit is larger than a segment.
            let rounding = Some((1 << scale) - 1).filter(|&bytes| bytes >= u64::from(mss)).unwrap_or(0);
            if ack >= acked {
                prop_assert!(field == own || ack + bytes + rounding >= edge, "the edge moved left");
            } else if leased && bytes > (2 * u64::from(mss)).next_multiple_of(1 << scale) {
                // Whichever of the two the sender sees first, the other must do no harm.
                prop_assert!(ack + bytes <= edge.max(stale_edge), "an old one passed the edge");
                prop_assert!(field == own || ack + bytes + (2 << scale) > edge, "an old one fell short");
            }
            prop_assert!(field == own || bytes >= 2 * u64::from(mss), "no room for two segments");
            prop_assert!(leased || (field == own && verdict.fate == Fate::Pass), "touched without a lease");
            prop_assert!(payload > 0 || verdict.fate != Fate::Drop, "an acknowledgement was dropped");
            if let (true, Some(last)) = (duplicate, last) {
                prop_assert_eq!(field, last, "a duplicate's window changed");
            }
            last = (ack >= acked).then_some(field);
            // Senders ignore the window of an acknowledgement that is out of date.
            if ack >= acked {
                (acked, edge) = (ack, edge.max(ack + bytes));
            } else {
                stale_edge = stale_edge.max(ack + bytes);
            }
        }
    }

    #[test]
    fn no_packet_causes_a_panic(
        packets in prop::collection::vec(
            (any::<bool>(), 0..5_usize, prop::collection::vec((0..60_usize, any::<u8>()), 0..6), 0..200_usize, 0..36_u32),
            1..60,
        ),
        pace: u32,
    ) {
        let mut rig = Rig::new(pace);
        open(&mut rig, Up, 5, 1460, [Some(7); 2]);
        let mut parsed = 0;
        for (up, kind, edits, cut, pause) in packets {
            let mut packet = match kind {
                0 => tcp(syn(5, None, 1460, Some(7)), 0),
                1 => tcp(syn(5, Some(6), 1460, Some(7)), 0),
                2 => crate::rig::udp(&[0x80; 1200]),
                _ => tcp(header(6, Some(6), 500), 100 * (kind - 3)),
            };
            for (at, byte) in edits {
                let at = at % packet.len();
                packet[at] = byte;
            }
            packet.truncate(if cut < 60 { cut } else { usize::MAX });
            rig.now += 1 << pause;
            if let Some(work) = rig.send(if up { Up } else { Down }, &packet) {
                prop_assert!(work.verdict.window <= work.packet.window());
                parsed += 1;
            }
        }
        prop_assert_eq!(rig.flow.meter(Up).packets + rig.flow.meter(Down).packets, parsed + 2);
    }
}

fn first_window(rig: &mut Rig, options: &[u8]) -> u16 {
    let mut ack = header(6, Some(6), 60_000);
    ack.set_options_raw(options).unwrap();
    rig.send(Up, &tcp(ack, 0)).unwrap().verdict.window
}

#[test]
fn a_new_flow_is_limited_from_its_first_acknowledgement() {
    let mut rig = Rig::new(2_400_000);
    open(&mut rig, Up, 5, 1460, [Some(10), Some(7)]);
    // The first flight of 24,000 bytes, in units of 1,024.
    assert_eq!(first_window(&mut rig, &[]), 23);
}

#[test]
fn a_window_shrinks_to_its_share_at_every_scale() {
    for scale in 0..=14 {
        let mut rig = Rig::new(5_000_000);
        open(&mut rig, Up, 5, 1460, [Some(scale), Some(7)]);
        let mut acked = 6;
        let mut settle = |rig: &mut Rig, pace: u32| {
            rig.set_pace(pace);
            let windows = (0..400).map(|_| {
                rig.now += 1514 * 1000 * MS / u64::from(pace);
                let work = rig.send(Up, &tcp(header(6, Some(acked), u16::MAX), 0));
                acked += 1460;
                u32::from(work.unwrap().verdict.window) << scale
            });
            windows.last().unwrap()
        };
        assert!(settle(&mut rig, 5_000_000) > 60_000, "scale {scale}");
        // The ceiling is two segments more than this share carries in 30 ms, 2 ms of headroom, and
        // a wait of up to 15 ms for the calendar.
        let most = 8620_u32.next_multiple_of(1 << scale);
        let window = settle(&mut rig, 125_000);
        assert!(window <= most, "{window} at scale {scale}");
    }
}

#[test]
fn the_fast_lane_repeats_the_window_only_for_what_brings_no_news() {
    let ack = |number, window| header(6, Some(number), window);
    let mut fin = ack(9006, 60_000);
    fin.fin = true;
    let mut signed = ack(9006, 60_000);
    signed.set_options_raw(&[19, 4, 0, 0]).unwrap();
    let table = [
        ("the next", ack(9006, 60_000), 0, true),
        ("a duplicate", ack(6006, 60_000), 0, false),
        ("an old one", ack(3006, 60_000), 0, false),
        ("one beyond the window", ack(60_006, 60_000), 0, false),
        ("a window that closes", ack(9006, 0), 0, false),
        ("an end", fin, 0, false),
        ("a signature", signed, 0, false),
        ("one after a pause", ack(9006, 60_000), 4 * MS, false),
    ];
    for (case, segment, pause, quick) in table {
        // At this distance the first flight is all that the share holds.
        let mut rig = Rig::new(100_000_000);
        rig.settings.first_flight = [0; 2];
        rig.send(Up, &tcp(syn(5, None, 1460, Some(7)), 0));
        rig.now += MS / 20;
        rig.send(Down, &tcp(syn(5, Some(6), 1460, Some(7)), 0));
        let windows = [6, 3006, 6006].map(|number| rig.send(Up, &tcp(ack(number, 60_000), 0)));
        let before = rig.quick;
        rig.now += pause;
        let work = rig.send(Up, &tcp(segment, 0)).unwrap();
        assert_eq!(rig.quick - before, u32::from(quick), "{case}");
        assert!(!quick || work.verdict.window == windows[2].unwrap().verdict.window);
    }
}

#[test]
fn signed_and_multipath_segments_are_left_alone_from_then_on() {
    for kind in [19, 29, 30] {
        let mut rig = Rig::new(2_400_000);
        open(&mut rig, Up, 5, 1460, [Some(7); 2]);
        assert_eq!(first_window(&mut rig, &[1, 1, kind, 6, 0, 0, 0, 0]), 60_000);
        assert_eq!(first_window(&mut rig, &[]), 60_000);
    }
}

#[test]
fn a_declined_offer_of_multipath_is_plain_tcp() {
    let mut rig = Rig::new(2_400_000);
    let mut offer = syn(5, None, 1460, None);
    offer.set_options_raw(&[30, 4, 1, 1]).unwrap();
    rig.send(Up, &tcp(offer, 0));
    rig.send(Down, &tcp(syn(5, Some(6), 1460, None), 0));
    assert!(first_window(&mut rig, &[]) < 60_000);
}

#[test]
fn without_both_syns_the_scale_is_not_guessed() {
    let handshakes = [
        vec![],
        vec![(Down, syn(5, Some(6), 1460, Some(7)))],
        vec![
            (Up, syn(99, None, 1460, Some(7))),
            (Down, syn(5, Some(6), 1460, Some(7))),
        ],
        // Either copy of the SYN may be the one that was answered.
        vec![
            (Up, syn(5, None, 1460, Some(7))),
            (Up, syn(5, None, 1460, None)),
            (Down, syn(5, Some(6), 1460, Some(7))),
        ],
        // And either SYN-ACK may be the one that arrived.
        vec![
            (Up, syn(5, None, 1460, Some(7))),
            (Down, syn(5, Some(6), 1460, Some(7))),
            (Down, syn(9, Some(6), 1460, None)),
        ],
    ];
    for handshake in handshakes {
        let mut rig = Rig::new(2_400_000);
        for (direction, segment) in handshake {
            rig.send(direction, &tcp(segment, 0));
        }
        assert_eq!(first_window(&mut rig, &[]), 60_000);
    }
}

#[test]
fn a_sender_that_ignores_the_window_is_policed_instead() {
    let mut rig = Rig::new(2_400_000);
    open(&mut rig, Up, 5, 1460, [Some(7); 2]);
    first_window(&mut rig, &[]);
    let work = rig
        .send(Up, &tcp(header(6, Some(500_000), 60_000), 0))
        .unwrap();
    assert_eq!(work.verdict.window, 60_000);
    assert_eq!(
        rig.flow.control(rig.flow.class(&work.packet.key), Down),
        Control::Queue
    );
}

#[test]
fn data_behind_a_hole_makes_room_once_the_sender_knows_of_the_loss() {
    let mut rig = Rig::new(2_400_000);
    open(&mut rig, Up, 5, 1460, [Some(7); 2]);
    let mut window = |ack: u32, arrived: u32| {
        let mut segment = header(6, Some(ack), u16::MAX);
        if arrived > ack {
            let block = [
                [1, 1, 5, 10],
                (ack + 1460).to_be_bytes(),
                arrived.to_be_bytes(),
            ];
            segment.set_options_raw(&block.concat()).unwrap();
        }
        rig.now += 1514 * 1000 * MS / 2_400_000;
        u32::from(rig.send(Up, &tcp(segment, 0)).unwrap().verdict.window) << 7
    };
    let hole = 6 + 400 * 1460;
    let steady = (0..=400)
        .map(|index| window(6 + index * 1460, 0))
        .last()
        .unwrap();
    let opened = Vec::from_iter((2..=100).map(|index| window(hole, hole + index * 1460)));
    assert_eq!(opened[..3], [steady; 3]);
    let in_flight = opened[98] - 100 * 1460;
    assert!(
        in_flight.abs_diff(steady) < 4 * 1460,
        "{in_flight} against {steady}"
    );
    // Once the hole is filled, the window is what it was.
    assert!(window(hole + 100 * 1460, 0).abs_diff(in_flight) < 2 * 1460);
}

#[test]
fn data_that_repeats_an_acknowledgement_leaves_the_window_as_it_is() {
    // Full segments with time stamps, and then two short ones that have changed places.
    for segments in [[(0, 1448), (1448, 1448)], [(500, 500), (0, 500)]] {
        let mut rig = Rig::new(2_400_000);
        open(&mut rig, Up, 5, 1460, [Some(7); 2]);
        let mut window = |seq: u32, ack: u32, payload| {
            rig.now += MS;
            let segment = tcp(header(6 + seq, Some(ack), u16::MAX), payload);
            rig.send(Up, &segment).unwrap().verdict.window
        };
        let settled = (0..=60).map(|index| window(0, 6 + index * 1460, 0)).last();
        for (seq, payload) in segments {
            assert_eq!(Some(window(seq, 6 + 60 * 1460, payload)), settled);
        }
    }
}
