//! Which acknowledgements are held, and what a hold must not disturb.

use fairlag_common::gateway::Direction::{Down, Up};
use fairlag_common::gateway::{Fate, Merged, Report, Work};

use crate::rig::{MS, Rig, header, syn, tcp, udp};

/// A download whose handshake was missed, 100 ms above its share.
fn overdrawn(ack: u32) -> Rig {
    let mut rig = Rig::new(100_000);
    for segment in (1..=10).rev() {
        let seq = ack.wrapping_sub(segment * 1000);
        rig.send(Down, &tcp(header(seq, Some(1), 500), 1000));
    }
    rig
}

fn stamped(mut header: etherparse::TcpHeader, stamp: u32, echo: u32, payload: usize) -> Vec<u8> {
    let options = [[1, 1, 8, 10], stamp.to_be_bytes(), echo.to_be_bytes()].concat();
    header.set_options_raw(&options).unwrap();
    tcp(header, payload)
}

fn acknowledge(rig: &mut Rig, ack: u32) -> Work {
    rig.send(Up, &tcp(header(1, Some(ack), 500), 0)).unwrap()
}

#[test]
fn a_held_acknowledgement_is_superseded_only_by_one_that_overtook_it() {
    for ack in [20_000, 1 << 30, 1 << 31, 3 << 30, u32::MAX] {
        let mut rig = overdrawn(ack);
        let held = acknowledge(&mut rig, ack);
        assert_eq!(held.verdict.fate, Fate::Hold);
        assert!(!rig.flow.has_superseded(&held.packet, Up), "{ack}");
        rig.send(Up, &tcp(header(1, Some(ack.wrapping_add(1)), 500), 10));
        assert!(rig.flow.has_superseded(&held.packet, Up), "{ack}");
    }
}

#[test]
fn merged_datagrams_are_not_held_since_they_would_come_back_as_one() {
    for (segment_size, fate) in [(0, Fate::Hold), (35, Fate::Pass)] {
        let mut rig = Rig::new(100_000);
        let quic = |start: &[u8], length| {
            let mut payload = start.to_vec();
            payload.resize(length, 0);
            udp(&payload)
        };
        rig.send(Up, &quic(&[0xc3, 0, 0, 0, 1], 1252));
        for _ in 0..40 {
            rig.send(Down, &quic(&[0x40], 1252));
        }
        rig.merged = Merged { segment_size };
        let feedback = rig.send(Up, &quic(&[0x40], 70)).unwrap();
        assert_eq!(feedback.verdict.fate, fate);
    }
}

#[test]
fn a_hold_is_not_reported_as_delay_on_the_way_down() {
    let mut rig = Rig::new(100_000);
    let mut last = Work::default();
    for stamp in 1..=3_u32 {
        let ack = stamped(header(1, Some(stamp), 500), stamp, 0, 0);
        last = rig.send(Down, &ack).unwrap();
    }
    assert_eq!(last.verdict.fate, Fate::Hold);
    let mut report = Report::default();
    rig.flow.report(&last, &mut report);
    assert!(u64::from(report.stamp_seen_us).abs_diff(rig.now / 1000) <= 1);
}

#[test]
fn a_refused_hold_gives_no_sample_of_the_round_trip() {
    let mut rig = overdrawn(20_000);
    let held = rig.send(Up, &stamped(header(1, Some(20_000), 500), 7, 0, 0));
    let release = held.unwrap().verdict.release_ns;
    assert!(release > rig.now + 50 * MS);
    rig.flow.note_refused_hold(Up);
    rig.now = release + 5 * MS;
    rig.send(Down, &stamped(header(20_000, Some(1), 500), 9, 7, 1000));
    assert_eq!(rig.flow.round_trip_us(), None);
}

/// Where the edge of the window lies as a segment leaves.
fn edge(work: &Work, ack: u32) -> u32 {
    ack + (u32::from(work.verdict.window) << 7)
}

#[test]
fn an_acknowledgement_that_has_overtaken_its_own_data_is_not_held() {
    let mut rig = Rig::new(100_000);
    rig.send(Up, &tcp(syn(0, None, 1000, Some(7)), 0));
    rig.now += 30 * MS;
    rig.send(Down, &tcp(syn(0, Some(1), 1000, Some(7)), 0));
    let mut ack = 1;
    let mut next = |rig: &mut Rig, seq| {
        ack += 1000;
        (
            rig.send(Up, &tcp(header(seq, Some(ack), 5000), 0)).unwrap(),
            ack,
        )
    };
    let held = (0..20).map(|_| next(&mut rig, 1)).last().unwrap().0;
    assert_eq!(held.verdict.fate, Fate::Hold);
    // The receiver has sent 1,000 bytes, which come behind its next two acknowledgements.
    let [(first, first_ack), (second, _)] = [1001; 2].map(|seq| next(&mut rig, seq));
    let late = rig.send(Up, &tcp(header(1, Some(first_ack - 500), 5000), 1000));
    assert!(edge(&late.unwrap(), first_ack - 500) > edge(&first, first_ack));
    assert_eq!([first.verdict.fate, second.verdict.fate], [Fate::Pass; 2]);
}
