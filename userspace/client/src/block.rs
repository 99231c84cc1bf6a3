//! Events that came with one seal between them, because they make up a subtree of their batch.
//!
//! Each event's own seal takes two hashes to work out, so that is done only if it is asked for.

use std::sync::OnceLock;

use crate::merkle::{MAX_LEAVES, MerkleTree};
use crate::seal::SIGNATURE_PART;

#[derive(Debug)]
pub(crate) struct Block {
    /// The seal of the subtree's root, if the events are signed, and then the signed part of each.
    bytes: Vec<u8>,
    /// Where each event begins, and where the last one ends.
    bounds: [u16; MAX_LEAVES + 1],
    len: usize,
    sealed: OnceLock<Vec<Box<[u8]>>>,
}

impl Block {
    /// A block with room for `capacity` bytes of events, under a `signature` that may be empty.
    pub(crate) fn new(signature: &[u8], hashes_above: &[u8], capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(signature.len() + hashes_above.len() + capacity);
        bytes.extend_from_slice(signature);
        bytes.extend_from_slice(hashes_above);
        Self {
            bounds: [bytes.len() as u16; MAX_LEAVES + 1],
            bytes,
            len: 0,
            sealed: OnceLock::new(),
        }
    }

    /// Adds one of at most [`MAX_LEAVES`] events, which are all from one datagram.
    pub(crate) fn push(&mut self, header: &[u8], rest: &[u8]) {
        self.bytes.extend_from_slice(header);
        self.bytes.extend_from_slice(rest);
        self.len += 1;
        self.bounds[self.len] = self.bytes.len() as u16;
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn signed_bytes(&self, index: usize) -> &[u8] {
        &self.bytes[self.bounds[index].into()..self.bounds[index + 1].into()]
    }

    /// An event with its own seal, as its relay made it.
    pub(crate) fn sealed_bytes(&self, index: usize) -> &[u8] {
        let seal = &self.bytes[..self.bounds[0].into()];
        let Some((signature, hashes_above)) = seal.split_at_checked(SIGNATURE_PART) else {
            return self.signed_bytes(index);
        };
        let seal_all = || {
            let events = (0..self.len).map(|index| self.signed_bytes(index));
            let paths = MerkleTree::new(events.clone()).paths;
            let sealed = events.zip(&paths).map(|(event, path)| {
                [event, signature, path.as_flattened(), hashes_above].concat()
            });
            sealed.map(Box::from).collect()
        };
        &self.sealed.get_or_init(seal_all)[index]
    }
}
