//! The virtual link of one direction of a flow: a clock that runs ahead by the time that the
//! flow's bytes would take at its pace. While the clock is ahead of real time, the flow is above
//! its share and has a virtual queue; while it is behind, the flow has credit.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::units::{MICROSECOND, MILLISECOND, SECOND, micros, rough_micros, smooth};

/// A flow that is policed may burst for this long at its pace.
const POLICED_BURST: u64 = 4 * MILLISECOND;

/// The virtual queue above which a flow is told of congestion. Loss-based senders need some
/// queue to stay at their share, and this one delays nobody else.
const TARGET: u64 = 30 * MILLISECOND;

/// A scalable sender is told from this queue on, and the time of its packet (RFC 9332, 2.5.1). It
/// expects a mark on every packet beyond that, and gives way only a little for each.
const SCALABLE_TARGET: u64 = MILLISECOND;

/// The time that a sender gets to react to the first signal: a long round trip.
const INTERVAL: u64 = 120 * MILLISECOND;

/// Signals come at most this many times more often than the first.
const MAX_URGENCY: u32 = 4;

/// The virtual queue of a flow that ignores signals ends here: the excess is dropped.
const LIMIT: u64 = 250 * MILLISECOND;

/// Holding a packet for less than this is not worth the trip through the daemon.
const MIN_HOLD: u64 = MILLISECOND;

/// But one that is held while the next is not would leave together with it. So for this long
/// behind a hold, a shorter one counts.
const HOLD_RUN: u64 = 3 * MILLISECOND;
const MIN_NEXT_HOLD: u64 = MILLISECOND / 4;

/// No packet is held for longer, however small its flow's share.
const MAX_HOLD: u64 = SECOND;

/// A wait beyond this is an overload, which a larger window would only deepen.
const MAX_USUAL_WAIT: u64 = 15 * MILLISECOND;

/// A hold is cut short by this much at most, to spare its sender a probe. In an overload the queue
/// matters more: with no bound, a hundred new flows keep it for seconds.
const MAX_CUT: u64 = 40 * MILLISECOND;

/// Receivers answer every other packet, until they show otherwise.
const USUAL_PER_FEEDBACK: u32 = 3000;

/// More data than this between two feedback packets means that they do not clock it.
const MAX_PER_FEEDBACK: u32 = 1 << 17;

/// The mean hold is smoothed as a sender smooths its round trip (RFC 6298).
const HOLD_WEIGHT: u32 = 8;
/// The usual wait sizes the window, which must not follow each collision in the calendar.
const WAIT_WEIGHT: u32 = 16;
/// The data for each feedback packet is averaged slowly, or a sender's pause after a loss would
/// flush all that is held.
const FEEDBACK_WEIGHT: u32 = 128;

/// A sender probes after this many times its mean round trip, holds included (RFC 8985).
const PROBE_TIMEOUT_RTTS: u32 = 2;

/// What the virtual queue does to a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Policed {
    Pass,
    /// Mark it if it is capable of ECN, else drop it.
    Signal,
    Drop,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct Pacer {
    /// When everything charged so far will have been paid for.
    due_ns: u64,
    /// When the last held acknowledgement leaves.
    release_ns: u64,
    next_check_ns: u64,
    /// Bytes per second on the link.
    pub(super) pace: u32,
    /// The virtual queue at the last check.
    checked_backlog_ns: u32,
    urgency: u32,
    /// A total for the daemon; it wraps.
    pub(super) throttled: u32,
    /// The mean hold.
    held_us: u32,
    /// The usual wait for the link's calendar, which lengthens the flow's round trip.
    pub(super) wait_us: u32,
    /// Bytes policed since the last feedback packet, and between two of them on average.
    unanswered: u32,
    per_feedback: u32,
}

impl Pacer {
    #[inline(always)]
    pub(super) fn time_for(&self, bytes: u32) -> u64 {
        u64::from(bytes) * SECOND / u64::from(self.pace.max(1))
    }

