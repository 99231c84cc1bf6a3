//! Decides how much of a hold an end of an ENet connection is shown.
//!
//! When the hold rises, it is hidden for one of ENet's periods, except from three samples that show
//! it tripled. Those raise the deviation, and with it what ENet will accept in the next period.
//! Each costs one step of the throttle, which the sample after it takes back.

use std::time::Duration;

use fairlag_core::Instant;

/// A window of holds lasts this long and has this many in it, so that one stall does not fill it.
const WINDOW_SPAN: Duration = Duration::from_millis(250);
const WINDOW_HOLDS: u32 = 3;

/// The watermarks' pace alone moves a hold by less than this, and ENet accepts 6 ms on all but the
/// shortest paths.
const TOLERANCE: Duration = Duration::from_millis(4);

/// On those it accepts 2 ms, of which rounding may take one.
const OUTLIER_MARGIN: Duration = Duration::from_millis(1);

/// A sample raises the deviation by a quarter of its excess, and ENet accepts twice the deviation.
/// So this makes room for one and a half times the hold.
const SPIKE_FACTOR: u32 = 3;

/// The spikes span just over ENet's period of 5 s, and wherever a period starts it has one of them.
const SPIKES: u8 = 3;
const SPIKE_INTERVAL: Duration = Duration::from_millis(2550);

/// The hold stays hidden this long after the last spike, so that the throttle opens again.
const RECOVERY: Duration = Duration::from_millis(400);

/// ENet's mean moves by an eighth of the difference in whole milliseconds, so it stops this far from
/// a steady round trip.
const DEAD_BAND: Duration = Duration::from_millis(7);

/// A mean that stopped short would have every later sample above it, and a throttle that closed
/// would never open. So this many samples overshoot, which is enough for the mean to arrive.
const OVERSHOOT_SAMPLES: u8 = 48;

/// Follows the hold that a player's actions usually get.
pub(super) struct HoldLevel {
    usual: Duration,
    window_start: Instant,
    count: u32,
    shortest: Duration,
    longest: Duration,
    /// The longest hold in each of the last two windows.
    peaks: [Duration; 2],
}

impl HoldLevel {
    pub(super) fn new(hold: Duration, now: Instant) -> Self {
        Self {
            usual: hold,
            window_start: now,
            count: 0,
            shortest: Duration::MAX,
            longest: Duration::ZERO,
            peaks: [hold; 2],
        }
    }

    /// Takes note of a hold, and says whether the usual one has just risen.
    pub(super) fn record(&mut self, hold: Duration, now: Instant) -> bool {
        self.count += 1;
        self.shortest = self.shortest.min(hold);
        self.longest = self.longest.max(hold);
        if self.count < WINDOW_HOLDS || now - self.window_start < WINDOW_SPAN {
            return false;
        }
        let has_risen = self.shortest > self.usual + TOLERANCE;
        let has_fallen = self.longest + TOLERANCE < self.usual;
        let usual = match has_risen || has_fallen {
            true => self.shortest,
            false => self.usual,
        };
        *self = Self {
            peaks: [self.longest, self.peaks[0]],
            ..Self::new(usual, now)
        };
        has_risen
    }

    /// `hold`, less what is unusual about it: a stall, or a rise that is not yet known to last.
    fn without_outlier(&self, hold: Duration) -> Duration {
        hold.min(self.peaks[0].min(self.peaks[1]) + OUTLIER_MARGIN)
    }
}

/// How far one end has come in getting used to a longer hold.
#[derive(Clone, Copy, Default)]
pub(super) enum Easing {
    #[default]
    Steady,
    Hiding {
        spikes_left: u8,
        /// When the next spike is due, or else the end of the hiding.
        due: Instant,
    },
    Overshooting {
        samples_left: u8,
    },
}

impl Easing {
    pub(super) const START: Self = Self::Hiding {
        spikes_left: SPIKES,
        due: Instant::ZERO,
    };

    /// By how many milliseconds the next sample is to be shorter than the truth.
    pub(super) fn hidden_millis(
        &mut self,
        hold: Duration,
        level: &HoldLevel,
        round_trip: Duration,
        now: Instant,
    ) -> i16 {
        let shown = match *self {
            Self::Steady => level.without_outlier(hold),
            Self::Hiding { spikes_left, due } if spikes_left > 0 && due <= now => {
                let spikes_left = spikes_left - 1;
                let due = now
                    + if spikes_left > 0 {
                        SPIKE_INTERVAL
                    } else {
                        RECOVERY
                    };
                *self = Self::Hiding { spikes_left, due };
                SPIKE_FACTOR * (level.usual + DEAD_BAND)
            }
            Self::Hiding { due, .. } => {
                if due <= now {
                    let samples_left = OVERSHOOT_SAMPLES;
                    *self = Self::Overshooting { samples_left };
                }
                // The sample must be under the mean to open the throttle. But ENet ignores an
                // acknowledgement from the future, so half of the path is always left.
                return whole_millis(hold + DEAD_BAND.min(round_trip / 2));
            }
            Self::Overshooting { samples_left } => {
                *self = match samples_left - 1 {
                    0 => Self::Steady,
                    samples_left => Self::Overshooting { samples_left },
                };
                level.without_outlier(hold) + DEAD_BAND + TOLERANCE
            }
        };
        whole_millis(hold.saturating_sub(shown)) - whole_millis(shown.saturating_sub(hold))
    }
}

fn whole_millis(time: Duration) -> i16 {
    time.as_millis().try_into().unwrap_or(i16::MAX)
}
