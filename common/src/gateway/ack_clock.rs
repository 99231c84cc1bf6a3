//! Paces a QUIC download by its acknowledgements, from its first flight on.
//!
//! A virtual queue sees only what has come through the link, so it cannot see a sender in slow
//! start fill the link's own queue. Such a sender answers each acknowledgement with twice the data.
//! So until it stops doubling, its acknowledgements are spaced for twice the data.
//!
//! QUIC hides when that is, but the holds show it. While the sender doubles, acknowledgements come
//! faster than they may leave, and each waits longer than the last. Once it has stopped, they come
//! just as fast as they leave.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::calendar::Calendar;
use super::classify::Class;
use super::flow::Flow;
use super::maps::{Direction, Settings};
use super::pacer::Pacer;
use super::units::{MICROSECOND, MILLISECOND, micros};
use super::window::{IDLE_US, SLOW_START_GAIN};
use super::work::Work;

/// An acknowledgement that is early by no more than this is as good as on time.
const CREDIT: u64 = MILLISECOND;

/// More data than this between two acknowledgements means that they do not clock it.
const MAX_ANSWERED: u32 = 1 << 17;

/// The holds are compared over this time, and the time of so many bytes, which evens out bursts.
const CHECK_US: u32 = 8_000;
const CHECK_BYTES: u32 = 24_000;

/// While a sender doubles, holds grow as fast as time passes. Under this part of that, it does not.
const GROWING_FRACTION: u32 = 3;

/// A pace that rises by this part of itself spoils the comparison.
const PACE_RISE_FRACTION: u32 = 4;

/// One comparison may fail because the link has just had more room.
const FAILURES_TO_STOP: u32 = 2;

/// A handshake that took longer was held up by a loss.
const MAX_RTT_US: u32 = 1_000_000;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct AckClock {
    /// When all that has been invited will have been paid for.
    invited_ns: u64,
    /// The round trip of the handshake, or zero if none was seen.
    pub(super) rtt_us: u32,
    /// The flow's total of bytes at the last acknowledgement, and its time.
    answered: u32,
    answered_us: u32,
    /// While the sender is taken to be in slow start, the comparisons that it may yet fail.
    doubling: u32,
    /// When the holds are next compared, and the hold at the last time.
    check_us: u32,
    checked_us: u32,
    checked_hold_us: u32,
    /// The flow's pace when the comparisons began.
    pace: u32,
}

impl AckClock {
    #[inline(always)]
    pub(super) fn is_doubling(&self) -> bool {
        self.doubling != 0
    }

    /// Notes that the sender has been told of congestion, which ends a slow start.
    #[inline(always)]
    pub(super) fn note_signal(&mut self) {
        self.doubling = 0;
    }

    /// Finds out when the sender has stopped doubling.
    #[inline(always)]
    fn follow_holds(&mut self, now_us: u32, hold_us: u32, pacer: &Pacer) {
        self.pace = self.pace.min(pacer.pace);
        // Until acknowledgements have waited for a whole round trip, they come in bursts. And a
        // higher pace lets them leave faster for a round trip before they come faster too.
        if hold_us == 0 || pacer.pace - self.pace > self.pace / PACE_RISE_FRACTION {
            self.pace = pacer.pace;
            (self.check_us, self.checked_us) = (now_us.wrapping_add(self.rtt_us), 0);
        } else if now_us.wrapping_sub(self.check_us).cast_signed() >= 0 {
            let least_growth = now_us.wrapping_sub(self.checked_us) / GROWING_FRACTION;
            let is_level =
                self.checked_us != 0 && hold_us < self.checked_hold_us.saturating_add(least_growth);
            self.doubling = if is_level {
                self.doubling - 1
            } else {
                FAILURES_TO_STOP
            };
            let interval_us = CHECK_US.max(micros(pacer.time_for(CHECK_BYTES)));
            self.check_us = now_us.wrapping_add(interval_us);
            (self.checked_us, self.checked_hold_us) = (now_us, hold_us);
        }
    }
}

impl Flow {
    /// Takes the round trip from the first answer to a QUIC handshake, which left at `asked_ns`.
    #[inline(always)]
    pub(super) fn time_handshake(&mut self, now: u64, asked_ns: u64) {
        if self.classifier.class() == Class::BulkUdp && self.classifier.began_with_quic() {
            self.ack_clock.rtt_us = micros(now.saturating_sub(asked_ns)).min(MAX_RTT_US);
        }
    }

    /// When an acknowledgement may leave, so that both the flow and the link have time for the data
    /// that it invites.
    #[inline(never)]
    pub(super) fn clock_feedback(
        &mut self,
        work: &mut Work,
        settings: &Settings,
        calendar: &mut Calendar,
    ) -> u64 {
        let (clock, data) = (
            &mut self.ack_clock,
            &mut self.halves[Direction::Down as usize],
        );
        let Work { now, now_us, .. } = *work;
        let total = data.meter.bytes as u32;
        let answered = total.wrapping_sub(core::mem::replace(&mut clock.answered, total));
        let quiet_us = now_us.wrapping_sub(core::mem::replace(&mut clock.answered_us, now_us));
        if quiet_us > clock.rtt_us + IDLE_US && data.pacer.last_release() < now {
            clock.doubling = FAILURES_TO_STOP;
        }
        let mut invited = answered.min(MAX_ANSWERED);
        if clock.is_doubling() {
            let free_ns = clock.invited_ns.max(data.pacer.last_release());
            clock.follow_holds(now_us, micros(free_ns.saturating_sub(now)), &data.pacer);
            invited *= SLOW_START_GAIN;
        }
        clock.invited_ns = clock.invited_ns.max(now.saturating_sub(CREDIT));
        work.leaves = data.pacer.ready_time(now).max(clock.invited_ns);
        clock.invited_ns += data.pacer.time_for(invited);
        if self.local == 0 {
            let arrives = work.leaves + u64::from(clock.rtt_us) * MICROSECOND;
            let tempo = &settings.tempo[Direction::Down as usize];
            work.booked[Direction::Down as usize] = invited;
            work.leaves += calendar.book(tempo, arrives, invited, &mut work.booking);
        }
        work.leaves
    }
}
