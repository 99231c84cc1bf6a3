//! The decision for one packet, in steps.
//!
//! The steps are never inlined, and pass nothing to each other but through memory that the
//! kernel's verifier does not track. It then checks each step once, instead of once for every
//! path through the steps before it, which no kernel would accept.

use zerocopy::FromZeros;

use super::calendar::{Booking, Calendar};
use super::classify::Class;
use super::flow::{Control, Flow};
use super::maps::{Counter, Counters, Direction, Settings, UNLIMITED};
use super::pacer::Policed;
use super::packet::{ACK, Packet, RST};
use super::rtt::Path;
use super::window::{IDLE_US, INITIAL_SEGMENTS, Terms};
use super::{MILLISECOND, SECOND, before, micros};

/// A busy flow reports once for each tick of the controller, and a thin one far less often.
const BUSY_REPORT: u64 = 8 * MILLISECOND;
const THIN_REPORT: u64 = 200 * MILLISECOND;
const BUSY_BYTES: u32 = 2_800;

/// Simultaneous new connections that divide the first flight.
const MAX_NEWCOMERS: u32 = 64;

const ECN: u8 = 0b11;
/// The DSCP values that RFC 8325 maps to Wi-Fi's voice and video queues.
const EXPEDITED: u8 = 46 << 2;
const AF41: u8 = 34 << 2;

/// What happens to a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fate {
    /// It goes on.
    #[default]
    Pass,
    /// It goes on with a congestion mark, which `traffic_class` holds.
    Mark,
    /// It goes on at `release_ns`.
    Hold,
    /// It is dropped.
    Drop,
}

/// The decision for one packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// When a held packet goes on.
    pub release_ns: u64,
    /// Bytes in the other direction that it shows to have arrived.
    confirmed: u32,
    /// The TCP window field that it leaves with.
    pub window: u16,
    /// The DSCP and ECN bits that it leaves with.
    pub traffic_class: u8,
    /// The 802.11 user priority for it, or zero to leave that alone.
    pub priority: u8,
    /// What happens to it.
    pub fate: Fate,
    /// Whether the flow should report to the daemon now.
    pub report: bool,
}

/// A packet on its way through the gateway.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// The packet, parsed.
    pub packet: Packet,
    /// The decision, once [`Flow::handle`] has made it.
    pub verdict: Verdict,
    now: u64,
    /// The packet's size with the link's framing.
    bytes: u32,
    terms: Terms,
    booking: Booking,
    /// Whether the gateway's window restrains the sender, and the bytes that it invites. Not an
    /// `Option`: the verifier refuses the undefined payload of a `None`.
    restrains: bool,
    invited: u32,
}

impl Flow {
    /// Decides what happens to `work.packet`, which travels in `direction`.
    #[inline(always)]
    pub fn handle(
        &mut self,
        work: &mut Work,
        direction: Direction,
        now: u64,
        settings: &mut Settings,
        calendars: &mut [Calendar; 2],
    ) {
        let Work { packet, .. } = work;
        let framing = packet.segments.wrapping_mul(settings.overhead.into());
        work.bytes = packet.bytes.wrapping_add(framing);
        work.verdict = Verdict {
            window: packet.tcp.window,
            traffic_class: packet.traffic_class,
            ..Verdict::default()
        };
        (work.now, work.restrains) = (now, false);
        self.count(work, direction);
        if work.packet.is_tcp() {
            self.follow_handshake(work, direction, settings);
            self.acknowledge(work, direction, settings);
            self.schedule(
                work,
                direction,
                settings,
                &mut calendars[direction.reversed() as usize],
            );
            if work.packet.payload > 0 {
                self.book_first_flight(
                    work,
                    direction,
                    settings,
                    &mut calendars[direction as usize],
                );
            }
            self.enforce(work, direction, settings);
            self.time(work, direction);
        } else {
            self.enforce(work, direction, settings);
        }
    }

    #[inline(never)]
    fn count(&mut self, work: &mut Work, direction: Direction) {
        let Work {
            ref packet,
            now,
            bytes,
            ..
        } = *work;
        self.dscp[direction as usize] = packet.traffic_class >> 2;
        self.unreported_bytes = self.unreported_bytes.wrapping_add(bytes);
        let interval = if self.unreported_bytes >= BUSY_BYTES {
            BUSY_REPORT
        } else {
            THIN_REPORT
        };
        // Floods of single packets stay away from the daemon.
        if self.first_seen_ns == 0 {
            self.first_seen_ns = now;
        } else {
            work.verdict.report =
                now.wrapping_sub(self.reported_ns) >= interval || self.reported_ns == 0;
        }
        if packet.is_udp() {
            let [up, down] = &self.halves;
            let (this, other) = if direction == Direction::Up {
                (up, down)
            } else {
                (down, up)
            };
            let seen = [this.meter.last_seen_ns, other.meter.last_seen_ns];
            self.classifier.observe(packet, direction, now, &seen);
        }
        let (this, _) = self.split(direction);
        this.meter.count(now, bytes, packet.segments);
        if packet.is_bare_ack() {
            this.ack_bytes = this.ack_bytes.wrapping_add(bytes);
        }
    }

