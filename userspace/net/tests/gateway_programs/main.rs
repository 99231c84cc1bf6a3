//! Frame in, verdict and frame out: the gateway's programs as aya loaded them, run through
//! BPF_PROG_TEST_RUN and inspected by libbpf. Nothing is attached. Needs root.

mod rings;

use std::os::fd::AsFd;

use etherparse::{
    IpHeaders, Ipv4Header, Ipv6Header, Ipv6RawExtHeader, PacketBuilder, TcpHeader, TcpOptionElement,
};
use fairlag_common::gateway::{Allowance, Counter, Flow, FlowKey, GRANTS_AT_ONCE, Grant, Settings};
use fairlag_net::clock;
use fairlag_net::gateway::Datapath;
use fairlag_test_support::program::Program;
use libbpf_rs::query::{ProgInfoIter, ProgInfoQueryOptions};
use libbpf_rs::{MapCore, MapFlags, MapHandle};
use zerocopy::FromBytes;

static NATIVE: &[u8] = aya::include_bytes_aligned!("../../bpf/gateway.o");
static PORTABLE: &[u8] = include_bytes!("../../bpf/portable/gateway-el.o.gz");

const XDP_DROP: i32 = 1;
const XDP_PASS: i32 = 2;
const TC_NEXT: i32 = -1;
const TC_SHOT: i32 = 2;

/// So slow that every window is the floor of two segments, whatever the test's timing.
const CRAWL: u32 = 1000;
const MSS: u16 = 1280;
/// That floor in the client's scale of 7.
const FLOOR: u16 = 2 * MSS / 128;

struct Rig {
    datapath: Datapath,
    settings: Settings,
    up: Program,
    down: Program,
    /// What the ingress program returns to pass a frame, and to take it.
    pass: i32,
    taken: i32,
}

impl Rig {
    /// One rig for each ingress hook, with this machine's object and then with the portable one.
    fn all(max_flows: u32) -> [Self; 4] {
        [
            (NATIVE, "fairlag_xdp", XDP_PASS, XDP_DROP),
            (NATIVE, "fairlag_up", TC_NEXT, TC_SHOT),
            (PORTABLE, "fairlag_xdp", XDP_PASS, XDP_DROP),
            (PORTABLE, "fairlag_up", TC_NEXT, TC_SHOT),
        ]
        .map(|(object, name, pass, taken)| {
            let mut datapath = Datapath::load_object(object, max_flows, false)
                .unwrap_or_else(|error| panic!("{error}"));
            let mut program = |name| Program::from_id(datapath.program_id(name).unwrap()).unwrap();
            let (up, down) = (program(name), program("fairlag_down"));
            let mut rig = Self {
                datapath,
                settings: Settings::default(),
                up,
                down,
                pass,
                taken,
            };
            rig.configure(|_| {});
            rig
        })
    }

    fn configure(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = Settings {
            lease_ns: u64::MAX,
            default_pace: [CRAWL; 2],
            local_pace: u32::MAX,
            ..Settings::default()
        };
        change(&mut settings);
        self.datapath.apply(&[], settings).unwrap();
        self.settings = settings;
    }

    fn open(&self, shape: Shape) {
        self.open_with(shape, |header| header);
    }

    fn open_with(&self, shape: Shape, finish: impl Fn(TcpHeader) -> TcpHeader) {
        let syn = |ack, scale| {
            let mut header = segment(shape, ack, 2 * MSS);
            header.syn = true;
            let options = [
                TcpOptionElement::MaximumSegmentSize(MSS),
                TcpOptionElement::WindowScale(scale),
                TcpOptionElement::Noop,
            ];
            header.set_options(&options).unwrap();
            finish(header)
        };
        let (first, answer) = (shape.up(syn(None, 7)), shape.down(syn(Some(1), 9)));
        assert_eq!(run(&self.up, &first), (self.pass, first));
        assert_eq!(run(&self.down, &answer), (TC_NEXT, answer));
    }

    fn count(&self, counter: Counter) -> u64 {
        self.datapath.counters()[counter as usize]
    }

    fn map(&self, name: &str) -> MapHandle {
        let id = libbpf_rs::Program::id_from_fd(self.up.0.as_fd()).unwrap();
        let options = ProgInfoQueryOptions::default().include_map_ids(true);
        let program = ProgInfoIter::with_query_opts(options)
            .find(|program| program.id == id)
            .unwrap();
        let mut maps = program
            .map_ids
            .into_iter()
            .map(|id| MapHandle::from_map_id(id).unwrap());
        maps.find(|map| map.name() == name).unwrap()
    }

