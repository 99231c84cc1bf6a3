//! Finds the times when one direction of a game ran late, from nothing but its count of packets.
//!
//! A game sends at a steady rate. So the time of its nth packet, less n periods, is its delay plus a
//! constant. A lost packet or a pause raises that for good. Only a delay lets it fall again, when
//! the late packets arrive in a bunch. So a spike is a rise that is followed by a fall.

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_core::Instant;

use super::span::{LEAST_SPIKE, Span, earlier};
use crate::units::millis;

/// The period is taken from the mean gaps in the latest blocks of this length.
const BLOCK: Duration = millis(400);
const BLOCKS: usize = 25;
/// It counts once there are so many, and most of them are this close to their median.
const LEAST_BLOCKS: usize = 5;
const STEADY_PART: f64 = 0.6;
const STEADY_TOLERANCE: f64 = 0.1;
/// No game sends less often than once in so many seconds.
const LONGEST_PERIOD: f64 = 0.15;

/// A packet that is lost, and an extra one later, look like a delay of one period. So a spike must
/// be higher than that.
const LEAST_PERIODS: f64 = 1.2;

/// A fall must come within this time, or it could be an error in the period.
const FALL_WITHIN: Duration = millis(600);
/// It is over once there has been no new low for this long.
const SETTLED: Duration = millis(300);
/// A rise or a fall by less than this many seconds is jitter, and one by less than this part of
/// the time may be an error in the period.
const NOISE: f64 = 0.005;
const DRIFT: f64 = 0.04;

/// How far back the rise is looked for.
pub(super) const MEMORY: Duration = Duration::from_secs(8);

/// After a silence of this length the game starts afresh.
const PAUSE: Duration = Duration::from_secs(3);

/// A time, and the delay then in seconds, plus a constant.
type Point = (Instant, f64);

#[derive(Clone, Copy, Debug)]
struct Fall {
    peak: Point,
    low: Point,
}

#[derive(Debug, Default)]
pub(super) struct Lateness {
    /// The count of packets, and the arrival of the last: now, and when the block began.
    last: (u64, Instant),
    block: (u64, Instant),
    mean_gaps: VecDeque<f64>,
    /// In seconds, while the game is steady.
    period: Option<f64>,
    delay: f64,
    points: VecDeque<Point>,
    fall: Option<Fall>,
}

impl Lateness {
    /// Takes the count of packets at `now`, and gives a spike that has just ended.
    pub(super) fn add(&mut self, now: Instant, packets: u64, arrived: Instant) -> Option<Span> {
        let (old_packets, old_arrived) = self.last;
        if old_packets == 0 || packets < old_packets || arrived - old_arrived > PAUSE {
            *self = Self {
                last: (packets, arrived),
                block: (packets, arrived),
                ..Self::default()
            };
            return None;
        }
        // The kernel writes the time first, so a packet can be caught with only that.
        let is_new = packets > old_packets && arrived > old_arrived;
        if is_new {
            self.last = (packets, arrived);
            self.learn_period();
        }
        let Some(period) = self.period else {
            self.points.clear();
            self.fall = None;
            return None;
        };
        if is_new {
            let gap = (arrived - old_arrived).as_secs_f64();
            self.delay += gap - (packets - old_packets) as f64 * period;
            self.note((arrived, self.delay), period);
        }
        // The next packet is at least as late as it is overdue.
        let overdue = (now - self.last.1).as_secs_f64() - period;
        if overdue > NOISE && now - self.last.1 < PAUSE {
            self.note((now, self.delay + overdue), period);
        }
        let fall = self.fall.take_if(|fall| now - fall.low.0 > SETTLED)?;
        let span = self
            .span(fall)
            .filter(|it| it.height.as_secs_f64() >= least(period));
        self.points.retain(|point| point.0 >= fall.low.0);
        span
    }

    pub(super) fn is_steady(&self) -> bool {
        self.period.is_some()
    }

