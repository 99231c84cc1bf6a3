//! The Internet checksum (RFC 1071), summed in a way that the compiler vectorises.

/// A sum so far, in the host's byte order, which the result does not depend on.
#[derive(Clone, Copy, Default)]
pub(super) struct Sum(u64);

impl Sum {
    /// Only the last bytes to be added may be of an odd length.
    #[inline]
    pub(super) fn add(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let last = match *rest {
            [a] => [a, 0, 0, 0],
            [a, b] => [a, b, 0, 0],
            [a, b, c] => [a, b, c, 0],
            _ => [0; 4],
        };
        let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
        Self(self.0 + words.iter().map(value).sum::<u64>() + value(&last))
    }

    /// The checksum field for these bytes. It is zero if they held a right one already.
    pub(super) fn checksum(self) -> [u8; 2] {
        let fold = |sum: u64, bits: u32| (sum >> bits) + (sum & ((1 << bits) - 1));
        let sum = [32, 16, 16, 16].into_iter().fold(self.0, fold);
        (!(sum as u16)).to_ne_bytes()
    }
}
