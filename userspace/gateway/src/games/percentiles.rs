//! The distribution of a delay over a whole game.

use std::time::Duration;

use hdrhistogram::Histogram;

/// Delays are kept in steps of this length or, if that is more, to within 1%.
const RESOLUTION: Duration = Duration::from_micros(100);
const DIGITS: u8 = 2;
/// Longer ones count as this.
const LONGEST: Duration = Duration::from_secs(5);

/// The delays that so many percent of the samples have not exceeded.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Percentiles {
    /// The median.
    pub p50: Duration,
    /// The 90th percentile.
    pub p90: Duration,
    /// The 99th percentile.
    pub p99: Duration,
    /// The longest.
    pub max: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Distribution(Option<Histogram<u32>>);

impl Distribution {
    pub(super) fn add(&mut self, delay: Duration) {
        if self.0.is_none() {
            self.0 = Histogram::new(DIGITS).ok();
        }
        let steps = delay.min(LONGEST).div_duration_f64(RESOLUTION).round();
        if let Some(histogram) = &mut self.0 {
            // It grows to fit, and the value is bounded.
            let _ = histogram.record(steps as u64);
        }
    }

    pub(super) fn percentiles(&self) -> Option<Percentiles> {
        let histogram = self.0.as_ref()?;
        let at = |quantile| RESOLUTION * histogram.value_at_quantile(quantile) as u32;
        Some(Percentiles {
            p50: at(0.5),
            p90: at(0.9),
            p99: at(0.99),
            max: at(1.0),
        })
    }
}
