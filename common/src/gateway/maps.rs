//! The layouts through which the kernel programs and the daemon talk.

use core::net::SocketAddr;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::calendar::Tempo;
use super::link_layer::LinkLayer;
use crate::ip::{Address, ip_addr};

/// The way a packet travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the LAN.
    Up = 0,
    /// To the LAN.
    Down = 1,
}

impl Direction {
    /// Both, in the order in which they index arrays.
    pub const BOTH: [Self; 2] = [Self::Up, Self::Down];

    /// The other way.
    #[inline(always)]
    pub fn reversed(self) -> Self {
        match self {
            Self::Up => Self::Down,
            Self::Down => Self::Up,
        }
    }
}

/// Names a flow, the same in both directions. The client is the end on the LAN.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
)]
#[repr(C)]
pub struct FlowKey {
    /// The address on the LAN.
    pub client: Address,
    /// The other address.
    pub server: Address,
    /// Zero for protocols without ports, and for later fragments.
    pub client_port: u16,
    /// As `client_port`.
    pub server_port: u16,
    /// The IP protocol number.
    pub protocol: u32,
}

impl FlowKey {
    /// The client's and the server's address and port.
    pub fn ends(&self) -> (SocketAddr, SocketAddr) {
        (
            SocketAddr::new(ip_addr(self.client), self.client_port),
            SocketAddr::new(ip_addr(self.server), self.server_port),
        )
    }

    /// The same flow, seen from its other end.
    #[inline(always)]
    pub fn reversed(&self) -> Self {
        Self {
            client: self.server,
            server: self.client,
            client_port: self.server_port,
            server_port: self.client_port,
            protocol: self.protocol,
        }
    }
}

/// The pace of a flow that is not limited.
pub const UNLIMITED: u32 = u32::MAX;

/// What holds for all flows. The daemon writes it on every tick.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Settings {
    /// Past this time the programs touch nothing.
    pub lease_ns: u64,
    /// Past this time they hand no frame to the daemon. It ends before the lease, because a
    /// frame that a dead daemon holds is lost.
    pub hold_lease_ns: u64,
    /// A busy flow reports no more often than once for this many bytes.
    pub report_bytes: u32,
    /// Connections opened since the daemon last wrote this. The kernel counts them.
    pub newcomers: u32,
    /// For each direction, the pace of a flow without an [`Allowance`].
    pub default_pace: [u32; 2],
    /// For each direction, the bytes that a new connection's sender may start with.
    pub first_flight: [u32; 2],
    /// For each direction, how fast the internet link's calendar is filled.
    pub tempo: [Tempo; 2],
    /// The default pace of flows within the home.
    pub local_pace: u32,
    /// Bytes that the link adds to each Ethernet frame, besides those of its [`LinkLayer`].
    pub overhead: u8,
    /// Whether the daemon sleeps, and a report should wake it.
    pub wake: u8,
    /// Whether real-time flows get Wi-Fi's voice and video marks.
    pub mark: u8,
    /// Bit `1 << direction` is set while that direction's capacity is a guess, which must not
    /// cost any packet.
    pub guessing: u8,
}

/// The one entry of the kernel's map of settings.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[non_exhaustive]
pub struct SettingsEntry {
    /// What the controller plans on each tick.
    pub settings: Settings,
    /// The internet link's framing.
    pub link: LinkLayer,
}

/// What the daemon grants one flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Allowance {
    /// For each direction, the flow's share. Zero stands for the default.
    pub pace: [u32; 2],
    /// The code of the [`Class`](super::Class) that a rule gives it, or zero.
    pub class: u32,
}

/// An allowance on its way to its flow.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Grant {
    /// The flow.
    pub key: FlowKey,
    /// What it gets.
    pub allowance: Allowance,
}

/// The daemon hands grants over behind an Ethernet header, in a frame that must fit a page beside
/// the kernel's bookkeeping. That grows with `MAX_SKB_FRAGS`, so the frame takes under half.
pub const GRANTS_AT_ONCE: usize = 32;

/// Running totals of one direction of a flow. They wrap.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Traffic {
    /// Bytes on the link.
    pub bytes: u32,
    /// The part of them in bare acknowledgements, which no window can slow.
    pub ack_bytes: u32,
    /// Times that the flow wanted more than its pace.
    pub throttled: u32,
}

