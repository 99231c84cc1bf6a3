//! The state of one flow: an entry of the kernel's table.
//!
//! The two directions may run on two CPUs at once, without a lock. Each window has one writer,
//! the direction of its acknowledgements, so that race can only blur a measurement. A NIC keeps
//! one direction on one CPU. A veth does not, and two acknowledgements that race there may move
//! the window's edge back, which senders must put up with (RFC 9293, 3.8.6).

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ack_clock::AckClock;
use super::checksum::Offload;
use super::classify::{Class, Classifier};
use super::forecast::ArrivalForecast;
use super::handshake::Handshake;
use super::line::{CARRIER, Route};
use super::maps::{Allowance, Direction, FlowKey, Report, Settings, Traffic, UNLIMITED};
use super::meter::{AckCounter, Meter};
use super::pacer::Pacer;
use super::packet::Packet;
use super::rtt::{PathRtt, RttSampler};
use super::units::{SECOND, before};
use super::window::Window;
use super::work::Work;
use crate::ip::{TCP, UDP};

/// How long a quiet entry stays. A connection that has ended or is opening needs only the time
/// to send its FIN or SYN again.
const CLOSED_LIFE: u64 = 5 * SECOND;
/// An open connection's scales cannot be learned again, and browsers keep connections for minutes.
pub(super) const ESTABLISHED_LIFE: u64 = 1800 * SECOND;
/// A short UDP exchange, such as DNS, is over once its retries are.
const EXCHANGE_LIFE: u64 = 10 * SECOND;
/// Any other flow keeps its class across the pause between a game's rounds.
pub(super) const IDLE_LIFE: u64 = 60 * SECOND;

/// How one direction of a flow is kept to its share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    /// It is left alone.
    None,
    /// By TCP's advertised window.
    Window,
    /// By a virtual queue: delayed acknowledgements, then marks or drops.
    Queue,
}

/// The fast lane of the packets that travel in one direction.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct FastLane {
    /// The coarse time at which it was opened. It is closed at any other.
    pub(super) tick: u32,
    /// What its packets may still carry, and what they may still acknowledge.
    pub(super) payload: u32,
    pub(super) acked: u32,
}

/// Everything about the data that flows in one direction.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct HalfFlow {
    pub(super) meter: Meter,
    pub(super) pacer: Pacer,
    /// The round trip to this data's receiver.
    pub(super) rtt: RttSampler,
    pub(super) window: Window,
    pub(super) ack_bytes: u32,
    pub(super) acks: AckCounter,
    pub(super) forecast: ArrivalForecast,
    /// The last acknowledgement that was not held, and its window field.
    pub(super) passed_ack: u32,
    pub(super) passed_window: u32,
    pub(super) lane: FastLane,
    /// The pace that the daemon chose for this very flow, or zero.
    granted: u32,
}

/// One entry of the flow table.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Flow {
    /// When its first packet passed, or zero before that.
    pub first_seen_ns: u64,
    pub(super) reported_ns: u64,
    pub(super) halves: [HalfFlow; 2],
    pub(super) classifier: Classifier,
    pub(super) ack_clock: AckClock,
    pub(super) handshake: Handshake,
    /// Of its TCP segments.
    pub offload: Offload,
    /// The VLAN tag that the kernel kept beside the last frame to the client, or zero. Hardware
    /// may hide the same tag from XDP.
    pub tag: u32,
    /// Offset of the IP header in that frame.
    pub down_ip_at: u32,
    /// The interface by which that frame entered the host, or zero before the first.
    pub ingress_ifindex: u32,
    pub(super) unreported_bytes: u32,
    /// The client's MAC address, or zeros.
    pub mac: [u8; 6],
    pub(super) dscp: [u8; 2],
    /// Whether both ends are in the home.
    pub local: u8,
    pub(super) forced_class: u8,
    /// Whether it was seen from both of its ends, as a flow between two LAN interfaces is.
    pub mirrored: u8,
    /// The code of the last [`Note`](super::Note) on it that was logged.
    pub logged_note: u8,
    #[doc(hidden)]
    pub route: Route,
}

impl Flow {
    /// Takes on the daemon's allowance.
    #[inline(always)]
    pub fn allow(&mut self, allowance: &Allowance) {
        let [up, down] = &mut self.halves;
        [up.granted, down.granted] = allowance.pace;
        self.forced_class = allowance.class as u8;
        self.route.carrier = u8::from(allowance.class & CARRIER != 0);
    }

    /// Whether that allowance would change the class that a rule gives it.
    #[inline(always)]
    pub fn is_reclassified_by(&self, allowance: &Allowance) -> bool {
        self.forced_class != allowance.class as u8
    }

    /// Puts the allowance in force, or the defaults.
    #[inline(always)]
    pub(super) fn set_paces(&mut self, settings: &Settings) {
        for (half, default) in self.halves.iter_mut().zip(settings.default_pace) {
            half.pacer.pace = match half.granted {
                _ if self.route.carrier != 0 => UNLIMITED,
                0 if self.local != 0 => settings.local_pace,
                0 => default,
                pace => pace,
            };
        }
    }

