//! The steps of the full decision that concern TCP: the handshake, the window, the time at which
//! an acknowledgement leaves, and the round trip.

use zerocopy::FromZeros;

use super::barrier::barrier;
use super::calendar::Calendar;
use super::flow::Flow;
use super::link_layer::LinkLayer;
use super::maps::{Direction, Settings, UNLIMITED};
use super::note::Note;
use super::packet::Packet;
use super::rtt::PathRtt;
use super::segment::{ACK, RST};
use super::units::{FIBONACCI_HASH, MICROSECOND, before, micros};
use super::window::WindowTerms;
use super::work::{Fate, Work};

/// Simultaneous new connections that divide the first flight. Any more would get less than the
/// least that a connection starts with anyway.
const MAX_NEWCOMERS: u32 = 64;

/// An acknowledgement further back than any window reaches (RFC 7323) is unset or long past.
const LARGEST_WINDOW: u32 = 1 << 30;

/// `bytes`, less or more by up to a quarter, as the clock's low bits have it.
#[inline(always)]
fn jittered(bytes: u32, now: u64) -> u32 {
    let noise = (now as u32).wrapping_mul(FIBONACCI_HASH) >> (u32::BITS - u8::BITS);
    bytes - bytes / 4 + bytes / 2 * noise / u32::from(u8::MAX)
}

impl Flow {
    #[inline(always)]
    pub(super) fn follow_tcp(
        &mut self,
        work: &mut Work,
        direction: Direction,
        settings: &mut Settings,
        calendars: &mut [Calendar; 2],
    ) {
        if !work.packet.is_plain_tcp() || self.handshake.has_ended() {
            self.follow_handshake(work, direction, settings);
        }
        barrier();
        let back = direction.reversed() as usize;
        (work.window_limits, work.terms.steady) = (false, false);
        work.old_edge = self.halves[back].window.edge;
        self.acknowledge(work, direction, settings);
        barrier();
        self.schedule(work, direction, settings, &mut calendars[back]);
        barrier();
        if work.packet.payload > 0 {
            let calendar = &mut calendars[direction as usize];
            self.book_unexpected(work, direction, settings, calendar);
        }
    }

    /// Notes a SYN, and tells whether it starts a new connection.
    #[doc(hidden)]
    #[inline(always)]
    pub fn open(&mut self, syn: &Packet, direction: Direction) -> bool {
        let is_new = self.handshake.open(syn, direction);
        if is_new {
            for half in &mut self.halves {
                half.window.zero();
                half.rtt.zero();
            }
        }
        is_new
    }