/// The round trip from the gateway to one end of a flow.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RttReport {
    /// The least ever seen, or zero.
    pub unloaded_us: u32,
    /// A slow average.
    pub usual_us: u32,
    /// The last sample.
    pub latest_us: u32,
    /// Counts the samples.
    pub samples: u16,
    /// Whether the far end answered at once. Other samples include a delayed acknowledgement's
    /// timer, or the time that a sender sat idle.
    pub prompt: u16,
}

/// What an active flow tells the daemon, many times a second.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Report {
    /// When it was made.
    pub time_ns: u64,
    /// The flow.
    pub key: FlowKey,
    /// Its totals, for each direction.
    pub traffic: [Traffic; 2],
    /// The round trips to the server and to the client, indexed by the direction that leads there.
    pub rtt: [RttReport; 2],
    /// The server's latest TCP time stamp.
    pub stamp: u32,
    /// When that stamp first arrived, or zero without time stamps.
    pub stamp_seen_us: u32,
    /// The client's MAC address, or zeros.
    pub mac: [u8; 6],
    /// For each direction, the DSCP that the sender chose.
    pub dscp: [u8; 2],
    /// The code of the class in force.
    pub class: u8,
    /// The code of the class that a rule gave it, or zero.
    pub forced_class: u8,
    /// Whether both ends are in the home.
    pub local: u8,
    /// Whether the connection has ended.
    pub closed: u8,
    /// Differs from that of an earlier entry for the same flow, whose allowance went with it.
    pub entry: u32,
}

/// The longest frame that is held: any bare TCP acknowledgement fits, and most of QUIC's.
pub const MAX_HELD_FRAME: usize = 160;

/// A held frame on its way back has this and its complement at the start of its control block,
/// `skb->cb`. The program that sees them clears them.
pub const REPLAY_MARK: u32 = 0xfa17_1a60;

/// An acknowledgement that came too early. The daemon puts it back at the given time.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct HeldFrame {
    /// When to put it back.
    pub release_ns: u64,
    /// The interface on which it was taken.
    pub interface: u32,
    /// A VLAN tag that was kept beside the frame, as its four bytes lie on the wire, or zero.
    pub tag: u32,
    /// How much of `bytes` is used.
    pub length: u16,
    /// Offset of the IP header. Zero on an interface without Ethernet headers.
    pub ip_at: u16,
    /// Whether it was travelling [`Direction::Down`].
    pub down: u16,
    /// Whether a tc program took it, and will see it again.
    pub from_tc: u16,
    /// The frame.
    pub bytes: [u8; MAX_HELD_FRAME],
}

/// What the kernel keeps beside a frame's bytes, named as in `struct __sk_buff`. Firewalls, policy
/// routing and schedulers go by it. A frame that XDP took has none yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[non_exhaustive]
pub struct Metadata {
    /// The firewall's mark.
    pub mark: u32,
    /// The class or band in a scheduler.
    pub priority: u32,
    /// The flow's hash, which picks a CPU and a queue, or zero.
    pub hash: u32,
    /// The interface by which it entered the host, or zero.
    pub ingress_ifindex: u32,
    /// The class that an ingress filter gave it.
    pub tc_index: u32,
    /// The device's queue.
    pub queue_mapping: u32,
    /// Whether it was taken on an internet link, where packets to the LAN come in and do not go out.
    pub on_internet_link: u64,
}

/// A held frame with all that it had.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
#[non_exhaustive]
pub struct HeldPacket {
    /// Its bytes, and its place and time.
    pub frame: HeldFrame,
    /// The rest.
    pub metadata: Metadata,
}

impl From<HeldFrame> for HeldPacket {
    fn from(frame: HeldFrame) -> Self {
        let metadata = Metadata::default();
        Self { frame, metadata }
    }
}

/// Indices of the kernel's counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Counter {
    /// Packets that passed untouched because they are not IP or make no sense.
    Unparsed,
    /// Packets that passed untouched because the flow table was full.
    TableFull,
    /// Windows lowered.
    Rewritten,
    /// Packets marked as having met congestion.
    Marked,
    /// Packets dropped.
    Dropped,
    /// Acknowledgements handed to the daemon.
    Held,
    /// Acknowledgements that passed at once because the ring to the daemon was full.
    HoldRefused,
    /// Reports lost because their ring was full.
    ReportsLost,
    /// Bytes that have crossed the internet link upward.
    DeliveredUp,
    /// The same downward.
    DeliveredDown,
    /// Bytes that have crossed the LAN, either way.
    DeliveredLan,
}

/// The kernel's counters, indexed by [`Counter`].
pub type Counters = [u64; Counter::DeliveredLan as usize + 1];