    /// The class in force.
    #[inline(always)]
    pub fn class(&self, key: &FlowKey) -> Class {
        match Class::from_code(self.forced_class) {
            Some(class) => class,
            None if key.protocol == TCP.into() => Class::Tcp,
            None => self.classifier.class(),
        }
    }

    #[inline(always)]
    pub(super) fn is_forced_real_time(&self) -> bool {
        Class::from_code(self.forced_class).is_some_and(Class::is_real_time)
    }

    /// How data in `direction` is kept to its share.
    #[inline(always)]
    pub fn control(&self, class: Class, direction: Direction) -> Control {
        let half = &self.halves[direction as usize];
        // Video is limited only by name, when it crowds everything else out.
        let named = half.granted != 0;
        let may_be_game =
            class == Class::Game || (self.forced_class == 0 && self.classifier.is_undecided());
        if half.pacer.pace == UNLIMITED || may_be_game || (class == Class::Video && !named) {
            Control::None
        } else if self.handshake.is_writable() && half.window.unrestrained == 0 {
            Control::Window
        } else {
            Control::Queue
        }
    }

    /// The half for the data in `direction`, and the other.
    #[inline(always)]
    pub(super) fn split(&mut self, direction: Direction) -> (&mut HalfFlow, &mut HalfFlow) {
        let [up, down] = &mut self.halves;
        match direction {
            Direction::Up => (up, down),
            Direction::Down => (down, up),
        }
    }

    /// Whether a later acknowledgement has overtaken this held one, which is then of no use.
    #[inline(always)]
    pub fn has_superseded(&self, packet: &Packet, direction: Direction) -> bool {
        let data = &self.halves[1 - direction as usize];
        let (ack, window) = (packet.tcp.ack, u32::from(packet.tcp.window));
        packet.is_tcp()
            && (before(ack, data.passed_ack)
                || (ack == data.passed_ack && window < data.passed_window))
    }

    /// Notes that a packet left at once, and not at the time from which its probe counts.
    #[inline(always)]
    pub fn note_refused_hold(&mut self, direction: Direction) {
        self.halves[direction as usize].rtt.forget_probes();
    }

    /// Writes the flow's report, and starts the wait for the next.
    #[inline(always)]
    pub fn report(&mut self, work: &Work, report: &mut Report) {
        let (key, now) = (&work.packet.key, work.now);
        (self.reported_ns, self.unreported_bytes) = (now, 0);
        report.time_ns = now;
        report.key = *key;
        for (index, half) in self.halves.iter().enumerate() {
            report.traffic[index] = Traffic {
                bytes: half.meter.bytes as u32,
                ack_bytes: half.ack_bytes,
                throttled: half.pacer.throttled,
            };
            report.rtt[index] = half.rtt.measured;
        }
        report.rtt[Direction::Up as usize].unloaded_us |= self.ack_clock.rtt_us;
        let from_server = &self.halves[Direction::Down as usize].rtt;
        (report.stamp, report.stamp_seen_us) = (from_server.stamp, from_server.stamp_seen_us);
        report.mac = self.mac;
        report.dscp = self.dscp;
        report.class = self.class(key) as u8;
        report.forced_class = self.forced_class;
        report.local = self.local;
        report.closed = self.handshake.is_closed().into();
        report.entry = self.first_seen_ns as u32;
    }

    /// The totals of one direction.
    pub fn meter(&self, direction: Direction) -> &Meter {
        &self.halves[direction as usize].meter
    }

    /// The window that the sender of `direction` was last given, in bytes.
    pub fn window(&self, direction: Direction) -> Option<u32> {
        self.halves[direction as usize]
            .window
            .size()
            .filter(|_| self.handshake.is_writable())
    }

    /// The unloaded and the usual round trip between the two ends, once sampled.
    pub fn round_trip_us(&self) -> Option<(u32, u32)> {
        let [up, down] = &self.halves;
        let path = PathRtt::through(&up.rtt, &down.rtt);
        (up.rtt.measured.unloaded_us != 0).then_some((path.unloaded_us, path.usual_us))
    }

    /// When its last packet passed.
    #[inline(always)]
    pub fn last_seen_ns(&self) -> u64 {
        self.halves[0]
            .meter
            .last_seen_ns
            .max(self.halves[1].meter.last_seen_ns)
    }

    /// Whether it has been quiet for so long that its entry should go, from a table that
    /// may be `crowded`.
    pub fn has_expired(&self, key: &FlowKey, now: u64, crowded: bool) -> bool {
        let life = if self.handshake.is_closed() || self.handshake.is_opening() {
            CLOSED_LIFE
        } else if self.handshake.is_writable() && !crowded {
            ESTABLISHED_LIFE
        } else if key.protocol == UDP.into() && self.classifier.class() == Class::Other {
            EXCHANGE_LIFE
        } else {
            IDLE_LIFE
        };
        // An entry that the kernel has only just made has no time yet.
        self.first_seen_ns != 0 && now.saturating_sub(self.last_seen_ns()) > life
    }
}
