//! Samples the round trip from the gateway to one end of a TCP connection.
//!
//! A packet on its way to that end leaves a probe: a value that the end can only send back once
//! the packet has reached it. A sample is therefore never too short, though it may be too long.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::maps::RttReport;
use super::packet::Packet;
use super::segment::{ACK, FIN, SYN};
use super::units::before;

/// Probes in flight at once, and so samples per round trip.
const PROBES: usize = 4;

/// Nothing needs samples more often than this.
const MIN_SPACING_US: u32 = 2_000;

/// Stands in until the first sample: a typical path on the internet.
const ASSUMED_US: u32 = 40_000;

/// An answer that took longer was not held up by the network.
const MAX_SAMPLE_US: u32 = 5_000_000;

/// The usual round trip sizes the window's ceiling. It must follow a longer route or a jittery
/// radio, but slowly and only so far: a ceiling that followed a queue would feed it. So it rises
/// by a small part of a sample's excess, and falls four times as fast.
const RISE_WEIGHT: u32 = 32;
const FALL_WEIGHT: u32 = 8;
/// An excess counts up to half of the usual round trip and this much, so one stall does little.
const MAX_EXCESS_US: u32 = 10_000;
/// It ends at this many times the unloaded round trip, and this much for Wi-Fi on a short path.
const MAX_USUAL_FACTOR: u32 = 3;
const MAX_USUAL_EXTRA_US: u32 = 30_000;