    /// The flow table, as libbpf reads it.
    fn flows(&self) -> Vec<(FlowKey, Flow)> {
        let map = self.map("FLOWS");
        let entry = |key: Vec<u8>| {
            let flow = map.lookup(&key, MapFlags::ANY).unwrap().unwrap();
            (
                FlowKey::read_from_bytes(&key).unwrap(),
                Flow::read_from_bytes(&flow).unwrap(),
            )
        };
        map.keys().map(entry).collect()
    }
}

fn run(program: &Program, frame: &[u8]) -> (i32, Vec<u8>) {
    let outcome = program.run(frame, &[]).unwrap();
    (outcome.verdict, outcome.frame)
}

/// How a flow's frames are wrapped. Each shape is a flow of its own.
#[derive(Clone, Copy, Debug, Default)]
struct Shape {
    v6: bool,
    tags: usize,
    /// IPv4 options, or IPv6 extension headers.
    extras: bool,
    traffic_class: u8,
}

impl Shape {
    fn all() -> impl Iterator<Item = Self> {
        (0..12).map(|bits| Self {
            v6: bits & 1 != 0,
            extras: bits & 2 != 0,
            tags: bits / 4,
            traffic_class: 0,
        })
    }

    fn port(self) -> u16 {
        40_000 + self.tags as u16 * 2 + u16::from(self.extras)
    }

    fn ip(self, up: bool) -> etherparse::PacketBuilderStep<IpHeaders> {
        let (from, to) = if up { (10, 20) } else { (20, 10) };
        let headers = if self.v6 {
            let (source, destination) = ([from; 16], [to; 16]);
            let header = Ipv6Header {
                source,
                destination,
                traffic_class: self.traffic_class,
                ..Default::default()
            };
            let padding = self
                .extras
                .then(|| Ipv6RawExtHeader::new_raw(0.into(), &[0; 14]).unwrap());
            let extensions = etherparse::Ipv6Extensions {
                hop_by_hop_options: padding.clone(),
                destination_options: padding,
                ..Default::default()
            };
            IpHeaders::Ipv6(header, extensions)
        } else {
            let mut header = Ipv4Header::new(0, 64, 0.into(), [from; 4], [to; 4]).unwrap();
            header.options = [1; 8][..8 * usize::from(self.extras)].try_into().unwrap();
            header.dscp = (self.traffic_class >> 2).try_into().unwrap();
            header.ecn = (self.traffic_class & 3).try_into().unwrap();
            IpHeaders::Ipv4(header, Default::default())
        };
        PacketBuilder::ip(headers)
    }

    fn ethernet(self) -> Vec<u8> {
        let tags = &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6][8 - 4 * self.tags..];
        [
            &[2; 12][..],
            tags,
            if self.v6 { &[0x86, 0xdd] } else { &[8, 0] },
        ]
        .concat()
    }

    fn up(self, header: TcpHeader) -> Vec<u8> {
        let mut frame = self.ethernet();
        self.ip(true)
            .tcp_header(header)
            .write(&mut frame, &[])
            .unwrap();
        frame
    }

    fn down(self, header: TcpHeader) -> Vec<u8> {
        self.down_with(header, &[])
    }

    fn down_with(self, mut header: TcpHeader, payload: &[u8]) -> Vec<u8> {
        std::mem::swap(&mut header.source_port, &mut header.destination_port);
        let mut frame = self.ethernet();
        self.ip(false)
            .tcp_header(header)
            .write(&mut frame, payload)
            .unwrap();
        frame
    }

    fn udp(self, up: bool, payload: &[u8]) -> Vec<u8> {
        let mut frame = self.ethernet();
        self.ip(up)
            .udp(self.port(), self.port())
            .write(&mut frame, payload)
            .unwrap();
        frame
    }
}

fn segment(shape: Shape, ack: Option<u32>, window: u16) -> TcpHeader {
    let mut header = TcpHeader::new(
        shape.port(),
        443,
        u32::from(ack.is_some_and(|ack| ack > 1)),
        window,
    );
    (header.ack, header.acknowledgment_number) = (ack.is_some(), ack.unwrap_or(0));
    header
}

