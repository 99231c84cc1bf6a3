//! 64-bit division for processors whose eBPF compiler has none, such as 32-bit ARM before
//! Linux 6.7. `scripts/build-ebpf` puts it in the place of each such division.
//!
//! It has no loop and hardly a branch, since the kernel's verifier follows every path.

/// Each step finds the quotient down to this bit. A divisor cut to 16 bits gives an estimate that
/// is good to 15, so steps of 14 keep what is left from growing.
const STEPS: [u32; 5] = [48, 34, 20, 6, 0];

/// How many bits `value` has beyond its first 16.
#[inline(always)]
fn excess_bits(value: u64) -> u32 {
    let (mut rest, mut bits) = (value >> 16, 0);
    for width in [32, 16, 8, 4, 2, 1] {
        let shift = ((rest >> width).wrapping_neg() >> 63) as u32 * width;
        rest >>= shift;
        bits += shift;
    }
    bits + rest as u32
}

/// `dividend / divisor`, by 32-bit divisions alone. The divisor must not be zero.
#[inline(always)]
pub fn divide(dividend: u64, divisor: u64) -> u64 {
    let cut = excess_bits(divisor);
    // Rounded up, so that no estimate is too high.
    let short_divisor = ((divisor - 1) >> cut) as u32 + 1;
    let (mut quotient, mut rest) = (0, dividend);
    for shift in STEPS {
        let top = (rest >> shift >> cut) as u32;
        let part = u64::from(top.checked_div(short_divisor).unwrap_or(0)) << shift;
        quotient += part;
        rest -= part * divisor;
    }
    quotient + u64::from(rest >= divisor)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Numbers of every length, at the edges of each and in between.
    fn samples() -> impl Iterator<Item = u64> {
        (0..64).flat_map(|bits| {
            let mixed = (1..24).map(move |it| 0x9e37_79b9_7f4a_7c15_u64.wrapping_mul(it) >> bits);
            let edges = [u64::MAX >> bits, 1 << bits, (1 << bits) + 1];
            mixed.chain(edges)
        })
    }

    #[test]
    fn quotients_are_exact() {
        for divisor in samples().filter(|it| *it != 0) {
            for dividend in samples() {
                let multiple = dividend - dividend % divisor;
                for dividend in [dividend, multiple, multiple.wrapping_sub(1)] {
                    assert_eq!(divide(dividend, divisor), dividend / divisor);
                }
            }
        }
    }
}
