//! A time during which a delay was high, and how one is found in the samples of a queue.

use std::time::Duration;

use fairlag_core::Instant;

use crate::units::millis;

/// A player notices a delay that rises by this much.
pub(super) const LEAST_SPIKE: Duration = millis(25);

/// A queue has stood once this many samples in a row, over this time, have shown it. Less is a burst.
const STANDING_SAMPLES: u32 = 3;
const STANDING: Duration = millis(100);

/// A queue of which nothing has been heard for this long is over.
const STALE: Duration = millis(600);

/// A longer spike is judged in parts, so that the evidence from before it is still at hand.
pub(super) const LONGEST_PART: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    /// When the delay began to rise.
    pub(super) start: Instant,
    /// From when, and until when, it was plainly high.
    pub(super) high: Instant,
    pub(super) end: Instant,
    pub(super) height: Duration,
}

/// Finds the spans in the samples of one queue.
#[derive(Debug, Default)]
pub(super) struct QueueWatch {
    open: Option<(Span, u32)>,
    /// When the queue was last seen to be short.
    short: Instant,
}

impl QueueWatch {
    /// Takes a sample, or with `None` just the time, and gives the span that ends with that.
    pub(super) fn add(&mut self, now: Instant, delay: Option<Duration>) -> Option<Span> {
        let is_over = |(span, _): &mut (Span, u32)| {
            delay.is_some_and(|delay| delay < LEAST_SPIKE)
                || now - span.end > STALE
                || now - span.high > LONGEST_PART
        };
        let ended = self.open.take_if(is_over);
        match delay {
            Some(delay) if delay >= LEAST_SPIKE => {
                let new = Span {
                    start: self.short.max(earlier(now, STALE)),
                    high: now,
                    end: now,
                    height: delay,
                };
                let (span, samples) = self.open.get_or_insert((new, 0));
                span.end = now;
                span.height = span.height.max(delay);
                *samples += 1;
            }
            Some(_) => self.short = now,
            None => {}
        }
        let (span, samples) = ended?;
        (samples >= STANDING_SAMPLES && span.end - span.high >= STANDING).then_some(span)
    }

    /// When the span that is under way began.
    pub(super) fn open_since(&self) -> Option<Instant> {
        self.open.map(|(span, _)| span.start)
    }
}

pub(super) fn earlier(time: Instant, by: Duration) -> Instant {
    Instant::from_nanos(time.as_nanos().saturating_sub(by.as_nanos() as u64))
}
