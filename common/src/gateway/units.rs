//! Times and sequence numbers, which are plain integers in the map layouts.

/// In nanoseconds.
pub(super) const MICROSECOND: u64 = 1_000;
pub(super) const MILLISECOND: u64 = 1_000_000;
pub(super) const SECOND: u64 = 1_000_000_000;

/// Whether sequence number or time stamp `a` comes before `b`.
#[inline(always)]
pub(super) fn before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

/// Nanoseconds as microseconds. A reading of the clock wraps after 71 minutes, so only the
/// differences between two mean anything.
#[inline(always)]
pub(super) fn micros(nanos: u64) -> u32 {
    (nanos / MICROSECOND) as u32
}

/// The same to within 3%, without a division.
#[inline(always)]
pub(super) fn rough_micros(nanos: u64) -> u32 {
    (nanos >> 10) as u32
}

/// Moves `average` toward `sample` by one part in `weight`.
#[inline(always)]
pub(super) fn smooth(average: &mut u32, sample: u32, weight: u32) {
    *average = *average - *average / weight + sample / weight;
}

/// 2³² over the golden ratio, which spreads near values over the top bits.
pub(super) const FIBONACCI_HASH: u32 = 0x9e37_79b9;