    /// The microseconds that the flow has saved up, after forgetting what is older than `depth_ns`.
    #[inline(always)]
    pub(super) fn credit(&mut self, now: u64, depth_ns: u64) -> u32 {
        self.due_ns = self.due_ns.max(now.saturating_sub(depth_ns));
        micros(now.saturating_sub(self.due_ns))
    }

    #[inline(always)]
    pub(super) fn charge(&mut self, now: u64, bytes: u32) {
        self.due_ns = (self.due_ns + self.time_for(bytes)).min(now + MAX_HOLD);
    }

    #[inline(always)]
    pub(super) fn note_throttled(&mut self) {
        self.throttled = self.throttled.wrapping_add(1);
    }

    /// When the last held acknowledgement leaves, or left.
    #[inline(always)]
    pub(super) fn last_release(&self) -> u64 {
        self.release_ns
    }

    /// The earliest time at which an acknowledgement may invite more data.
    #[inline(always)]
    pub(super) fn ready_time(&self, now: u64) -> u64 {
        self.release_ns.max(self.due_ns).max(now)
    }

    /// When an acknowledgement that should wait until `wanted` leaves, or zero for at once. It
    /// keeps its place behind those that are held.
    #[inline(always)]
    pub(super) fn release_time(&mut self, now: u64, wanted: u64) -> u64 {
        let in_run = now < self.release_ns + HOLD_RUN;
        if wanted > now + if in_run { MIN_NEXT_HOLD } else { MIN_HOLD } {
            self.release_ns = self.release_ns.max(wanted.min(now + MAX_HOLD));
            self.note_throttled();
        }
        if self.release_ns > now {
            self.release_ns
        } else {
            0
        }
    }

    /// Brings `wanted` forward if the sender would by then have sent a segment again, as a probe.
    /// Holds must therefore grow by steps. Of the `unloaded_us` round trip that the sender allows
    /// beyond the real one, a quarter is left for a queue.
    #[inline(always)]
    pub(super) fn before_probe(&self, now: u64, wanted: u64, unloaded_us: u32) -> u64 {
        let three_quarters = unloaded_us / 4 * 3;
        let longest = u64::from(three_quarters + PROBE_TIMEOUT_RTTS * self.held_us) * MICROSECOND;
        // On a short path the first step must still be one that is held.
        let longest = longest.max(2 * MIN_HOLD);
        wanted.min((now + longest).max(wanted.saturating_sub(MAX_CUT)))
    }

    /// Notes how long the acknowledgement that came at `now` is held, if at all.
    #[inline(always)]
    pub(super) fn note_hold(&mut self, now: u64) {
        let held_us = rough_micros(self.release_ns.saturating_sub(now));
        smooth(&mut self.held_us, held_us, HOLD_WEIGHT);
    }

    /// Notes when an acknowledgement `leaves`. The wait for the flow's own pace does not count.
    #[inline(always)]
    pub(super) fn note_wait(&mut self, now: u64, leaves: u64) {
        let wait_ns = leaves.saturating_sub(self.due_ns.max(now));
        smooth(
            &mut self.wait_us,
            micros(wait_ns.min(MAX_USUAL_WAIT)),
            WAIT_WEIGHT,
        );
    }

    /// Whether no feedback was held at `time`, and none had to be.
    #[inline(always)]
    pub(super) fn was_unqueued(&self, time: u64) -> bool {
        self.due_ns <= time + MIN_HOLD && self.release_ns <= time
    }

    /// Puts `bytes` into a virtual queue that is known to be short.
    #[inline(always)]
    pub(super) fn admit(&mut self, bytes: u32) {
        self.due_ns += self.time_for(bytes);
        self.unanswered = self.unanswered.saturating_add(bytes);
    }

    /// Learns how much data a feedback packet answers.
    #[inline(always)]
    pub(super) fn note_feedback(&mut self) {
        let answered = core::mem::take(&mut self.unanswered).min(MAX_PER_FEEDBACK);
        if self.per_feedback == 0 {
            self.per_feedback = USUAL_PER_FEEDBACK;
        }
        smooth(&mut self.per_feedback, answered, FEEDBACK_WEIGHT);
    }

