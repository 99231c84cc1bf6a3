//! The tree of kernel qdiscs that schedules an uplink.
//!
//! ```text
//! HTB ── the link's rate ─┬─ games, sent first: fq_codel, or a FIFO
//!  │                      ├─ video: the same
//!  │                      └─ all else: CAKE, or the next best that the kernel has
//!  └── packets with no class, which wait for nothing
//! ```
//!
//! HTB is the root even where there is CAKE, for the sake of that last branch. A qdisc outlives a
//! daemon that is killed, and CAKE would go on capping the link at its last rate.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use fairlag_common::gateway::internal::{Band, SCHEDULER};
use fairlag_common::gateway::{Encoding, LinkLayer};
use fairlag_common::ip::ETHERNET_HEADER;
use libc::{RTM_NEWQDISC, RTM_NEWTCLASS};
use zerocopy::{Immutable, IntoBytes};

use crate::netlink::Netlink;
use crate::netlink::generic::emit;
use crate::netlink::tc::{Message, ROOT};

/// The program that gives each packet its class.
pub(super) const FILTER: &str = "fairlag_band";

/// The root's handle, and the class that has the link's rate.
pub(super) const HANDLE: u32 = (SCHEDULER as u32) << u16::BITS;
const LINK_CLASS: u32 = HANDLE | 1;

/// After a pause, or a late timer, this much of the rate may go at once. A game waits for it.
const BURST: Duration = Duration::from_micros(500);

/// Games go first up to this part of the rate. Beyond it they take turns with the other bands, so
/// that no rule or flood can shut those out.
const GAME_FRACTION: u64 = 2;

const FULL_FRAME: u32 = 1514;

/// A FIFO holds this much of the rate, as a modem's would, and at least one merged packet.
const FIFO_TIME: Duration = Duration::from_millis(100);
const LEAST_FIFO_BYTES: u64 = 1 << 16;

/// Windows keep the elastic queue short, so CoDel is only for flows that escape them. It lets a
/// queue of this time stand, or of so many frames on a slow link. It gives a longer one several round
/// trips to go, which windows need when many connections start at once.
const CODEL_TARGET: Duration = Duration::from_millis(10);
const CODEL_TARGET_FRAMES: u32 = 4;
const CODEL_PATIENCE: Duration = Duration::from_millis(500);

/// What sqm gives such a queue on a router.
const QUEUE_MEMORY: u32 = 4 << 20;

/// Room for packets without a class, as an Ethernet port's queue has.
const DIRECT_PACKETS: u32 = 1000;

/// A class with this many bytes a second is bound by nothing of its own, or has nothing of its own.
const UNBOUNDED: u64 = 1 << 40;
const NOTHING: u64 = 1;

/// From linux/pkt_sched.h and linux/pkt_cls.h.
mod uapi {
    pub(super) const TICK_NANOS: u128 = 64;
    pub(super) const LINKLAYER_ETHERNET: u8 = 1;
    pub(super) const LINKLAYER_ATM: u8 = 2;
    pub(super) const HTB_VERSION: u32 = 3;
    pub(super) const HTB_PARMS: u16 = 1;
    pub(super) const HTB_INIT: u16 = 2;
    pub(super) const HTB_DIRECT_QLEN: u16 = 5;
    pub(super) const HTB_RATE64: u16 = 6;
    pub(super) const HTB_CEIL64: u16 = 7;
    pub(super) const CAKE_DIFFSERV_MODE: u16 = 3;
    pub(super) const CAKE_FLOW_MODE: u16 = 5;
    pub(super) const CAKE_RTT: u16 = 7;
    pub(super) const CAKE_TARGET: u16 = 8;
    pub(super) const CAKE_MEMORY: u16 = 10;
    pub(super) const CAKE_NAT: u16 = 11;
    pub(super) const CAKE_ACK_FILTER: u16 = 16;
    pub(super) const CAKE_BESTEFFORT: u32 = 3;
    pub(super) const CAKE_DUAL_SRCHOST: u32 = 5;
    pub(super) const FQ_CODEL_TARGET: u16 = 1;
    pub(super) const FQ_CODEL_INTERVAL: u16 = 3;
    pub(super) const FQ_CODEL_MEMORY_LIMIT: u16 = 9;
}

/// `struct tc_ratespec`.
#[derive(Clone, Copy, Default, IntoBytes, Immutable)]
#[repr(C)]
struct RateSpec {
    cell_log: u8,
    link_layer: u8,
    overhead: u16,
    cell_align: i16,
    mpu: u16,
    rate: u32,
}

/// `struct tc_htb_opt`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct ClassOptions {
    rate: RateSpec,
    ceil: RateSpec,
    buffer: u32,
    cbuffer: u32,
    quantum: u32,
    level: u32,
    priority: u32,
}

/// The queue of one band.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    /// With `nat`, it looks behind NAT to be fair among devices. That needs conntrack.
    Cake {
        nat: bool,
    },
    FqCodel,
    Fq,
    Fifo,
}

