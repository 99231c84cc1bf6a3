//! A link's round trip and its spread, as in RFC 6298, but with a gain set by the time between
//! samples: a link is sampled hundreds of times a second in play, and once a second at rest.

use std::time::Duration;

use crate::Instant;

/// How long a sample is remembered. It spans several ticks of a slow game, because the delay
/// toward the dialer is sampled only once a tick.
const MEMORY: Duration = Duration::from_millis(500);

/// The least spread assumed, for the scheduling noise that a quiet spell does not show.
const MIN_SPREAD: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RoundTrip {
    mean_secs: f64,
    deviation_secs: f64,
    samples: u32,
    sampled: Instant,
    mean: Duration,
    spread: Duration,
    latest: Duration,
}

impl RoundTrip {
    pub(super) fn sample(&mut self, sample: Duration, now: Instant) {
        self.samples = self.samples.saturating_add(1);
        let by_time = (now - self.sampled).div_duration_f64(MEMORY).min(0.25);
        let gain = by_time.max(1.0 / f64::from(self.samples));
        let error = sample.as_secs_f64() - self.mean_secs;
        self.mean_secs += gain * error;
        if self.samples > 1 {
            self.deviation_secs += gain * (error.abs() - self.deviation_secs);
        }
        let duration = |secs: f64| Duration::from_nanos((secs * 1e9) as u64);
        self.mean = duration(self.mean_secs);
        self.spread = duration(4.0 * self.deviation_secs);
        self.sampled = now;
        self.latest = sample;
    }

    pub(crate) fn mean(&self) -> Duration {
        self.mean
    }

    /// A time that hardly any round trip exceeds.
    pub(crate) fn longest(&self) -> Duration {
        self.mean + self.spread.max(MIN_SPREAD)
    }

    /// A time that hardly any round trip is under, even just after a change of route.
    pub(crate) fn shortest(&self) -> Duration {
        let usual = self.mean.min(self.latest);
        usual.saturating_sub(self.spread.max(MIN_SPREAD))
    }
}