    #[inline(never)]
    fn follow_handshake(&mut self, work: &mut Work, direction: Direction, settings: &mut Settings) {
        let packet = &work.packet;
        if packet.opens() {
            work.verdict.report = false;
            if self.handshake.open(packet, direction) {
                for half in &mut self.halves {
                    half.window.zero();
                    half.rtt.zero();
                }
            }
            return;
        }
        if packet.accepts()
            && let Some((opener, acceptor)) = self.handshake.accept(packet, direction)
        {
            let (this, other) = self.split(direction);
            // A window belongs to the data that flows toward the end that advertises it.
            (this.window.scale, other.window.scale) = (opener, acceptor);
            // Connections that open together must not each take all that is free.
            settings.newcomers =
                (settings.newcomers + u32::from(self.local == 0)).min(MAX_NEWCOMERS);
            for (half, bytes) in self.halves.iter_mut().zip(settings.first_flight) {
                half.window.first_flight = if self.local == 0 {
                    bytes / settings.newcomers.max(1)
                } else {
                    u32::MAX
                };
            }
        }
        let was_closed = self.handshake.is_closed();
        self.handshake.follow(packet, direction);
        // The daemon hands out the share of a connection that has ended at once.
        work.verdict.report |= self.handshake.is_closed() && !was_closed && self.reported_ns != 0;
    }

    /// Counts what a segment acknowledges, and chooses its window. Both concern the data in the
    /// other direction.
    #[inline(never)]
    fn acknowledge(&mut self, work: &mut Work, direction: Direction, settings: &Settings) {
        let Work {
            packet,
            terms,
            verdict,
            now,
            invited,
            restrains,
            ..
        } = work;
        if packet.tcp.flags & (ACK | RST) != ACK {
            return;
        }
        self.set_terms(terms, settings);
        let exempt = self.is_forced_real_time() | packet.fragile | (*now >= settings.lease_ns);
        let writable = self.handshake.is_writable();
        let (_, data) = self.split(direction);
        let arrived = data
            .receipts
            .count(packet.tcp.ack, packet.is_bare_ack(), terms.mss);
        verdict.confirmed = terms.link_bytes(arrived);
        if !writable {
            return;
        }
        if !data.window.is_obeyed(packet.tcp.ack, terms.mss) {
            return self.handshake.give_up();
        }
        if exempt || data.pacer.pace == UNLIMITED {
            return data.window.follow(packet);
        }
        let payload = data.window.grant(packet, *now, terms, &mut data.pacer);
        verdict.window = terms.field;
        (*restrains, *invited) = (data.window.overdrawn == 0, terms.link_bytes(payload));
    }

    /// Pays for the data that a window invites, and holds the acknowledgement until both the flow
    /// and the link have time for that data.
    #[inline(never)]
    fn schedule(
        &mut self,
        work: &mut Work,
        direction: Direction,
        settings: &Settings,
        calendar: &mut Calendar,
    ) {
        let Work {
            ref packet,
            ref mut verdict,
            now,
            restrains: true,
            invited,
            ref terms,
            ref mut booking,
            ..
        } = *work
        else {
            return;
        };
        let can_hold = packet.is_bare_ack() && packet.small && now < settings.hold_lease_ns;
        let crosses_link = self.local == 0;
        let (this, data) = self.split(direction);
        // A thin flow, such as a game's, never waits.
        let waits = can_hold && invited > 0 && terms.acked >= terms.mss / 2;
        let mut leaves = if waits { data.pacer.paid_up(now) } else { now };
        if invited > 0 && crosses_link {
            let arrives = leaves + u64::from(this.rtt.measured.unloaded_us) * 1000;
            leaves += calendar.book(
                &settings.tempo[direction.reversed() as usize],
                arrives,
                invited,
                booking,
            );
            data.pacer.note_wait(now, leaves);
        }
        if can_hold {
            verdict.hold(
                data.pacer
                    .release_time(now, if waits { leaves } else { now }),
            );
        }
        // Crowded flows send once in each period of the same length, so those that start together
        // would stay together, and shut all others out in turns. Noise in the price parts them.
        let noise = (now as u32).wrapping_mul(0x9e37_79b9) >> 24;
        let price = if terms.crowded {
            invited - invited / 4 + invited / 2 * noise / 255
        } else {
            invited
        };
        data.pacer.charge(now, price);
    }

    /// Books the data that a sender starts with, which no acknowledgement invited. The bookings
    /// after it move back, which gives the queue that it left time to drain.
    #[inline(never)]
    fn book_first_flight(
        &mut self,
        work: &mut Work,
        direction: Direction,
        settings: &Settings,
        calendar: &mut Calendar,
    ) {
        let booked = self.local == 0 && self.handshake.is_writable();
        let (data, _) = self.split(direction);
        // A sender that waits for a held acknowledgement has not paused.
        let since_release = micros(
            work.now
                .saturating_sub(data.pacer.last_release())
                .min(SECOND * 60),
        );
        let pause = micros(work.now)
            .wrapping_sub(data.data_seen_us)
            .min(since_release);
        data.data_seen_us = micros(work.now);
        if pause > work.terms.path.usual_us + IDLE_US {
            data.first_flight = INITIAL_SEGMENTS * work.terms.mss;
        }
        if data.first_flight > 0 && booked {
            data.first_flight = data.first_flight.saturating_sub(work.packet.payload);
            calendar.book(
                &settings.tempo[direction as usize],
                work.now,
                work.bytes,
                &mut work.booking,
            );
        }
    }