    #[inline(never)]
    fn follow_handshake(&mut self, work: &mut Work, direction: Direction, settings: &mut Settings) {
        let packet = &work.packet;
        if packet.opens() {
            work.verdict.report = false;
            let was_opening = self.handshake.is_opening();
            if !self.open(packet, direction) && was_opening && !self.handshake.is_opening() {
                work.verdict.note = Note::ScaleInDoubt;
            }
            return;
        }
        let was_writable = self.handshake.is_writable();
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
        if packet.tcp.protected && self.handshake.is_writable() {
            work.verdict.note = Note::Signed;
        } else if was_writable && !self.handshake.is_writable() {
            work.verdict.note = Note::ScaleInDoubt;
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
            link,
            terms,
            verdict,
            now,
            now_us,
            invited,
            window_limits,
            ..
        } = work;
        if packet.tcp.flags & (ACK | RST) != ACK {
            return;
        }
        self.set_terms(terms, link, settings);
        barrier();
        let (_, data) = self.split(direction);
        let arrived = data
            .acks
            .count(packet.tcp.ack, packet.is_bare_ack(), terms.mss);
        if arrived > 0 {
            verdict.confirmed = terms.link_bytes(arrived);
        }
        barrier();
        if !self.handshake.is_writable() {
            return;
        }
        let exempt = self.is_forced_real_time() | packet.read_only | (*now >= settings.lease_ns);
        let (this, data) = self.split(direction);
        terms.out_of_order = this.rtt.is_out_of_order(packet);
        if !data.window.is_obeyed(packet.tcp.ack, terms.mss) {
            verdict.note = Note::WindowIgnored;
            return self.handshake.give_up();
        }
        if exempt || data.pacer.pace == UNLIMITED {
            if *now >= settings.lease_ns && data.window.is_lowered() {
                verdict.note = Note::LeaseExpired;
            }
            terms.steady = true;
            return data.window.follow(packet);
        }
        let payload = (data.window).grant(packet, (*now, *now_us), terms, &mut data.pacer);
        verdict.window = terms.field;
        // A segment that invites nothing and cannot be held has no need of a schedule.
        if payload > 0 || packet.payload == 0 {
            (*window_limits, *invited) = (data.window.unrestrained == 0, terms.link_bytes(payload));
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
        if !work.window_limits {
            return;
        }
        let crosses_link = self.local == 0;
        let (this, data) = self.split(direction);
        work.leaves = data.pacer.ready_time(work.now);
        // Data that it has overtaken would overtake it in turn, with an older acknowledgement but
        // a newer edge, and the sender would then see the edge retreat.
        work.can_hold = work.packet.is_bare_ack()
            && work.packet.small
            && !this.rtt.is_overtaken_by(&work.packet)
            && work.now < settings.hold_lease_ns
            && !this.forecast.has_just_sent(work.now_us);
        // A thin flow, such as a game's, never waits.
        work.waits = work.can_hold && work.invited > 0 && work.terms.acked >= work.terms.mss / 2;
        if !work.waits {
            work.leaves = work.now;
        }
        barrier();
        if work.invited > 0 && crosses_link && data.forecast.is_reliable() {
            let arrives = work.leaves + u64::from(this.rtt.measured.unloaded_us) * MICROSECOND;
            let tempo = &settings.tempo[direction.reversed() as usize];
            work.booked[direction.reversed() as usize] = work.invited;
            work.leaves += calendar.book(tempo, arrives, work.invited, &mut work.booking);
            data.pacer.note_wait(work.now, work.leaves);
        }
        barrier();
        let Work { now, invited, .. } = *work;
        if work.can_hold {
            let wanted = if work.waits { work.leaves } else { now };
            let wanted = (data.pacer).before_probe(now, wanted, work.terms.path.unloaded_us);
            work.verdict.hold(data.pacer.release_time(now, wanted));
            barrier();
            data.pacer.note_hold(now);
        }
        // Crowded flows send once in each period of the same length, so those that start together
        // would stay together, and shut all others out in turns. Noise in the cost parts them.
        let cost = if work.terms.crowded {
            jittered(invited, now)
        } else {
            invited
        };
        data.pacer.charge(now, cost);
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
        if !bookable || data.window.unrestrained != 0 {
            return;
        }
        if data.forecast.note_pause(work, data.pacer.last_release()) {
            data.window.restart(work.packet.tcp.seq, work.terms.mss);
        }
        barrier();
        (data.forecast).check(work, data.window.reach, data.pacer.last_release());
        barrier();
        let total = (data.meter.bytes as u32).wrapping_sub(data.ack_bytes);
        let bytes = data.forecast.take_unbooked(total);
        if bytes > 0 {
            let tempo = &settings.tempo[direction as usize];
            work.booked[direction as usize] = bytes;
            calendar.book_now(tempo, work.now, bytes, &mut work.booking);
        }
    }

    #[inline(always)]
    fn set_terms(&self, terms: &mut WindowTerms, link: &LinkLayer, settings: &Settings) {
        let (mss, headers) = self.handshake.sizes();
        terms.path = PathRtt::through(&self.halves[0].rtt, &self.halves[1].rtt);
        terms.mss = mss;
        // The MSS leaves no room for time stamps, so they take the place of payload in a frame.
        let stamps = self.handshake.stamp_bytes();
        terms.frame = link.bytes(mss + headers - stamps + u32::from(settings.overhead)) + stamps;
    }

    /// Samples round trips, counting from the time at which the segment really leaves.
    #[inline(always)]
    pub(super) fn sample_round_trip(&mut self, work: &Work, direction: Direction) {
        let (packet, verdict) = (&work.packet, &work.verdict);
        let (this, other) = self.split(direction);
        if other.rtt.is_answered_by(packet) {
            let several = verdict.confirmed > work.terms.frame;
            other.rtt.receive(packet, work.now_us, several);
        }
        barrier();
        let leaves_us = match verdict.fate {
            Fate::Hold => {
                // One that is unset or long past must not seem to lie ahead.
                if packet.tcp.ack.wrapping_sub(other.passed_ack) > LARGEST_WINDOW {
                    other.passed_ack = packet.tcp.ack.wrapping_sub(LARGEST_WINDOW / 2);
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
            this.rtt
                .send(packet, work.now_us, leaves_us, work.old_edge, opened);
        }
    }
}
