//! A histogram of the times for which actions were held.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::report::Percentiles;

/// Hold times are counted in steps of 3 to 6%, and of at least 16 µs. Finer steps would double the
/// memory that a small match takes.
const RESOLUTION_MICROS: u64 = 16;
const DIGITS: u8 = 1;

pub(super) struct HoldTimes(Histogram<u64>);

impl Default for HoldTimes {
    fn default() -> Self {
        // It starts at the smallest size that is allowed, and grows as longer holds are seen.
        let mut micros =
            Histogram::new_with_bounds(RESOLUTION_MICROS, 2 * RESOLUTION_MICROS, DIGITS)
                .expect("these are in range");
        micros.auto(true);
        Self(micros)
    }
}

impl HoldTimes {
    pub(super) fn record(&mut self, hold: Duration) {
        self.0 += hold.as_micros() as u64;
    }

    pub(super) fn count(&self) -> u64 {
        self.0.len()
    }

    pub(super) fn percentiles(&self) -> Percentiles {
        Percentiles::of_micros(&self.0)
    }
}
