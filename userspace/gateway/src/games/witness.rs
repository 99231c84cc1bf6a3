//! TCP flows as witnesses: whether the way to another server was slow while a game was.
//!
//! A witness is compared only with itself, a moment earlier. So neither the drift of a server's
//! clock nor a queue that has always been there can mislead it.

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_common::gateway::{Direction, Report};
use fairlag_core::Instant;

use super::span::{Span, earlier};
use crate::units::millis;

/// How long evidence is kept: the longest spike, the time before it, and the wait for its verdict.
pub(super) const HORIZON: Duration = Duration::from_secs(13);

/// What is usual is taken from this time before a spike.
pub(super) const BEFORE: Duration = Duration::from_secs(2);
const LEAST_SAMPLES_BEFORE: usize = 3;

/// Samples are kept no closer together than this, which bounds their number.
const SPACING: Duration = millis(30);

/// Packets that a short spike has held up arrive within this time of its end.
const AFTERMATH: Duration = millis(100);

/// A witness saw a spike if its delay rose by this part of it, and was clear if by less than this.
/// One whose delay varies by the first anyway has nothing to say.
const LATE_PART: f64 = 0.33;
const CLEAR_PART: f64 = 0.2;

/// The tick of nearly every server's TCP time stamps. Other ticks make a delay that never stays
/// still, so they have nothing to say either.
const STAMP_TICK_US: u32 = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Testimony {
    Clear,
    Late,
}

/// Delays in seconds, each plus the same constant.
#[derive(Debug, Default)]
struct Series(VecDeque<(Instant, f64)>);

impl Series {
    fn add(&mut self, time: Instant, delay: f64) {
        while self.0.pop_front_if(|old| time - old.0 > HORIZON).is_some() {}
        if self.0.back().is_none_or(|last| time - last.0 >= SPACING) {
            self.0.push_back((time, delay));
        }
    }

    fn sorted(&self, from: Instant, to: Instant) -> Vec<f64> {
        let within = self.0.iter().filter(|it| (from..=to).contains(&it.0));
        let mut delays = Vec::from_iter(within.map(|it| it.1));
        delays.sort_unstable_by(f64::total_cmp);
        delays
    }

    /// It takes `least_clear` samples during the spike to say that the way was clear.
    fn testimony(&self, span: &Span, least_clear: usize) -> Option<Testimony> {
        let height = span.height.as_secs_f64();
        let before = self.sorted(earlier(span.start, BEFORE), span.start);
        if before.len() < LEAST_SAMPLES_BEFORE
            || before[before.len() * 3 / 4] - before[0] > height * LATE_PART
        {
            return None;
        }
        let usual = before[before.len() / 2];
        let rise = |delay: &f64| (delay - usual) / height;
        let during = self.sorted(span.high, span.end);
        let after = self.sorted(span.end, span.end + AFTERMATH);
        let is_short = during.len() < LEAST_SAMPLES_BEFORE;
        let median = during.get(during.len() / 2).map(rise);
        let straggler = after.last().filter(|_| is_short).map(rise);
        if median >= Some(LATE_PART) || straggler >= Some(LATE_PART) {
            return Some(Testimony::Late);
        }
        (during.len() >= least_clear && median? < CLEAR_PART).then_some(Testimony::Clear)
    }
}

#[derive(Debug)]
pub(super) struct Witness {
    last: Report,
    round_trip: Series,
    way_down: Series,
    /// How far our clock has run ahead of the server's time stamps.
    lag_us: i64,
}

impl Witness {
    pub(super) fn new(report: &Report) -> Self {
        Self {
            last: *report,
            round_trip: Series::default(),
            way_down: Series::default(),
            lag_us: 0,
        }
    }

    pub(super) fn heard(&self) -> Instant {
        Instant::from_nanos(self.last.time_ns)
    }

    pub(super) fn add(&mut self, new: &Report) {
        let old = std::mem::replace(&mut self.last, *new);
        let now = self.heard();
        let [was, rtt] = [&old, new].map(|it| it.rtt[Direction::Up as usize]);
        if rtt.samples != was.samples {
            self.round_trip.add(now, f64::from(rtt.latest_us) / 1e6);
        }
        if new.stamp != old.stamp && old.stamp_seen_us != 0 {
            let ticked = new
                .stamp
                .wrapping_sub(old.stamp)
                .wrapping_mul(STAMP_TICK_US);
            let elapsed = new.stamp_seen_us.wrapping_sub(old.stamp_seen_us);
            self.lag_us += i64::from(elapsed.wrapping_sub(ticked) as i32);
            let age = ((new.time_ns / 1000) as u32).wrapping_sub(new.stamp_seen_us) as i32;
            let arrived = earlier(now, Duration::from_micros(age.max(0) as u64));
            self.way_down.add(arrived, self.lag_us as f64 / 1e6);
        }
    }

    pub(super) fn testimony(&self, span: &Span) -> Option<Testimony> {
        // A report does not say when its round trip was timed, so the first may be from before.
        (self.round_trip.testimony(span, 2)).max(self.way_down.testimony(span, 1))
    }
}