#[test]
fn windows_are_rewritten_with_right_checksums_in_every_wrapping() {
    // The acknowledgement, the receiver's own window, and the window that leaves.
    let table = [
        ("the first", 1, 9000, FLOOR),
        ("one that advances", 1281, 9000, FLOOR),
        ("a duplicate", 1281, 9100, FLOOR),
        ("a small window of the receiver's own", 2561, 3, 3),
        ("a real zero", 2945, 0, 0),
        ("its opening", 2945, 9000, FLOOR),
    ];
    for rig in Rig::all(64) {
        for shape in Shape::all() {
            rig.open(shape);
            for (case, ack, own, window) in table {
                let [frame, expected] =
                    [own, window].map(|window| shape.up(segment(shape, Some(ack), window)));
                assert_eq!(
                    run(&rig.up, &frame),
                    (rig.pass, expected),
                    "{case}, {shape:?}"
                );
            }
            // The server's scale is 9.
            let [frame, expected] =
                [9000, FLOOR / 4].map(|window| shape.down(segment(shape, Some(1001), window)));
            assert_eq!(
                run(&rig.down, &frame),
                (TC_NEXT, expected),
                "an upload, {shape:?}"
            );
        }
        let flows = rig.flows();
        assert_eq!(flows.len(), 12);
        assert!(
            flows
                .iter()
                .all(|(_, flow)| flow.round_trip_us().is_some() && flow.mac == [2; 6])
        );
        assert_eq!(rig.count(Counter::Rewritten), 12 * 5);
    }
}

#[test]
fn each_flow_gets_its_own_allowance_however_many_there_are() {
    for mut rig in Rig::all(64) {
        Shape::all().for_each(|shape| rig.open(shape));
        let grant = |key: FlowKey| Grant {
            key,
            allowance: Allowance {
                pace: [if key.client_port.is_multiple_of(2) {
                    CRAWL
                } else {
                    u32::MAX
                }; 2],
                class: 0,
            },
        };
        // Those of flows that have gone do no harm, and push the last ones into a second batch.
        let mut grants = vec![grant(FlowKey::default()); GRANTS_AT_ONCE - 6];
        grants.extend(rig.flows().into_iter().map(|(key, _)| grant(key)));
        rig.datapath.apply(&grants, rig.settings).unwrap();
        for shape in Shape::all() {
            let [frame, expected] = [9000, if shape.extras { 9000 } else { FLOOR }]
                .map(|window| shape.up(segment(shape, Some(1), window)));
            assert_eq!(run(&rig.up, &frame), (rig.pass, expected), "{shape:?}");
        }
    }
}

#[test]
fn segments_under_tcp_ao_keep_their_windows_and_are_policed_instead() {
    // RFC 5925: kind, length, two key IDs and a MAC of 96 bits.
    let signed = |mut header: TcpHeader| {
        let options = [header.options.as_slice(), &[29, 16, 1, 1], &[7; 12]].concat();
        header.set_options_raw(&options).unwrap();
        header
    };
    for mut rig in Rig::all(64) {
        rig.configure(|settings| settings.hold_lease_ns = u64::MAX);
        for shape in Shape::all() {
            rig.open_with(shape, signed);
            let ack = shape.up(signed(segment(shape, Some(1), 9000)));
            assert_eq!(run(&rig.up, &ack), (rig.pass, ack.clone()), "{shape:?}");
            // One segment is more than a second of the share.
            let data = shape.down_with(signed(segment(shape, Some(1), 9000)), &[0; 1200]);
            assert_eq!(run(&rig.down, &data), (TC_NEXT, data.clone()), "{shape:?}");
            assert_eq!(run(&rig.down, &data), (TC_SHOT, data), "{shape:?}");
            assert_eq!(run(&rig.up, &ack).0, rig.taken, "{shape:?}");
            let held = rig.datapath.next_held().unwrap();
            assert_eq!(held.bytes[..held.length.into()], ack, "{shape:?}");
        }
        assert_eq!(rig.count(Counter::Rewritten), 0);
    }
}

#[test]
fn frames_that_make_no_sense_pass_untouched() {
    let shape = Shape::default();
    let good = shape.up(segment(shape, Some(1), 9000));
    let with = |changes: &[(usize, u8)]| {
        let mut frame = good.clone();
        changes.iter().for_each(|&(at, byte)| frame[at] = byte);
        frame
    };
    let mut endless = segment(shape, Some(1), 9000);
    endless.set_options_raw(&[5, 0, 0, 0]).unwrap();
    let table = [
        ("ARP", with(&[(13, 6)])),
        ("IP version 5", with(&[(14, 0x55)])),
        ("a short IP header", with(&[(14, 0x44)])),
        ("a length beyond the frame", with(&[(16, 5)])),
        ("a short TCP header", with(&[(46, 0x40)])),
        ("a TCP header beyond the packet", with(&[(46, 0xf0)])),
        ("a cut-off TCP header", good[..45].to_vec()),
        ("an option of no length", shape.up(endless)),
    ];
    for rig in Rig::all(64) {
        rig.open(shape);
        for (case, frame) in &table {
            assert_eq!(run(&rig.up, frame), (rig.pass, frame.clone()), "{case}");
        }
        assert_eq!(rig.count(Counter::Unparsed), table.len() as u64);
        for (case, frame) in [
            ("a first fragment", with(&[(20, 0x20)])),
            ("a later one", with(&[(21, 9)])),
            ("a reset", with(&[(47, 0x14)])),
        ] {
            assert_eq!(run(&rig.up, &frame), (rig.pass, frame), "{case}");
        }
    }
}

