//! A smoothed delay and its spread, with the gains of RFC 6298.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delay {
    pub(super) mean: Duration,
    pub(super) deviation: Duration,
    samples: u32,
}

impl Delay {
    pub(super) fn new(first: Duration) -> Self {
        let mut delay = Self::default();
        delay.sample(first);
        delay
    }

    /// The first few samples count equally, so that an unlucky one is soon forgotten.
    pub(super) fn sample(&mut self, sample: Duration) {
        self.samples = (self.samples + 1).min(8);
        if self.samples > 1 {
            self.deviation = (self.deviation * 3 + self.mean.abs_diff(sample)) / 4;
        }
        self.mean = (self.mean * (self.samples - 1) + sample) / self.samples;
    }

    /// A delay that few samples exceed.
    pub(super) fn longest(&self) -> Duration {
        self.mean + self.deviation * 4
    }
}