    /// Whether a spike is about to be given.
    pub(super) fn is_falling(&self) -> bool {
        self.fall.is_some()
    }

    /// When a rise began that has not been followed by a fall yet.
    pub(super) fn risen_since(&self) -> Option<Instant> {
        let low = self.delay - least(self.period?);
        Some(self.points.iter().rfind(|point| point.1 <= low)?.0)
    }

    fn learn_period(&mut self) {
        let (packets, elapsed) = (self.last.0 - self.block.0, self.last.1 - self.block.1);
        if elapsed < BLOCK {
            return;
        }
        self.block = self.last;
        if self.mean_gaps.len() == BLOCKS {
            self.mean_gaps.pop_front();
        }
        (self.mean_gaps).push_back(elapsed.as_secs_f64() / packets as f64);
        let mut sorted = Vec::from(self.mean_gaps.clone());
        sorted.sort_unstable_by(f64::total_cmp);
        let median = sorted[sorted.len() / 2];
        sorted.retain(|gap| (gap - median).abs() <= median * STEADY_TOLERANCE);
        let blocks = self.mean_gaps.len();
        let is_steady =
            blocks >= LEAST_BLOCKS && sorted.len() as f64 >= blocks as f64 * STEADY_PART;
        // Losses lengthen the gaps, and a period that is too long would make the delay seem to fall.
        let period = sorted[sorted.len() / 4];
        self.period = (is_steady && period <= LONGEST_PERIOD).then_some(period);
    }

    fn note(&mut self, point: Point, period: f64) {
        let (time, delay) = point;
        while (self.points.pop_front_if(|old| time - old.0 > MEMORY)).is_some() {}
        self.points.push_back(point);
        match &mut self.fall {
            Some(fall) if fall.low.1 - delay > least_change(time - fall.low.0) => fall.low = point,
            Some(_) => {}
            None => {
                let recent = self.points.iter().rev();
                let recent = recent.take_while(|old| time - old.0 <= FALL_WITHIN);
                let peak = recent.max_by(|a, b| a.1.total_cmp(&b.1)).copied();
                let peak = peak.filter(|peak| {
                    peak.1 - delay >= least(period) + DRIFT * (time - peak.0).as_secs_f64()
                });
                self.fall = peak.map(|peak| Fall { peak, low: point });
            }
        }
    }

    /// The spike that ends with `fall`. It is as high as the lesser of its rise and its fall.
    fn span(&self, Fall { peak, low }: Fall) -> Option<Span> {
        let before = || self.points.iter().filter(|point| point.0 <= peak.0);
        let floor = before().map(|point| point.1).reduce(f64::min)?;
        let height = peak.1 - floor.max(low.1);
        let half = peak.1 - height / 2.0;
        let below = *before().rfind(|point| point.1 <= half)?;
        let above = *before().find(|point| point.0 > below.0)?;
        let crossing = ((half - below.1) / (above.1 - below.1)).clamp(0.0, 1.0);
        let during = self.points.iter().filter(|point| point.0 <= low.0);
        // Where packets were lost too, the rise began long before it came within half of its peak.
        let mut start = below;
        for point in before().rev() {
            if start.0 - point.0 > SETTLED {
                break;
            }
            if point.0 < start.0 && start.1 - point.1 > least_change(start.0 - point.0) {
                start = *point;
            }
        }
        Some(Span {
            start: start.0.max(earlier(peak.0, MEMORY)),
            high: below.0 + (above.0 - below.0).mul_f64(crossing),
            end: during.rev().find(|point| point.1 > half)?.0,
            height: Duration::from_secs_f64(height.max(0.0)),
        })
    }
}

/// The height of the lowest spike, in seconds.
fn least(period: f64) -> f64 {
    LEAST_SPIKE.as_secs_f64().max(period * LEAST_PERIODS)
}

/// The least change of the delay that means anything, if it took this long.
fn least_change(elapsed: Duration) -> f64 {
    NOISE + DRIFT * elapsed.as_secs_f64()
}
