//! The full decision for one packet, in steps.
//!
//! The usual steps are inlined, since a call costs as much as dozens of instructions on a CPU
//! that guards its returns. They pass nothing to each other but through the flow and the work.

use super::barrier::barrier;
use super::calendar::Calendar;
use super::flow::Flow;
use super::maps::{Direction, Settings};
use super::note::Note;
use super::units::{MILLISECOND, micros};
use super::work::Work;

/// A busy flow reports once for each tick of the controller, and a thin one far less often.
const BUSY_REPORT: u64 = 8 * MILLISECOND;
const THIN_REPORT: u64 = 200 * MILLISECOND;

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
        (work.now, work.now_us, work.booked) = (now, micros(now), [0; 2]);
        self.set_paces(settings);
        barrier();
        self.count(work, direction, settings);
        barrier();
        if work.packet.is_tcp() {
            self.follow_tcp(work, direction, settings, calendars);
        }
        barrier();
        self.enforce(
            work,
            direction,
            settings,
            &mut calendars[Direction::Down as usize],
        );
        barrier();
        if work.packet.is_tcp() {
            self.sample_round_trip(work, direction);
        }
        barrier();
        // The lane cannot see the lease, and without one it must not wash.
        if !work.link.washes() || work.now < settings.lease_ns {
            self.open_lane(work, direction);
        }
    }

    /// Meters and classifies the packet, and decides whether a report is due.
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
            let is_midway = packet.is_tcp() && !packet.opens() && !self.handshake.is_opening();
            work.verdict.note = if is_midway {
                Note::HandshakeMissed
            } else {
                Note::New
            };
        } else {
            work.verdict.report =
                now.wrapping_sub(self.reported_ns) >= interval || self.reported_ns == 0;
        }
        barrier();
        if packet.is_udp() {
            let [up, down] = &self.halves;
            let (this, other) = if direction == Direction::Up {
                (up, down)
            } else {
                (down, up)
            };
            let seen = [this.meter.last_seen_ns, other.meter.last_seen_ns];
            if direction == Direction::Down && seen[0] == 0 {
                self.time_handshake(now, seen[1]);
            }
            barrier();
            self.classifier
                .observe(packet, direction, now, &seen, &mut work.verdict.note);
        }
        barrier();
        let (this, _) = self.split(direction);
        this.meter.count(now, bytes, packet.segments);
        if packet.is_bare_ack() {
            this.ack_bytes = this.ack_bytes.wrapping_add(bytes);
        }
    }
}
