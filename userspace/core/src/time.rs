//! A point in time that the caller supplies, so that tests can run in virtual time.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

/// Frequent timers fall on multiples of this, so that a thread wakes once for all of them.
pub const BEAT: Duration = Duration::from_millis(2);

/// A reading of a monotonic clock. Daemons use `CLOCK_MONOTONIC`, which the kernel programs
/// read too. Arithmetic saturates, so no time taken from a packet can cause a panic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    /// The clock's origin.
    pub const ZERO: Self = Self(0);

    /// The instant `nanos` nanoseconds after the origin.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the origin.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The last beat at or before this instant.
    #[doc(hidden)]
    pub fn last_beat(self) -> Self {
        Self(self.0 - self.0 % nanos(BEAT))
    }

    /// The same for timers that run twice as fast.
    #[doc(hidden)]
    pub fn last_half_beat(self) -> Self {
        Self(self.0 - self.0 % (nanos(BEAT) / 2))
    }

    /// The first beat after this instant. Beats are 2 ms apart.
    pub fn next_beat(self) -> Self {
        self.last_beat() + BEAT
    }
}

/// Milliseconds to three places, as reports give them.
pub fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

#[inline]
fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(duration)))
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// The time since `earlier`, or zero if that is later.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}
