//! Datagrams in one buffer that is used again and again.

use std::ops::Range;

use fairlag_engine::{Datagram, Instant, Path};

/// A run of datagrams.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    entries: Vec<(Path, Instant, Range<usize>)>,
}

impl Batch {
    /// The datagrams, in order.
    pub fn iter(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.entries.iter().map(|(path, arrived, range)| Datagram {
            path: *path,
            arrived: *arrived,
            bytes: &self.bytes[range.clone()],
        })
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn push(&mut self, path: Path, arrived: Instant, bytes: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        self.entries.push((path, arrived, start..self.bytes.len()));
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.entries.clear();
    }

    /// Merges what came by different sockets and queues.
    pub(super) fn sort_by_arrival(&mut self) {
        self.entries
            .sort_unstable_by_key(|(_, arrived, range)| (*arrived, range.start, range.end));
    }
}
