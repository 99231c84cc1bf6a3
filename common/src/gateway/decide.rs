//! The full decision for one packet, in steps.
//!
//! The usual steps are inlined, since a call costs as much as dozens of instructions on a CPU
//! that guards its returns. They pass nothing to each other but through the flow and the work.

use zerocopy::FromZeros;

use super::calendar::Calendar;
use super::classify::Class;
use super::flow::{Control, Flow};
use super::maps::{Direction, Settings, UNLIMITED};
use super::pacer::Policed;
use super::packet::{ACK, RST};
use super::rtt::Path;
use super::window::Terms;
use super::work::{Fate, Work};
use super::{MILLISECOND, before, micros, next_step};

/// A busy flow reports once for each tick of the controller, and a thin one far less often.
const BUSY_REPORT: u64 = 8 * MILLISECOND;
const THIN_REPORT: u64 = 200 * MILLISECOND;

/// Simultaneous new connections that divide the first flight.
const MAX_NEWCOMERS: u32 = 64;

const ECN: u8 = 0b11;
/// The DSCP values that RFC 8325 maps to Wi-Fi's voice and video queues.
const EXPEDITED: u8 = 46 << 2;
const AF41: u8 = 34 << 2;

impl Flow {
    /// Decides what happens to a packet that [`Flow::pass_quickly`] has turned away.
    #[inline(always)]
    pub fn handle(
        &mut self,
        work: &mut Work,
        direction: Direction,
        now: u64,
        settings: &mut Settings,
        calendars: &mut [Calendar; 2],
    ) {
        (work.now, work.now_us) = (now, micros(now));
        self.set_paces(settings);
        next_step();
        self.count(work, direction, settings);
        next_step();
        if work.packet.is_tcp() {
            self.follow_tcp(work, direction, settings, calendars);
        }
        next_step();
        self.enforce(work, direction, settings);
        next_step();
        if work.packet.is_tcp() {
            self.time(work, direction);
        }
        next_step();
        self.open_lane(work, direction);
    }

    #[inline(always)]
    fn follow_tcp(
        &mut self,
        work: &mut Work,
        direction: Direction,
        settings: &mut Settings,
        calendars: &mut [Calendar; 2],
    ) {
        if !work.packet.is_plain_tcp() || self.handshake.has_ended() {
            self.follow_handshake(work, direction, settings);
        }
        next_step();
        let back = direction.reversed() as usize;
        (work.restrains, work.terms.steady) = (false, false);
        work.old_edge = self.halves[back].window.edge;
        self.acknowledge(work, direction, settings);
        next_step();
        self.schedule(work, direction, settings, &mut calendars[back]);
        next_step();
        if work.packet.payload > 0 {
            let calendar = &mut calendars[direction as usize];
            self.book_unexpected(work, direction, settings, calendar);
        }
    }

