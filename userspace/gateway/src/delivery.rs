//! What a link has delivered of late, with the error that whole packets bring.

use std::collections::VecDeque;
use std::time::Duration;

use fairlag_core::Instant;

/// No estimate looks further back.
const MEMORY: Duration = Duration::from_secs(1);

/// Keeps a span of no length from dividing by zero.
const SHORTEST_SECONDS: f64 = 1e-6;

/// A count may be off by the packets of one acknowledgement, and by the jitter of their arrival.
const ERROR_BYTES: f64 = 4500.0;
const ERROR_SECONDS: f64 = 0.001;

/// A measured rate, which is off by no more than `error`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RateSample {
    pub(crate) rate: f64,
    pub(crate) error: f64,
}

impl RateSample {
    pub(crate) fn at_least(self) -> f64 {
        self.rate - self.error
    }

    pub(crate) fn at_most(self) -> f64 {
        self.rate + self.error
    }

    /// The rate nearest to `estimate` that agrees with this sample.
    pub(crate) fn clamp(self, estimate: f64) -> f64 {
        estimate.min(self.at_most()).max(self.at_least())
    }
}

/// The running total of delivered bytes at each recent tick.
#[derive(Debug, Default)]
pub(crate) struct DeliveryHistory {
    totals: VecDeque<(Instant, f64)>,
    /// Bytes that are counted at once though they take a while to cross, as a picture's are.
    pub(crate) burst: f64,
}

impl DeliveryHistory {
    pub(crate) fn add(&mut self, now: Instant, bytes: f64) {
        let total = self.totals.back().map_or(0.0, |&(_, total)| total + bytes);
        self.totals.push_back((now, total));
        while self.totals.len() > 2 && now - self.totals[1].0 > MEMORY {
            self.totals.pop_front();
        }
    }

    /// The rate from the last tick that is at least `span` old.
    pub(crate) fn over(&self, span: Duration) -> RateSample {
        self.between(span, Duration::ZERO)
    }

    /// The rate between the last ticks that are at least so old.
    pub(crate) fn between(&self, older: Duration, newer: Duration) -> RateSample {
        let &latest = self.totals.back().unwrap_or(&(Instant::ZERO, 0.0));
        let [(then, before), (now, total)] = [older, newer].map(|age| {
            let index = self.totals.partition_point(|&(at, _)| latest.0 - at >= age);
            *self.totals.get(index.saturating_sub(1)).unwrap_or(&latest)
        });
        let seconds = (now - then).as_secs_f64().max(SHORTEST_SECONDS);
        let rate = (total - before) / seconds;
        RateSample {
            rate,
            error: (ERROR_BYTES + self.burst + rate * ERROR_SECONDS) / seconds,
        }
    }
}
