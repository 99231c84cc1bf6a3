//! Read access to a frame's bytes, wherever they are: in an XDP buffer, an skb or a slice.

/// The bytes of one frame. Headers are read as 32-bit words, which costs the kernel one bounds
/// check for each header.
pub trait Frame {
    /// `N` words from byte offset `at`, each as it lies in memory, or `None` past the end.
    fn words<const N: usize>(&self, at: u32) -> Option<[u32; N]>;

    /// The byte at offset `at`.
    fn byte(&self, at: u32) -> Option<u8>;

    /// The length on the link. A capture may hold fewer bytes.
    fn length(&self) -> u32;

    /// Gives `value` back, but hides it from the kernel's verifier. The verifier would otherwise
    /// follow the rest of the program once for each offset that it can tell apart.
    #[inline(always)]
    fn blur(&self, value: u32) -> u32 {
        value
    }

    /// The big-endian word at byte offset `at`.
    #[inline(always)]
    fn be32(&self, at: u32) -> Option<u32> {
        self.words(at).map(|[word]| u32::from_be(word))
    }
}

impl Frame for [u8] {
    fn words<const N: usize>(&self, at: u32) -> Option<[u32; N]> {
        let (chunks, _) = self.get(at as usize..)?.as_chunks();
        chunks
            .first_chunk()
            .map(|words| words.map(u32::from_ne_bytes))
    }

    fn byte(&self, at: u32) -> Option<u8> {
        self.get(at as usize).copied()
    }

    fn length(&self) -> u32 {
        self.len() as u32
    }
}