    /// When a feedback packet of a policed upload leaves, or zero for at once. Feedback is spaced
    /// by the data that it answers, so a sender that waits for it keeps to the pace.
    #[inline(never)]
    pub(super) fn space_feedback(&mut self, now: u64, may_burst: bool) -> u64 {
        self.note_feedback();
        let release = self.release_ns.max(now.saturating_sub(POLICED_BURST));
        // The virtual queue is as long as the hold, unless the flow is falling short of its pace.
        // Then feedback answers less than usual, as it does for a while after each loss. Making up
        // for that overshoots.
        let falls_short = self.due_ns.saturating_sub(now) < release.saturating_sub(now) / 2;
        let answered = self.per_feedback >> u32::from(falls_short && may_burst);
        self.release_ns = (release + self.time_for(answered)).min(now + LIMIT);
        if release <= now {
            return 0;
        }
        self.note_throttled();
        release
    }

    /// Passes `bytes` through the virtual queue.
    #[inline(always)]
    pub(super) fn police(&mut self, now: u64, bytes: u32, is_scalable: bool) -> Policed {
        self.due_ns = self.due_ns.max(now.saturating_sub(POLICED_BURST));
        let backlog = self.due_ns.saturating_sub(now);
        if backlog > MIN_HOLD {
            self.note_throttled();
        }
        if backlog > LIMIT {
            return Policed::Drop;
        }
        self.charge(now, bytes);
        self.unanswered = self.unanswered.saturating_add(bytes);
        // While feedback waits, the sender is quiet and the queue stands there instead.
        let backlog = backlog.max(self.release_ns.saturating_sub(now));
        if is_scalable && backlog > SCALABLE_TARGET + self.time_for(bytes) {
            return Policed::Signal;
        }
        if backlog < TARGET {
            (self.urgency, self.checked_backlog_ns) = (0, 0);
            return Policed::Pass;
        }
        if now < self.next_check_ns {
            return Policed::Pass;
        }
        // A queue that shrinks shows that the sender has reacted. Another signal would halve
        // its rate twice for one excess.
        let growing = backlog as u32 >= self.checked_backlog_ns;
        self.checked_backlog_ns = backlog as u32;
        self.urgency = (self.urgency + u32::from(growing)).min(MAX_URGENCY);
        // The sender hears of a loss and repairs it in two round trips, each with its feedback held.
        let reaction = INTERVAL + 2 * backlog.min(2 * TARGET);
        self.next_check_ns = now + reaction / u64::from(self.urgency.max(1));
        if growing {
            Policed::Signal
        } else {
            Policed::Pass
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    /// The holds, in ms, of a flow whose acknowledgements should each wait `wanted_ms`.
    fn holds(wanted_ms: u64, round_trip_us: u32) -> [u64; 12] {
        let mut pacer = Pacer::new_zeroed();
        core::array::from_fn(|turn| {
            let now = (1 + turn as u64) * 10 * SECOND;
            let wanted = pacer.before_probe(now, now + wanted_ms * MILLISECOND, round_trip_us);
            let release = pacer.release_time(now, wanted);
            pacer.note_hold(now);
            release.saturating_sub(now) / MILLISECOND
        })
    }

    #[test]
    fn holds_grow_no_faster_than_the_senders_probe_timeout() {
        let mut mean_rtt = 20.0;
        for hold in holds(50, 20_000) {
            let rtt = 20.0 + hold as f64;
            assert!(rtt < 2.0 * mean_rtt, "{rtt} ms against {mean_rtt}");
            mean_rtt += (rtt - mean_rtt) / 8.0;
        }
        assert_eq!(holds(50, 20_000)[11], 50);
    }

    #[test]
    fn an_overload_is_held_back_at_once() {
        assert_eq!(holds(200, 20_000)[0], 160);
    }

    #[test]
    fn holds_grow_on_the_shortest_path_too() {
        assert_eq!(holds(3, 500)[11], 3);
    }

    #[test]
    fn no_hold_is_longer_than_a_second() {
        assert_eq!(holds(5000, 20_000), [1000; 12]);
    }
}
