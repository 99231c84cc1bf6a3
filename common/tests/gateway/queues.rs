//! The virtual queue of flows without a window.

use std::collections::{BTreeSet, VecDeque};

use fairlag_common::gateway::Direction::{Down, Up};
use fairlag_common::gateway::Fate;

use crate::rig::{MS, Rig, udp};

const PACE: u32 = 3_600_000;
/// A datagram of 1,252 bytes as a frame, and its time at that pace.
const FRAME_NS: u64 = 1294 * 1000 * MS / PACE as u64;

fn quic(start: &[u8], length: usize) -> Vec<u8> {
    let mut payload = start.to_vec();
    payload.resize(length, 0);
    udp(&payload)
}

fn opened() -> Rig {
    let mut rig = Rig::new(PACE);
    rig.send(Up, &quic(&[0xc3, 0, 0, 0, 1], 1252));
    rig
}

#[test]
fn a_scalable_flow_is_marked_early_and_often() {
    // 20% above its share for 90 ms, which leaves a virtual queue of 14 ms.
    let marks = [0b00, 0b10, 0b01].map(|ecn| {
        let (mut rig, mut packet) = (opened(), quic(&[0x40], 1252));
        packet[1] = ecn;
        let fates = (0..300).map(|_| {
            rig.now += FRAME_NS * 5 / 6;
            rig.send(Down, &packet).unwrap().verdict.fate
        });
        fates.filter(|fate| *fate != Fate::Pass).count()
    });
    assert!(marks[..2] == [0, 0] && marks[2] > 180, "{marks:?}");
}

/// Plays a sender that doubles its window until it has `most` packets or loses one, behind a link that is 4%
/// faster than its share. Gives the link's longest queue in ms, and the time for `count` packets.
fn slow_start(rtt: u64, mut most: usize, count: usize) -> (u64, u64) {
    let mut rig = opened();
    let start = rig.now;
    let mut sent = VecDeque::from([start + rtt; 10]);
    let (mut window, mut free, mut longest, mut released) = (10, 0_u64, 0, 0);
    for number in 1..=count {
        let reaches = sent.pop_front().unwrap();
        longest = longest.max(free.saturating_sub(reaches));
        free = free.max(reaches) + FRAME_NS * 96 / 100;
        rig.now = free;
        if rig.send(Down, &quic(&[0x40], 1252)).unwrap().verdict.fate == Fate::Drop {
            most = window;
        }
        if number % 2 == 0 {
            let ack = rig.send(Up, &quic(&[0x40], 40)).unwrap().verdict;
            released = released.max(ack.release_ns).max(rig.now);
            let growth = 2.min(most - window);
            window += growth;
            sent.extend(std::iter::repeat_n(released + rtt, 2 + growth));
        }
    }
    (longest / MS, (rig.now - start) / MS)
}

#[test]
fn quic_in_slow_start_leaves_no_queue_and_then_gets_its_share() {
    for rtt in [10, 20, 40, 100].map(|ms| ms * MS) {
        let path = (rtt / FRAME_NS) as usize;
        for most in [path * 5 / 4, 2 * path, 4 * path] {
            let (queue, time) = slow_start(rtt, most, 3000);
            let ideal = (3000 * FRAME_NS + rtt * u64::from((path / 10).ilog2() + 1)) / MS;
            assert!(
                queue <= 6 && time < ideal * 6 / 5,
                "{rtt} {most}: {queue} ms, {time} of {ideal}"
            );
        }
    }
}

#[test]
fn an_upload_keeps_its_pace_when_its_feedback_comes_twice_as_often() {
    const RTT: u64 = 20 * MS;
    let mut rig = opened();
    rig.set_pace(PACE / 6);
    rig.link = rig.link.with_scheduler(true);
    // Each is a time, and the packets that the sender then sends or that the feedback answers.
    let mut due = BTreeSet::from_iter((0..9).map(|index| (rig.now, index, true, 2)));
    let (change, end) = (rig.now + 2000 * MS, rig.now + 2200 * MS);
    let (mut number, mut sent) = (9, 0);
    while let Some((time, _, is_data, packets)) = due.pop_first().filter(|it| it.0 < end) {
        rig.now = time;
        let mut plan = |time, is_data, packets| {
            number += 1;
            due.insert((time, number, is_data, packets));
        };
        if !is_data {
            let held = rig.send(Down, &quic(&[0x40], 40)).unwrap().verdict;
            plan(held.release_ns.max(time), true, packets);
            continue;
        }
        let each = if time < change { 2 } else { 1 };
        for index in 1..=packets {
            rig.send(Up, &quic(&[0x40], 1252));
            sent += u64::from(time >= change);
            if index % each == 0 {
                plan(time + RTT, false, each);
            }
        }
    }
    assert!(sent > 200 * MS / (6 * FRAME_NS) * 85 / 100, "{sent}");
}
