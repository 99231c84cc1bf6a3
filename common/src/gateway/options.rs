//! TCP options other than the usual time stamps. They are copied out of the frame and read from
//! there, which the kernel's verifier follows in a tenth of the steps.

use super::barrier::loop_barrier;
use super::segment::Segment;
use crate::frame::Frame;

const END: u8 = 0;
const NOP: u8 = 1;
const MSS: u8 = 2;
const SCALE: u8 = 3;
const SACK: u8 = 5;
const STAMPS: u8 = 8;
const MD5: u8 = 19;
const AO: u8 = 29;
const MPTCP: u8 = 30;

/// RFC 7323 has a larger window scale read as this.
const MAX_SCALE: u8 = 14;

/// The most words of options that a header holds.
const MAX_WORDS: usize = 10;
/// Options and padding bytes read in one header. Real stacks stay under ten.
const MAX_OPTIONS: usize = 16;
/// The most that is read of an option.
const LONGEST: usize = 10;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Options {
    /// With room for an option that starts at the last byte.
    words: [[u8; 4]; MAX_WORDS + LONGEST.div_ceil(4)],
    /// The next byte to read, and the end.
    at: u32,
    end: u32,
}

impl Options {
    /// Copies `length` bytes of options from offset `at`, or as many as a capture has kept.
    #[inline(never)]
    pub(super) fn load<F: Frame + ?Sized>(&mut self, frame: &F, at: u32, length: u32) {
        (self.at, self.end) = (0, 0);
        for (slot, offset) in self.words[..MAX_WORDS].iter_mut().zip((0..).step_by(4)) {
            let Some([word]) = (offset < length)
                .then(|| frame.words(at + offset))
                .flatten()
            else {
                return;
            };
            (*slot, self.end) = (word.to_ne_bytes(), offset + 4);
        }
    }

    /// Puts what they say into `segment`. Gives `None` if they make no sense.
    #[inline(never)]
    pub(super) fn read(&mut self, segment: &mut Segment) -> Option<()> {
        for _ in 0..MAX_OPTIONS {
            loop_barrier(self);
            if self.at >= self.end {
                return (self.at == self.end).then_some(());
            }
            let rest = self.words.as_flattened().get(self.at as usize..)?;
            let &[kind, length, a, b, c, d, e, f, g, h] = rest.first_chunk::<LONGEST>()?;
            match (kind, length) {
                (END, _) => return Some(()),
                (NOP, _) => {}
                (_, 0 | 1) => return None,
                (MSS, 4) => segment.mss = u16::from_be_bytes([a, b]),
                (SCALE, 3) => segment.scale = a.min(MAX_SCALE),
                (SACK, 10..) => {
                    (segment.sack, segment.has_sack) = (u32::from_be_bytes([e, f, g, h]), true)
                }
                (STAMPS, 10) => {
                    segment.set_stamps([[a, b, c, d], [e, f, g, h]].map(u32::from_ne_bytes))
                }
                (MD5 | AO | MPTCP, _) => segment.protected = true,
                _ => {}
            }
            self.at += if kind == NOP { 1 } else { length.into() };
        }
        // What was not read could be a signature.
        segment.protected = true;
        Some(())
    }
}