#[test]
fn nothing_is_touched_past_the_lease_within_the_home_or_beyond_the_table() {
    for mut rig in Rig::all(2) {
        let [late, local, refused] = [0, 1, 2].map(|tags| Shape {
            tags,
            ..Shape::default()
        });
        let expect_untouched = |rig: &Rig, shape: Shape| {
            let frame = shape.up(segment(shape, Some(1), 9000));
            assert_eq!(run(&rig.up, &frame), (rig.pass, frame), "{shape:?}");
        };
        rig.open(late);
        rig.configure(|settings| settings.lease_ns = clock::now().as_nanos());
        expect_untouched(&rig, late);

        rig.configure(|_| {});
        rig.datapath
            .set_local(&["20.20.0.0/16".parse().unwrap()])
            .unwrap();
        rig.open(local);
        expect_untouched(&rig, local);

        rig.datapath.set_local(&[]).unwrap();
        rig.open(refused);
        expect_untouched(&rig, refused);
        assert_eq!((rig.flows().len(), rig.count(Counter::TableFull)), (2, 3));
    }
}

#[test]
fn an_acknowledgement_that_comes_too_early_is_handed_over_whole() {
    for mut rig in Rig::all(64) {
        rig.configure(|settings| settings.hold_lease_ns = u64::MAX);
        for shape in Shape::all() {
            rig.open(shape);
            let ack = |ack, window| shape.up(segment(shape, Some(ack), window));
            assert_eq!(run(&rig.up, &ack(1, 9000)).0, rig.pass);
            assert_eq!(run(&rig.up, &ack(2561, 9000)).0, rig.pass);
            assert_eq!(run(&rig.up, &ack(5121, 9000)).0, rig.taken, "{shape:?}");
            let held = rig.datapath.next_held().unwrap();
            assert_eq!(held.bytes[..held.length.into()], ack(5121, FLOOR));
        }
    }
}

#[test]
fn a_game_gets_the_voice_mark_and_keeps_its_ecn_bits() {
    let [mut rig, ..] = Rig::all(64);
    rig.configure(|settings| settings.mark = 1);
    for shape in Shape::all().map(|shape| Shape {
        traffic_class: 0b10,
        ..shape
    }) {
        let frame = shape.udp(false, &[9; 60]);
        for _ in 0..20 {
            // A game's pace, which is what tells it from a burst of video.
            std::thread::sleep(std::time::Duration::from_millis(1));
            run(&rig.down, &frame);
        }
        let marked = Shape {
            traffic_class: 46 << 2 | 0b10,
            ..shape
        }
        .udp(false, &[9; 60]);
        assert_eq!(run(&rig.down, &frame), (TC_NEXT, marked), "{shape:?}");
        let outward = shape.udp(true, &[9; 60]);
        assert_eq!(run(&rig.up, &outward), (rig.pass, outward), "{shape:?}");
    }
}

#[test]
fn quic_above_its_share_is_marked_if_it_is_capable_and_else_dropped() {
    let initial = [&[0xc3, 0, 0, 0, 1][..], &[9; 1250]].concat();
    for mut rig in Rig::all(64) {
        // One packet fills the virtual queue past its target for 100 ms.
        rig.configure(|settings| settings.default_pace = [10_000; 2]);
        for (v6, traffic_class) in [(false, 0), (true, 0), (false, 0b10), (true, 0b10)] {
            let shape = Shape {
                v6,
                traffic_class,
                extras: traffic_class == 0,
                tags: 0,
            };
            for (up, program, pass) in [(true, &rig.up, rig.pass), (false, &rig.down, TC_NEXT)] {
                let frame = shape.udp(up, &initial);
                let first_hindered = (0..50)
                    .map(|_| run(program, &frame))
                    .find(|outcome| *outcome != (pass, frame.clone()));
                let expected = match traffic_class {
                    0 => (if up { rig.taken } else { TC_SHOT }, frame),
                    _ => (
                        pass,
                        Shape {
                            traffic_class: 0b11,
                            ..shape
                        }
                        .udp(up, &initial),
                    ),
                };
                assert_eq!(first_hindered, Some(expected), "{shape:?}");
            }
        }
    }
}