impl Queue {
    const BEST_FIRST: [Self; 5] = [
        Self::Cake { nat: true },
        Self::Cake { nat: false },
        Self::FqCodel,
        Self::Fq,
        Self::Fifo,
    ];

    /// A download may be taken for a game for a moment, so those bands too keep flows apart. CAKE
    /// would take a megabyte for each.
    const REAL_TIME: [Self; 2] = [Self::FqCodel, Self::Fifo];

    pub(super) fn kind(self) -> &'static str {
        match self {
            Self::Cake { .. } => "cake",
            Self::FqCodel => "fq_codel",
            Self::Fq => "fq",
            Self::Fifo => "bfifo",
        }
    }

    fn options(self, rate: u64) -> Vec<u8> {
        use uapi::*;
        let frames = f64::from(CODEL_TARGET_FRAMES * FULL_FRAME) / rate as f64;
        let target = CODEL_TARGET.max(Duration::from_secs_f64(frames));
        let [target, interval] = [target, target + CODEL_PATIENCE].map(|it| it.as_micros() as u32);
        match self {
            Self::Cake { nat } => {
                let options = [
                    (CAKE_DIFFSERV_MODE, CAKE_BESTEFFORT),
                    (CAKE_FLOW_MODE, CAKE_DUAL_SRCHOST),
                    (CAKE_ACK_FILTER, 1),
                    (CAKE_TARGET, target),
                    (CAKE_RTT, interval),
                    (CAKE_MEMORY, QUEUE_MEMORY),
                    (CAKE_NAT, 1),
                ];
                numbers(&options[..options.len() - usize::from(!nat)])
            }
            Self::FqCodel => numbers(&[
                (FQ_CODEL_TARGET, target),
                (FQ_CODEL_INTERVAL, interval),
                (FQ_CODEL_MEMORY_LIMIT, QUEUE_MEMORY),
            ]),
            Self::Fq => Vec::new(),
            Self::Fifo => {
                let limit = (rate as f64 * FIFO_TIME.as_secs_f64()) as u64;
                let limit = limit.clamp(LEAST_FIFO_BYTES, QUEUE_MEMORY.into());
                (limit as u32).to_ne_bytes().to_vec()
            }
        }
    }
}

fn numbers(list: &[(u16, u32)]) -> Vec<u8> {
    emit(&Vec::from_iter(
        list.iter().map(|it| (it.0, it.1.as_bytes())),
    ))
}

/// What the tree is to keep to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    /// Bytes a second, as the link counts them.
    pub(super) rate: u64,
    pub(super) framing: LinkLayer,
    /// Whether the interface's packets have an Ethernet header.
    pub(super) is_ethernet: bool,
}

impl Shape {
    /// The rate and the framing in HTB's terms. It has neither PTM nor an overhead below zero, so
    /// the rate makes up for those in a full frame.
    fn for_htb(&self) -> (u64, RateSpec) {
        let (overhead, mpu, encoding) = self.framing.parts();
        let missing = if self.is_ethernet {
            0
        } else {
            ETHERNET_HEADER as i16
        };
        let added = (overhead + missing).max(0);
        let is_atm = encoding == Encoding::Atm;
        let known = if is_atm { encoding } else { Encoding::None };
        let counted = LinkLayer::new(added - missing, mpu, known).bytes(FULL_FRAME);
        let spec = RateSpec {
            link_layer: if is_atm {
                uapi::LINKLAYER_ATM
            } else {
                uapi::LINKLAYER_ETHERNET
            },
            overhead: added.cast_unsigned(),
            mpu,
            ..RateSpec::default()
        };
        let rate = self.rate * u64::from(counted) / u64::from(self.framing.bytes(FULL_FRAME));
        (rate.max(NOTHING), spec)
    }
}

/// The tree on one interface.
pub(super) struct Tree {
    interface: u32,
    /// The elastic band's queue, and that of the other two.
    pub(super) queue: Queue,
    real_time_queue: Queue,
    pub(super) shape: Shape,
    /// The rate for which the queues were sized.
    sized_for: u64,
}