    #[inline(never)]
    fn set_terms(&self, terms: &mut Terms, settings: &Settings) {
        let (mss, headers) = self.handshake.sizes();
        terms.path = Path::through(&self.halves[0].rtt, &self.halves[1].rtt);
        terms.mss = mss;
        terms.frame = mss + headers + u32::from(settings.overhead);
    }

    /// Applies the virtual queues, and Wi-Fi's marks.
    #[inline(never)]
    fn enforce(&mut self, work: &mut Work, direction: Direction, settings: &Settings) {
        let Work {
            ref packet,
            ref mut verdict,
            now,
            bytes,
            ..
        } = *work;
        // Losing a fragment wastes a whole datagram, and a later one may be a game's.
        if now >= settings.lease_ns || packet.later_fragment {
            return;
        }
        let class = self.class(&packet.key);
        let is_queued = |flow: &Self, direction: Direction| {
            flow.control(class, direction) == Control::Queue
                && settings.guessing >> direction as u8 & 1 == 0
        };
        let feedback = if packet.is_tcp() {
            packet.payload == 0
        } else {
            packet.small
        };
        // The small packets of an elastic flow are its feedback; those of a flood are the flood.
        if feedback && !class.is_real_time() {
            // Delaying feedback slows any sender that waits for it, whatever it makes of loss.
            let waited_for = packet.is_bare_ack() || (packet.is_udp() && class == Class::BulkUdp);
            let can_hold = packet.small && !packet.fragile && now < settings.hold_lease_ns;
            if waited_for && can_hold && is_queued(self, direction.reversed()) {
                let pacer = &mut self.split(direction).1.pacer;
                verdict.hold(match direction {
                    // A download is answered at once, so its feedback can wait out the virtual queue.
                    Direction::Up => pacer.release_time(now, pacer.paid_up(now)),
                    Direction::Down => pacer.space_feedback(now),
                });
            }
        } else if is_queued(self, direction) {
            match self.split(direction).0.pacer.police(now, bytes) {
                Policed::Pass => {}
                Policed::Signal if packet.traffic_class & ECN != 0 => {
                    verdict.traffic_class |= ECN;
                    verdict.fate = Fate::Mark;
                }
                Policed::Signal | Policed::Drop => verdict.fate = Fate::Drop,
            }
        } else if settings.mark != 0 && direction == Direction::Down && class.is_real_time() {
            let (dscp, priority) = if class == Class::Game {
                (EXPEDITED, 6)
            } else {
                (AF41, 4)
            };
            verdict.traffic_class = dscp | packet.traffic_class & ECN;
            verdict.priority = priority;
        }
    }

    /// Samples round trips, counting from the time at which the segment really leaves.
    #[inline(never)]
    fn time(&mut self, work: &Work, direction: Direction) {
        let Work {
            ref packet,
            ref verdict,
            now,
            ..
        } = *work;
        let (this, other) = self.split(direction);
        other
            .rtt
            .receive(packet, micros(now), verdict.confirmed > work.terms.frame);
        if verdict.fate != Fate::Hold {
            (other.passed_ack, other.passed_window) = (packet.tcp.ack, verdict.window.into());
        }
        let old_edge = core::mem::replace(&mut other.last_edge, other.window.edge);
        if verdict.fate != Fate::Drop {
            let opened = before(old_edge, other.window.edge);
            this.rtt.send(
                packet,
                micros(now.max(verdict.release_ns)),
                opened,
                old_edge,
            );
        }
    }
}

impl Work {
    /// Adds the packet to the totals of what each link has delivered. TCP data that has yet to
    /// cross a link counts there when it is acknowledged.
    #[inline(never)]
    pub fn count_delivery(&self, flow: &Flow, direction: Direction, counters: &mut Counters) {
        let is_data = self.packet.is_tcp() && self.packet.payload > 0;
        let passed = u64::from(self.bytes);
        let unconfirmed = if is_data || self.verdict.fate == Fate::Drop {
            0
        } else {
            passed
        };
        let confirmed = u64::from(self.verdict.confirmed);
        let (up, down, lan) = match direction {
            Direction::Up => (unconfirmed, 0, passed + confirmed),
            Direction::Down => (confirmed, passed, unconfirmed),
        };
        counters[Counter::DeliveredLan as usize] += lan;
        if flow.local == 0 {
            counters[Counter::DeliveredUp as usize] += up;
            counters[Counter::DeliveredDown as usize] += down;
        }
    }
}

impl Verdict {
    #[inline(always)]
    fn hold(&mut self, release_ns: u64) {
        if release_ns != 0 {
            (self.fate, self.release_ns) = (Fate::Hold, release_ns);
        }
    }
}
