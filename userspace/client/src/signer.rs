//! The Ed25519 keys of stamps, and the signing of events in batches.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signer as _, SigningKey, VerifyingKey};
use fairlag_tunnel::{Key, Keyring};

use crate::merkle::{MAX_LEAVES, MerkleTree};
use crate::seal::{KeyHint, Seal, signed_message};
use crate::stamp::{Stamped, UnsignedEvent};

/// The private key of a relay's stamps.
pub struct Signer(SigningKey);

impl Signer {
    /// Derives a signing key from one key of a key file.
    pub fn new(key: &Key) -> Self {
        let seed = key.derive("fairlag 1 stamps", &[]).prefix();
        Self(SigningKey::from_bytes(&seed))
    }

    /// The key that checks this signer's signatures.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    /// Signs up to [`MAX_LEAVES`] events at once, and returns the seal of each.
    fn seal_batch<'a>(&self, batch: impl Iterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
        let tree = MerkleTree::new(batch);
        let signature = self.0.sign(&signed_message(&tree.root)).to_bytes();
        let key = self.public_key().hint();
        let seals = tree.paths.iter().map(|path| Seal {
            key,
            signature,
            path,
        });
        seals.map(|seal| seal.to_bytes()).collect()
    }
}

/// Finishes `events` and returns them in the same order. They are signed in batches that share a
/// signature, or left unsigned if there is no `signer`.
pub fn sign_all(
    events: Vec<UnsignedEvent>,
    signer: Option<&Signer>,
) -> impl Iterator<Item = Stamped> + use<> {
    let mut seals = vec![Vec::new(); events.len()];
    if let Some(signer) = signer {
        // Events that a subscriber gets in a row become neighbours, and can share their hashes.
        let mut order = Vec::from_iter(0..events.len());
        order.sort_unstable_by_key(|index| events[*index].place());
        for batch in order.chunks(MAX_LEAVES) {
            let leaves = batch.iter().map(|index| events[*index].as_bytes());
            for (index, seal) in batch.iter().zip(signer.seal_batch(leaves)) {
                seals[*index] = seal;
            }
        }
    }
    events
        .into_iter()
        .zip(seals)
        .map(|(event, seal)| event.finish(&seal))
}

/// The Ed25519 key that checks a relay's stamps. As text it is 64 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey(pub(crate) VerifyingKey);

impl PublicKey {
    /// The public key for each key of a key file. A relay signs with the first.
    pub fn all(keys: &Keyring) -> Vec<Self> {
        let public = |key| Signer::new(key).public_key();
        keys.secrets().map(public).collect()
    }

    pub(crate) fn hint(&self) -> KeyHint {
        std::array::from_fn(|index| self.0.as_bytes()[index])
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0.as_bytes()))
    }
}

impl FromStr for PublicKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut bytes = [0; 32];
        let decoded = hex::decode_to_slice(text.trim(), &mut bytes).ok();
        let key = decoded.and_then(|()| VerifyingKey::from_bytes(&bytes).ok());
        key.map(Self)
            .ok_or("give the 64 hex digits that `fairlag public-key` prints")
    }
}