    #[inline(always)]
    fn count(&mut self, work: &mut Work, direction: Direction, settings: &Settings) {
        let Work {
            ref packet,
            now,
            bytes,
            ..
        } = *work;
        self.dscp[direction as usize] = packet.traffic_class >> 2;
        self.unreported_bytes = self.unreported_bytes.wrapping_add(bytes);
        let interval = if self.unreported_bytes >= settings.report_bytes {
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
        next_step();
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
        next_step();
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
    #[inline(always)]
    fn acknowledge(&mut self, work: &mut Work, direction: Direction, settings: &Settings) {
        let Work {
            packet,
            terms,
            verdict,
            now,
            now_us,
            invited,
            restrains,
            ..
        } = work;
        if packet.tcp.flags & (ACK | RST) != ACK {
            return;
        }
        self.set_terms(terms, settings);
        next_step();
        let (_, data) = self.split(direction);
        let arrived = data
            .receipts
            .count(packet.tcp.ack, packet.is_bare_ack(), terms.mss);
        if arrived > 0 {
            verdict.confirmed = terms.link_bytes(arrived);
        }
        next_step();
        if !self.handshake.is_writable() {
            return;
        }
        let exempt = self.is_forced_real_time() | packet.fragile | (*now >= settings.lease_ns);
        let (_, data) = self.split(direction);
        if !data.window.is_obeyed(packet.tcp.ack, terms.mss) {
            return self.handshake.give_up();
        }
        if exempt || data.pacer.pace == UNLIMITED {
            terms.steady = true;
            return data.window.follow(packet);
        }
        let payload = (data.window).grant(packet, (*now, *now_us), terms, &mut data.pacer);
        verdict.window = terms.field;
        // A segment that invites nothing and cannot be held has no need of a schedule.
        if payload > 0 || packet.payload == 0 {
            (*restrains, *invited) = (data.window.overdrawn == 0, terms.link_bytes(payload));
        }
    }

    /// Pays for the data that a window invites, and holds the acknowledgement until both the flow
    /// and the link have time for that data.
    #[inline(always)]
    fn schedule(
        &mut self,
        work: &mut Work,
        direction: Direction,
        settings: &Settings,
        calendar: &mut Calendar,
    ) {
        if !work.restrains {
            return;
        }
        let crosses_link = self.local == 0;
        let (this, data) = self.split(direction);
        work.leaves = data.pacer.paid_up(work.now);
        work.can_hold =
            work.packet.is_bare_ack() && work.packet.small && work.now < settings.hold_lease_ns;
        // A thin flow, such as a game's, never waits.
        work.waits = work.can_hold && work.invited > 0 && work.terms.acked >= work.terms.mss / 2;
        if !work.waits {
            work.leaves = work.now;
        }
        next_step();
        if work.invited > 0 && crosses_link && data.forecast.holds() {
            let arrives = work.leaves + u64::from(this.rtt.measured.unloaded_us) * 1000;
            let tempo = &settings.tempo[direction.reversed() as usize];
            work.leaves += calendar.book(tempo, arrives, work.invited, &mut work.booking);
            data.pacer.note_wait(work.now, work.leaves);
        }
        next_step();
        let Work { now, invited, .. } = *work;
        if work.can_hold {
            let wanted = if work.waits { work.leaves } else { now };
            let wanted = (data.pacer).before_probe(now, wanted, work.terms.path.unloaded_us);
            work.verdict.hold(data.pacer.release_time(now, wanted));
            next_step();
            data.pacer.note_hold(now);
        }
        // Crowded flows send once in each period of the same length, so those that start together
        // would stay together, and shut all others out in turns. Noise in the price parts them.
        let price = if work.terms.crowded {
            let noise = (now as u32).wrapping_mul(0x9e37_79b9) >> 24;
            invited - invited / 4 + invited / 2 * noise / 255
        } else {
            invited
        };
        data.pacer.charge(now, price);
    }

    /// Books data that no acknowledgement has booked.
    #[inline(always)]
    fn book_unexpected(
        &mut self,
        work: &mut Work,
        direction: Direction,
        settings: &Settings,
        calendar: &mut Calendar,
    ) {
        let bookable = self.local == 0 && self.handshake.is_writable();
        let (data, _) = self.split(direction);
        if !bookable || data.window.overdrawn != 0 {
            return;
        }
        data.forecast.note_pause(work, data.pacer.last_release());
        next_step();
        (data.forecast).check(work, data.window.edge, data.pacer.last_release());
        next_step();
        let total = (data.meter.bytes as u32).wrapping_sub(data.ack_bytes);
        let bytes = data.forecast.take_unbooked(total);
        if bytes > 0 {
            let tempo = &settings.tempo[direction as usize];
            calendar.book_now(tempo, work.now, bytes, &mut work.booking);
        }
    }

    #[inline(always)]
    fn set_terms(&self, terms: &mut Terms, settings: &Settings) {
        let (mss, headers) = self.handshake.sizes();
        terms.path = Path::through(&self.halves[0].rtt, &self.halves[1].rtt);
        terms.mss = mss;
        terms.frame = mss + headers + u32::from(settings.overhead);
    }

    /// Applies the virtual queues, and Wi-Fi's marks.
    #[inline(always)]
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
            // Merged datagrams would be put back as one.
            let whole = !packet.fragile && packet.segments == 1;
            let can_hold = packet.small && whole && now < settings.hold_lease_ns;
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
    #[inline(always)]
    fn time(&mut self, work: &Work, direction: Direction) {
        let (packet, verdict) = (&work.packet, &work.verdict);
        let (this, other) = self.split(direction);
        if other.rtt.is_answered_by(packet) {
            let several = verdict.confirmed > work.terms.frame;
            other.rtt.receive(packet, work.now_us, several);
        }
        next_step();
        let leaves_us = match verdict.fate {
            Fate::Hold => {
                // One that is unset or long past must not seem to lie ahead.
                if packet.tcp.ack.wrapping_sub(other.passed_ack) > 1 << 30 {
                    other.passed_ack = packet.tcp.ack.wrapping_sub(1 << 29);
                }
                micros(verdict.release_ns)
            }
            _ => {
                (other.passed_ack, other.passed_window) = (packet.tcp.ack, verdict.window.into());
                work.now_us
            }
        };
        if verdict.fate != Fate::Drop {
            let opened = before(work.old_edge, other.window.edge);
            this.rtt.send(work, leaves_us, opened);
        }
    }
}
