//! Encryption with AES-256-GCM, for a relay's tokens and for the sessions of their holders.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{AeadInOut, KeyInit};

use crate::gmac::nonce;
use crate::key::{Key, TAG_LEN};

/// Encrypts messages under one key. No two of them may have the same counter.
pub struct Cipher(Box<Aes256Gcm>);

impl Cipher {
    /// The bytes that sealing adds.
    pub const TAG_LEN: usize = TAG_LEN;

    /// A cipher that uses all 32 bytes of `key`.
    pub fn new(key: &Key) -> Self {
        Self(Box::new(Aes256Gcm::new(&key.prefix::<32>().into())))
    }

    /// Encrypts all but the first `header_len` bytes, and appends a tag over the whole.
    pub fn seal(&self, counter: u64, header_len: usize, message: &mut Vec<u8>) {
        let (header, body) = message.split_at_mut(header_len);
        let tag = self
            .0
            .encrypt_inout_detached(&nonce(counter), header, body.into());
        message.extend_from_slice(&tag.expect("a message is far below GCM's limit"));
    }

    /// Undoes [`Self::seal`]. Returns `None` if this key and counter did not seal the message.
    pub fn open(&self, counter: u64, header_len: usize, sealed: &[u8]) -> Option<Vec<u8>> {
        let (message, tag) = sealed.split_last_chunk::<TAG_LEN>()?;
        let mut message = message.to_vec();
        let (header, body) = message.split_at_mut_checked(header_len)?;
        self.0
            .decrypt_inout_detached(&nonce(counter), header, body.into(), tag.into())
            .ok()?;
        Some(message)
    }
}
