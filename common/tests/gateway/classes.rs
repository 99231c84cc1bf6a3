//! Synthetic flows with the shapes and headers of real applications.

use fairlag_common::gateway::Class::{self, BulkUdp, Game, Other, Video};
use fairlag_common::gateway::Direction::{self, Down, Up};
use fairlag_common::gateway::Fate;

use crate::rig::{MS, Rig, udp};

const SECOND: u64 = 1000 * MS;

/// When, which way, and the payload.
type Datagram = (u64, Direction, Vec<u8>);

/// Makes the start of a payload from its number.
type Head = fn(u32) -> Vec<u8>;

fn opaque(_: u32) -> Vec<u8> {
    Vec::new()
}

fn rtp(number: u32) -> Vec<u8> {
    [
        &[0x80, 96][..],
        &(number as u16).to_be_bytes(),
        &[0; 4],
        b"ssrc",
    ]
    .concat()
}

fn quic_short(number: u32) -> Vec<u8> {
    [
        &[0x40 | (number.wrapping_mul(2_654_435_761) >> 27) as u8][..],
        b"conn-id!",
    ]
    .concat()
}

fn wireguard(_: u32) -> Vec<u8> {
    b"\x04\0\0\0peer".to_vec()
}

fn quic_initial() -> Vec<Datagram> {
    stream(Up, 1, &[1252], |_| vec![0xc3, 0, 0, 0, 1], 1)
}

/// `hertz` times a second, a burst of datagrams of these `sizes`.
fn stream(
    direction: Direction,
    hertz: u64,
    sizes: &[usize],
    head: Head,
    seconds: u64,
) -> Vec<Datagram> {
    let mut random = fastrand::Rng::with_seed(hertz);
    let bursts = (0..hertz * seconds).flat_map(|tick| {
        sizes
            .iter()
            .zip(0..)
            .map(move |(&size, index)| (tick * SECOND / hertz + index * 50_000, size))
    });
    let datagram = |((time, size), number): ((u64, usize), u32)| {
        let mut payload = head(number);
        payload.resize_with(size, || random.u8(..));
        (time, direction, payload)
    };
    bursts.zip(0..).map(datagram).collect()
}

fn frame(packets: usize) -> Vec<usize> {
    [vec![1200; packets], vec![431]].concat()
}

fn later(seconds: u64, datagrams: Vec<Datagram>) -> Vec<Datagram> {
    datagrams
        .into_iter()
        .map(|(time, way, payload)| (time + seconds * SECOND, way, payload))
        .collect()
}

/// The class at the end, and how many datagrams did not pass as they came.
fn run(streams: &[Vec<Datagram>], pace: u32) -> (Class, usize) {
    let mut datagrams = streams.concat();
    datagrams.sort_by_key(|datagram| datagram.0);
    let (mut rig, mut class, mut hindered) = (Rig::new(pace), Other, 0);
    for (time, direction, payload) in datagrams {
        rig.now = SECOND + time;
        let work = rig.send(direction, &udp(&payload)).unwrap();
        class = rig.flow.class(&work.packet.key);
        hindered += usize::from(work.verdict.fate != Fate::Pass);
    }
    (class, hindered)
}

#[test]
fn applications_get_their_classes() {
    let utp_data: Head = |_| vec![0x01, 0, 0x53, 0x03];
    let utp_state: Head = |_| vec![0x21, 0, 0x53, 0x02];
    let download = |head, seconds| {
        [
            stream(Down, 200, &[1350; 8], head, seconds),
            stream(Up, 200, &[45], head, seconds),
        ]
        .concat()
    };
    let cases: [(&str, Class, Vec<Vec<Datagram>>); 16] = [
        (
            "a DNS exchange",
            Other,
            vec![
                stream(Up, 1, &[40], opaque, 1),
                stream(Down, 1, &[200], opaque, 1),
            ],
        ),
        (
            "a 20 Hz game",
            Game,
            vec![
                stream(Down, 20, &[200], opaque, 3),
                stream(Up, 17, &[42], opaque, 3),
            ],
        ),
        (
            "a 128 Hz game",
            Game,
            vec![
                stream(Down, 128, &[900], opaque, 3),
                stream(Up, 128, &[110], opaque, 3),
            ],
        ),
        (
            "voice",
            Game,
            vec![
                stream(Down, 50, &[172], rtp, 3),
                stream(Up, 50, &[172], rtp, 3),
            ],
        ),
        (
            "a video call",
            Video,
            vec![
                stream(Down, 30, &frame(4), rtp, 3),
                stream(Up, 30, &frame(4), rtp, 3),
            ],
        ),
        (
            "30 Mbit/s of cloud gaming",
            Video,
            vec![
                stream(Down, 60, &frame(51), opaque, 2),
                stream(Up, 250, &[60], opaque, 2),
            ],
        ),
        (
            "8 Mbit/s of it",
            Video,
            vec![
                stream(Down, 60, &frame(13), opaque, 2),
                stream(Up, 125, &[60], opaque, 2),
            ],
        ),
        (
            "a constant stream",
            Video,
            vec![
                stream(Down, 3000, &[1250], opaque, 1),
                stream(Up, 60, &[60], opaque, 1),
            ],
        ),
        (
            "a QUIC download",
            BulkUdp,
            vec![quic_initial(), download(quic_short, 4)],
        ),
        ("one joined late", BulkUdp, vec![download(quic_short, 1)]),
        (
            "a small QUIC page",
            BulkUdp,
            vec![quic_initial(), stream(Down, 40, &[300], quic_short, 2)],
        ),
        (
            "a game over QUIC",
            Game,
            vec![quic_initial(), stream(Down, 60, &[150], quic_short, 8)],
        ),
        (
            "uTP",
            BulkUdp,
            vec![
                stream(Down, 40, &[600], utp_data, 2),
                stream(Up, 20, &[20], utp_state, 2),
            ],
        ),
        (
            "a download in WireGuard",
            BulkUdp,
            vec![download(wireguard, 1)],
        ),
        (
            "a game in WireGuard",
            Game,
            vec![stream(Down, 60, &[240], wireguard, 3)],
        ),
        (
            "a game that downloads a map",
            BulkUdp,
            vec![
                stream(Down, 20, &[200], opaque, 2),
                later(2, stream(Down, 500, &[1400; 2], opaque, 1)),
                later(2, stream(Up, 500, &[30], opaque, 1)),
            ],
        ),
    ];
    for (name, class, streams) in cases {
        assert_eq!(run(&streams, 1 << 30).0, class, "{name}");
    }
}

#[test]
fn a_game_is_never_hindered_however_small_the_share() {
    assert_eq!(
        run(
            &[
                stream(Down, 128, &[900], opaque, 5),
                stream(Up, 128, &[110], opaque, 5)
            ],
            1000
        ),
        (Game, 0)
    );
}

#[test]
fn a_download_is_hindered_only_above_its_share() {
    let download = [
        quic_initial(),
        stream(Down, 800, &[1350], quic_short, 2),
        stream(Up, 400, &[45], quic_short, 2),
    ];
    assert_eq!(run(&download, 1_200_000), (BulkUdp, 0));
    assert!(run(&download, 900_000).1 > 100);
}
