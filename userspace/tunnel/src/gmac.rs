//! The tags of data frames: GMAC, which is AES-GCM with nothing to encrypt. The library finds the
//! processor's instructions for it at run time.

use aes_gcm::aead::{AeadInOut, KeyInit};
use aes_gcm::{Aes128Gcm, Nonce};

use crate::key::{Key, TAG_LEN};

/// Tags the frames of one direction of one session. No two of them may have the same counter.
pub(crate) struct Gmac(Box<Aes128Gcm>);

pub(crate) fn nonce(counter: u64) -> Nonce<aes_gcm::aead::consts::U12> {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&counter.to_be_bytes());
    nonce.into()
}

impl Gmac {
    pub(crate) fn new(key: &Key) -> Self {
        Self(Box::new(Aes128Gcm::new(&key.prefix::<16>().into())))
    }

    /// Appends the tag of all that is in `frame`.
    pub(crate) fn seal(&self, counter: u64, frame: &mut Vec<u8>) {
        let tag = self
            .0
            .encrypt_inout_detached(&nonce(counter), frame, (&mut [][..]).into());
        frame.extend_from_slice(&tag.expect("a frame is far below GCM's limit"));
    }

    /// Whether `frame` ends with the tag of all that comes before.
    pub(crate) fn verifies(&self, counter: u64, frame: &[u8]) -> bool {
        frame
            .split_last_chunk::<TAG_LEN>()
            .is_some_and(|(bytes, tag)| {
                let nothing = (&mut [][..]).into();
                self.0
                    .decrypt_inout_detached(&nonce(counter), bytes, nothing, tag.into())
                    .is_ok()
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected tag was computed with OpenSSL.
    #[test]
    fn tag_has_these_bytes_and_holds_for_one_counter() {
        let gmac = Gmac::new(&Key::new([7; 32]));
        let mut frame = b"fairlag".to_vec();
        gmac.seal(258, &mut frame);
        assert_eq!(hex::encode(&frame[7..]), "e99bf9ae914737d3725d9afab2138d7e");
        assert!(gmac.verifies(258, &frame) && !gmac.verifies(259, &frame));
    }
}
