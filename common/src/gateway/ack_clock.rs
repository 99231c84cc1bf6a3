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
use super::units::{MICROSECOND, MILLISECOND, micros};
use super::window::IDLE_US;
use super::work::Work;

/// What a sender in slow start sends for each byte that is acknowledged (RFC 9002, 7.3.1).
const SLOW_START_GAIN: u32 = 2;

/// An acknowledgement that is early by no more than this is as good as on time.
const CREDIT: u64 = MILLISECOND;

/// More data than this between two acknowledgements means that they do not clock it.
const MAX_ANSWERED: u32 = 1 << 17;

/// The holds are compared over this time, and the time of so many bytes, which evens out bursts.
const CHECK_US: u32 = 8_000;
const CHECK_BYTES: u32 = 24_000;

/// While a sender doubles, holds grow as fast as time passes. Under this part of that, it does not.
const GROWING_FRACTION: u32 = 3;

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
    /// Whether the sender is taken to be in slow start.
    doubling: u32,
    /// When the holds are next compared, and the hold at the last time.
    check_us: u32,
    checked_us: u32,
    checked_hold_us: u32,
    unused: u32,
}

impl AckClock {
    #[inline(always)]
    pub(super) fn is_doubling(&self) -> bool {
        self.doubling != 0
    }

    /// Tells whether the sender has just been found to have stopped doubling.
    #[inline(always)]
    fn follow_holds(&mut self, now_us: u32, hold_us: u32, interval_us: u32) -> bool {
        if hold_us == 0 {
            // Until acknowledgements have waited for a whole round trip, they come in bursts.
            (self.check_us, self.checked_us) = (now_us.wrapping_add(self.rtt_us), 0);
        } else if now_us.wrapping_sub(self.check_us).cast_signed() >= 0 {
            let least_growth = now_us.wrapping_sub(self.checked_us) / GROWING_FRACTION;
            if self.checked_us != 0 && hold_us < self.checked_hold_us.saturating_add(least_growth) {
                self.doubling = 0;
                return true;
            }
            self.check_us = now_us.wrapping_add(interval_us);
            (self.checked_us, self.checked_hold_us) = (now_us, hold_us);
        }
        false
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
            clock.doubling = 1;
        }
        let mut invited = answered.min(MAX_ANSWERED);
        work.leaves = data.pacer.ready_time(now);
        if clock.is_doubling() {
            let hold_us = micros(clock.invited_ns.saturating_sub(now));
            let interval_us = CHECK_US.max(micros(data.pacer.time_for(CHECK_BYTES)));
            // It is told of congestion only after it has had a round trip to notice the holds.
            let rtt = u64::from(clock.rtt_us) * MICROSECOND;
            if clock.follow_holds(now_us, hold_us, interval_us) || hold_us < clock.rtt_us {
                data.pacer.spare_until(clock.invited_ns.max(now) + rtt);
            }
            invited *= SLOW_START_GAIN;
            clock.invited_ns = clock.invited_ns.max(now.saturating_sub(CREDIT));
            work.leaves = work.leaves.max(clock.invited_ns);
            clock.invited_ns += data.pacer.time_for(invited);
        }
        if self.local == 0 {
            let arrives = work.leaves + u64::from(clock.rtt_us) * MICROSECOND;
            let tempo = &settings.tempo[Direction::Down as usize];
            work.leaves += calendar.book(tempo, arrives, invited, &mut work.booking);
        }
        work.leaves
    }
}