impl Tree {
    /// Takes the root qdisc's place. `NotFound` if the kernel lacks HTB or the BPF classifier.
    /// After an error, part of the tree may stand.
    pub(super) fn plant(
        netlink: &Netlink,
        interface: u32,
        shape: Shape,
        filter: BorrowedFd,
    ) -> io::Result<Self> {
        let mut tree = Self {
            interface,
            queue: Queue::Fifo,
            real_time_queue: Queue::Fifo,
            shape,
            sized_for: shape.rate,
        };
        // `struct tc_htb_glob`: the version, an unused divisor, and no default class.
        let init = [uapi::HTB_VERSION, 1, 0, 0, 0];
        let options = emit(&[
            (uapi::HTB_INIT, init.as_bytes()),
            (uapi::HTB_DIRECT_QLEN, DIRECT_PACKETS.as_bytes()),
        ]);
        Message::new(RTM_NEWQDISC, interface, ROOT, HANDLE)
            .with("htb", &options)
            .set(netlink)?;
        tree.set_rates(netlink)?;
        for band in [Band::Video, Band::Elastic] {
            tree.set_class(netlink, band.class_id(), [NOTHING, UNBOUNDED])?;
        }
        let first_that_works = |band, queues: &[Queue]| {
            let works = |queue: &Queue| tree.set_queue(netlink, band, *queue).is_ok();
            queues.iter().copied().find(works).unwrap_or(Queue::Fifo)
        };
        (tree.queue, tree.real_time_queue) = (
            first_that_works(Band::Elastic, &Queue::BEST_FIRST),
            first_that_works(Band::Game, &Queue::REAL_TIME),
        );
        tree.size_queues(netlink)?;

        // No packet has a class until all of them stand.
        Message::bpf_filter(interface, HANDLE, 1, (filter.as_raw_fd(), FILTER), &[])
            .set(netlink)?;
        Ok(tree)
    }

    /// Follows a new rate. The queues are sized again only when it has moved far.
    pub(super) fn reshape(&mut self, netlink: &Netlink, shape: Shape) -> io::Result<()> {
        let old = std::mem::replace(&mut self.shape, shape);
        self.set_rates(netlink).inspect_err(|_| self.shape = old)?;
        if shape.rate.abs_diff(self.sized_for) > self.sized_for / 4 {
            self.size_queues(netlink)?;
            self.sized_for = shape.rate;
        }
        Ok(())
    }

    fn set_rates(&self, netlink: &Netlink) -> io::Result<()> {
        let (rate, _) = self.shape.for_htb();
        self.set_class(netlink, LINK_CLASS, [rate; 2])?;
        let games = [(rate / GAME_FRACTION).max(NOTHING), UNBOUNDED];
        self.set_class(netlink, Band::Game.class_id(), games)
    }

    fn size_queues(&self, netlink: &Netlink) -> io::Result<()> {
        self.set_queue(netlink, Band::Game, self.real_time_queue)?;
        self.set_queue(netlink, Band::Video, self.real_time_queue)?;
        self.set_queue(netlink, Band::Elastic, self.queue)
    }

    /// A class sends at its `rate` whatever the others do, and borrows up to its `ceil`.
    fn set_class(&self, netlink: &Netlink, id: u32, [rate, ceil]: [u64; 2]) -> io::Result<()> {
        let (_, framing) = self.shape.for_htb();
        let spec = |rate: u64| RateSpec {
            rate: u32::try_from(rate).unwrap_or(u32::MAX),
            ..framing
        };
        let burst = (BURST.as_nanos() / uapi::TICK_NANOS) as u32;
        let class = ClassOptions {
            rate: spec(rate),
            ceil: spec(ceil),
            buffer: burst,
            cbuffer: burst,
            // Bands that both want more take turns, frame by frame.
            quantum: FULL_FRAME,
            level: 0,
            priority: 0,
        };
        let options = emit(&[
            (uapi::HTB_PARMS, class.as_bytes()),
            (uapi::HTB_RATE64, rate.as_bytes()),
            (uapi::HTB_CEIL64, ceil.as_bytes()),
        ]);
        let parent = if id == LINK_CLASS { HANDLE } else { LINK_CLASS };
        Message::new(RTM_NEWTCLASS, self.interface, parent, id)
            .with("htb", &options)
            .set(netlink)
    }

    fn set_queue(&self, netlink: &Netlink, band: Band, queue: Queue) -> io::Result<()> {
        let handle = HANDLE + ((band as u32) << u16::BITS);
        let message = Message::new(RTM_NEWQDISC, self.interface, band.class_id(), handle);
        message
            .with(queue.kind(), &queue.options(self.shape.rate))
            .set(netlink)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_frame_takes_htb_as_long_as_it_takes_the_link() {
        let shape = |framing, is_ethernet| {
            let (rate, spec) = Shape {
                rate: 1_000_000,
                framing,
                is_ethernet,
            }
            .for_htb();
            (rate, spec.overhead, spec.link_layer == uapi::LINKLAYER_ATM)
        };
        let plain = |overhead| LinkLayer::new(overhead, 0, Encoding::None);
        assert_eq!(shape(plain(4), true), (1_000_000, 4, false));
        assert_eq!(shape(plain(4), false), (1_000_000, 18, false));
        assert_eq!(shape(plain(-14), true), (1_000_000 * 1514 / 1500, 0, false));
        assert_eq!(
            shape(LinkLayer::new(26, 0, Encoding::Atm), true),
            (1_000_000, 26, true)
        );
        let vdsl = LinkLayer::new(16, 0, Encoding::Ptm);
        assert_eq!(shape(vdsl, true), (1_000_000 * 1530 / 1554, 16, false));
    }
}
