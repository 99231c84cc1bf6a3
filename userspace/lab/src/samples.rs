//! Percentiles of a run's measurements.

/// Measurements in ascending order. A run has few enough to keep them all, so percentiles are exact.
#[derive(Clone, Debug, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    /// The smallest sample that `percent` of all do not exceed, or NaN if there are none.
    pub fn percentile(&self, percent: f64) -> f64 {
        let rank = (percent * self.0.len() as f64 / 100.0).ceil() as usize;
        self.0
            .get(rank.saturating_sub(1))
            .copied()
            .unwrap_or(f64::NAN)
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let samples: Samples = (1..=200).rev().map(f64::from).collect();
        let found = [0.0, 50.0, 99.0, 100.0].map(|percent| samples.percentile(percent));
        assert_eq!(found, [1.0, 100.0, 198.0, 200.0]);
        assert!(Samples::default().percentile(50.0).is_nan());
    }
}