/// Waits for the acknowledgement of data, or of a SYN.
const DATA: u8 = 0;
/// Waits for the echo of an acknowledgement's time stamp.
const STAMP: u8 = 1;
/// Waits for data beyond the old edge of the window: all there is without time stamps.
const EDGE: u8 = 2;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Probe {
    value: u32,
    sent_us: u32,
    /// When the next data left. An acknowledgement of that too was not sent before it arrived.
    followed_us: u32,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct RttSampler {
    pub(super) measured: RttReport,
    probes: [Probe; PROBES],
    last_probe_us: u32,
    /// The end of the highest data sent that way.
    sent: u32,
    /// The latest time stamp sent that way, and when it first arrived.
    pub(super) stamp: u32,
    pub(super) stamp_seen_us: u32,
    /// Probes from `answered` up to `started` are in flight. All are of one `kind`.
    started: u8,
    answered: u8,
    kind: u8,
    has_sent: u8,
}

impl RttSampler {
    /// Notes a segment that came at `now_us`, and leaves for the far end at `leaves_us`. It may
    /// have `opened` the window beyond its `old_edge`.
    #[inline(always)]
    pub(super) fn send(
        &mut self,
        packet: &Packet,
        now_us: u32,
        leaves_us: u32,
        old_edge: u32,
        opened: bool,
    ) {
        let tcp = &packet.tcp;
        let new_stamp = tcp.has_stamps && tcp.stamp != self.stamp;
        if new_stamp {
            self.stamp = tcp.stamp;
            self.stamp_seen_us = now_us | 1; // Zero would mean "no time stamps".
        }
        let length = packet.payload + u32::from(tcp.flags & (SYN | FIN) != 0);
        if length > 0 {
            let end = tcp.seq.wrapping_add(length);
            if self.has_sent != 0 && !before(self.sent, end) {
                // A retransmission: nobody can tell which copy gets acknowledged (Karn's rule).
                return self.forget_probes();
            }
            let last = &mut self.probes[usize::from(self.started.wrapping_sub(1)) % PROBES];
            if last.value == self.sent {
                last.followed_us = leaves_us;
            }
            self.has_sent = 1;
            self.sent = end;
            self.start(DATA, end, leaves_us);
        } else if new_stamp {
            self.start(STAMP, tcp.stamp, leaves_us);
        } else if opened && !tcp.has_stamps {
            self.start(EDGE, old_edge.wrapping_add(1), leaves_us);
        }
    }

    #[inline(always)]
    pub(super) fn forget_probes(&mut self) {
        self.answered = self.started;
    }

    #[inline(always)]
    fn start(&mut self, kind: u8, value: u32, now_us: u32) {
        let in_flight = usize::from(self.started.wrapping_sub(self.answered));
        let age = now_us.wrapping_sub(self.last_probe_us);
        let spacing = (self.measured.usual_us / PROBES as u32).max(MIN_SPACING_US);
        let too_soon = age < spacing && self.measured.unloaded_us != 0;
        if in_flight > 0 && (age > MAX_SAMPLE_US || (kind == DATA && self.kind != DATA)) {
            // Data is answered at once, so its probes displace the other kinds.
            self.forget_probes();
        } else if in_flight >= PROBES || (in_flight > 0 && kind != self.kind) || too_soon {
            return;
        }
        self.kind = kind;
        self.last_probe_us = now_us;
        self.probes[usize::from(self.started) % PROBES] = Probe {
            value,
            sent_us: now_us,
            followed_us: now_us,
        };
        self.started = self.started.wrapping_add(1);
    }

    /// Whether a segment for the far end follows the last in order, with the same time stamp.
    #[inline(always)]
    pub(super) fn is_continued_by(&self, packet: &Packet) -> bool {
        packet.tcp.stamp == self.stamp && (packet.payload == 0 || packet.tcp.seq == self.sent)
    }

    /// Notes such a segment, without a probe.
    #[inline(always)]
    pub(super) fn skip(&mut self, payload: u32) {
        self.sent = self.sent.wrapping_add(payload);
    }

    /// Whether a segment for the far end starts anywhere but where the last one ended.
    #[inline(always)]
    pub(super) fn is_out_of_order(&self, packet: &Packet) -> bool {
        self.has_sent != 0 && self.sent != packet.tcp.seq
    }

    /// Whether data that was sent before this segment has yet to pass.
    #[inline(always)]
    pub(super) fn is_overtaken_by(&self, packet: &Packet) -> bool {
        self.has_sent != 0 && before(self.sent, packet.tcp.seq)
    }

    /// What a segment from the far end shows to have reached it, in the terms of the probes.
    #[inline(always)]
    fn reached(&self, packet: &Packet) -> u32 {
        match self.kind {
            DATA => packet.tcp.ack,
            STAMP => packet.tcp.echo,
            _ => packet.tcp.seq.wrapping_add(packet.payload),
        }
    }

    /// Whether a segment from the far end answers a probe.
    #[inline(always)]
    pub(super) fn is_answered_by(&self, packet: &Packet) -> bool {
        let oldest = &self.probes[usize::from(self.answered) % PROBES];
        self.started != self.answered
            && !before(self.reached(packet), oldest.value)
            && packet.tcp.flags & ACK != 0
            && (self.kind != STAMP || packet.tcp.has_stamps)
    }

    /// Takes the sample from such a segment, which may acknowledge `several` at once.
    #[inline(never)]
    pub(super) fn receive(&mut self, packet: &Packet, now_us: u32, several: bool) {
        let reached = self.reached(packet);
        let (mut sample, mut prompt) = (0, false);
        for _ in 0..PROBES {
            let probe = self.probes[usize::from(self.answered) % PROBES];
            if self.started == self.answered || before(reached, probe.value) {
                break;
            }
            self.answered = self.answered.wrapping_add(1);
            let exact = reached == probe.value;
            sample = now_us
                .wrapping_sub(if exact {
                    probe.sent_us
                } else {
                    probe.followed_us
                })
                .max(1);
            prompt = !exact;
        }
        if (1..MAX_SAMPLE_US).contains(&sample) {
            self.record(sample);
            // A receiver delays its acknowledgement only for a lone segment.
            self.measured.prompt = u16::from(self.kind == DATA && (prompt || several));
        }
    }

    #[inline(always)]
    fn record(&mut self, sample: u32) {
        let rtt = &mut self.measured;
        if rtt.unloaded_us == 0 {
            (rtt.unloaded_us, rtt.usual_us) = (sample, sample);
        }
        rtt.unloaded_us = rtt.unloaded_us.min(sample);
        let usual = rtt.usual_us;
        rtt.usual_us = if sample > usual {
            let risen = usual + (sample - usual).min(usual / 2 + MAX_EXCESS_US) / RISE_WEIGHT;
            risen.min(rtt.unloaded_us * MAX_USUAL_FACTOR + MAX_USUAL_EXTRA_US)
        } else {
            usual - (usual - sample) / FALL_WEIGHT
        };
        rtt.latest_us = sample;
        rtt.samples = rtt.samples.wrapping_add(1);
    }
}

/// The round trip between a flow's two ends.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PathRtt {
    pub(super) unloaded_us: u32,
    pub(super) usual_us: u32,
}

impl PathRtt {
    #[inline(always)]
    pub(super) fn through(server: &RttSampler, client: &RttSampler) -> Self {
        let (server, client) = (&server.measured, &client.measured);
        let assumed = if server.unloaded_us == 0 {
            ASSUMED_US
        } else {
            0
        };
        Self {
            unloaded_us: server.unloaded_us + client.unloaded_us + assumed,
            usual_us: server.usual_us + client.usual_us + assumed,
        }
    }
}
