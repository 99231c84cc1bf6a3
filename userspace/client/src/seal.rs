//! The seal at the end of a signed event: a signature over the root of a Merkle tree, and the path
//! from the event to that root.

use crate::merkle::{Hash, MAX_DEPTH};
use crate::wire::Take;

/// The first bytes of a public key. They tell a verifier which of its keys to try.
pub(crate) type KeyHint = [u8; 4];

/// The bytes of a seal before its path.
pub(crate) const SIGNATURE_PART: usize = size_of::<KeyHint>() + 64;

pub(crate) struct Seal<'a> {
    pub(crate) key: KeyHint,
    pub(crate) signature: [u8; 64],
    pub(crate) path: &'a [Hash],
}

impl<'a> Seal<'a> {
    /// Reads a seal that fills `bytes`.
    pub(crate) fn parse(mut bytes: &'a [u8]) -> Option<Self> {
        let key = bytes.array().ok()?;
        let signature = bytes.array().ok()?;
        let (path, rest) = bytes.as_chunks();
        (rest.is_empty() && path.len() <= MAX_DEPTH).then_some(Self {
            key,
            signature,
            path,
        })
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [&self.key[..], &self.signature, self.path.as_flattened()].concat()
    }
}

/// The message that is signed for a root. Its prefix keeps the signature from serving another use.
pub(crate) fn signed_message(root: &Hash) -> Vec<u8> {
    [b"fairlag 1 stamp".as_slice(), root].concat()
}
