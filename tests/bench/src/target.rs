//! A bound that a measured figure must keep.

use std::fmt;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

impl Bound {
    /// Prints the verdict on one figure, and says whether it passed. NaN never does.
    pub(crate) fn judge(self, name: &str, value: f64) -> bool {
        let met = match self {
            Self::AtMost(limit) => value <= limit,
            Self::AtLeast(limit) => value >= limit,
        };
        let verdict = if met { "pass " } else { "SHORT" };
        println!("  {verdict} {name}: {value:.3} (target {self})");
        met
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AtMost(limit) => write!(formatter, "≤ {}", round(*limit)),
            Self::AtLeast(limit) => write!(formatter, "≥ {}", round(*limit)),
        }
    }
}

/// A limit may come from a measurement.
fn round(limit: f64) -> f64 {
    (limit * 1e3).round() / 1e3
}
