//! The frames of many flows, made fast enough not to drown what is measured. Transport checksums
//! are left wrong, since no router reads them.

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::Result;
use etherparse::{PacketBuilder, TcpOptionElement as TcpOption};
use fairlag_common::gateway::Direction;

pub(super) const MAX_FLOWS: u32 = 1 << 16;

pub(super) const CLIENT: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 2);
pub(super) const SERVER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);
/// Both of the router's interfaces have this address.
pub(super) const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

const PAYLOAD: u32 = 1448;
const PORTS_AT: usize = 34;
const SEQ_AT: usize = 38;
const STAMPS_AT: usize = 58;

/// What each flow does.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Traffic {
    /// Two full segments this way, and their acknowledgement.
    Tcp(Direction),
    /// A small datagram each way.
    Game,
    /// Two full datagrams down, and a small one up.
    Quic,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Opening,
    Data,
    Ack,
    Game,
    Quic,
}

/// One frame of an exchange, which each flow sends in its turn.
#[derive(Clone)]
pub(super) struct Template {
    pub(super) kind: Kind,
    pub(super) direction: Direction,
    /// Segments of the same round that come before it.
    behind: u32,
    bytes: Vec<u8>,
}

/// The frames that open a flow, and those of each round after that.
pub(super) struct Exchange {
    pub(super) opening: Vec<Template>,
    pub(super) round: Vec<Template>,
}

/// How far the flows have come.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    round: u32,
    start: Instant,
    /// The TCP time stamp of both ends.
    millis: u32,
}

impl Progress {
    pub(super) fn start() -> Self {
        Self {
            round: 0,
            start: Instant::now(),
            millis: 1,
        }
    }

    pub(super) fn next_round(&mut self) {
        self.round += 1;
        self.millis = 1 + self.start.elapsed().as_millis() as u32;
    }
}

impl Exchange {
    pub(super) fn new(traffic: Traffic) -> Result<Self> {
        use Direction::{Down, Up};
        let (opening, round) = match traffic {
            Traffic::Tcp(way) => (
                vec![
                    tcp(Kind::Opening, Up, 0)?,
                    tcp(Kind::Opening, Down, 0)?,
                    tcp(Kind::Ack, way.reversed(), 0)?,
                ],
                vec![
                    tcp(Kind::Data, way, 0)?,
                    tcp(Kind::Data, way, 1)?,
                    tcp(Kind::Ack, way.reversed(), 2)?,
                ],
            ),
            Traffic::Game => {
                let round = [
                    udp(Kind::Game, Up, &[], 60)?,
                    udp(Kind::Game, Down, &[], 100)?,
                ];
                // A flow has no class before its sixteenth packet.
                let opening = round.iter().cycle().take(16).cloned();
                (opening.collect(), round.to_vec())
            }
            Traffic::Quic => {
                let full = udp(Kind::Quic, Down, &[0x40], 1350)?;
                (
                    vec![udp(Kind::Opening, Up, &[0xc3, 0, 0, 0, 1], 1200)?],
                    vec![full.clone(), full, udp(Kind::Quic, Up, &[0x40], 35)?],
                )
            }
        };
        Ok(Self { opening, round })
    }
}

fn ip(direction: Direction) -> etherparse::PacketBuilderStep<etherparse::IpHeaders> {
    let (from, to) = match direction {
        Direction::Up => (CLIENT, SERVER),
        Direction::Down => (SERVER, CLIENT),
    };
    PacketBuilder::ethernet2([2; 6], ROUTER_MAC).ipv4(from.octets(), to.octets(), 64)
}

fn tcp(kind: Kind, direction: Direction, behind: u32) -> Result<Template> {
    let mut options = vec![TcpOption::Noop, TcpOption::Noop, TcpOption::Timestamp(1, 1)];
    let mut segment = ip(direction).tcp(0, 0, 0, u16::MAX);
    if kind == Kind::Opening {
        options.extend([
            TcpOption::MaximumSegmentSize(1460),
            TcpOption::WindowScale(10),
        ]);
        segment = segment.syn();
    }
    if (kind, direction) != (Kind::Opening, Direction::Up) {
        segment = segment.ack(1);
    }
    let payload = vec![0; usize::from(kind == Kind::Data) * PAYLOAD as usize];
    let mut bytes = Vec::new();
    segment.options(&options)?.write(&mut bytes, &payload)?;
    Ok(Template {
        kind,
        direction,
        behind,
        bytes,
    })
}

fn udp(kind: Kind, direction: Direction, head: &[u8], length: usize) -> Result<Template> {
    let mut payload = head.to_vec();
    payload.resize(length, 9);
    let mut bytes = Vec::new();
    ip(direction).udp(0, 0).write(&mut bytes, &payload)?;
    Ok(Template {
        kind,
        direction,
        behind: 0,
        bytes,
    })
}

impl Template {
    /// Makes it the frame of `flow`, at this point of the exchange.
    pub(super) fn fill(&mut self, flow: u32, progress: &Progress) {
        let (client, server) = (0x8000 | flow & 0x7fff, 443 + (flow >> 15));
        let ports = match self.direction {
            Direction::Up => client << 16 | server,
            Direction::Down => server << 16 | client,
        };
        self.put(PORTS_AT, [ports]);
        let segments = progress.round.wrapping_mul(2).wrapping_add(self.behind);
        let position = segments.wrapping_mul(PAYLOAD).wrapping_add(1);
        match self.kind {
            Kind::Data => self.put(SEQ_AT, [position, 1]),
            Kind::Ack => self.put(SEQ_AT, [1, position]),
            _ => return,
        }
        self.put(STAMPS_AT, [progress.millis; 2]);
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn put<const N: usize>(&mut self, at: usize, words: [u32; N]) {
        self.bytes[at..at + 4 * N].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
    }
}
