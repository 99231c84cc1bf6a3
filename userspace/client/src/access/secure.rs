//! The cryptography of a session with a token.
//!
//! Each end proves that it has the token's secret, and adds a nonce to the session's keys. So no
//! frame of one session is valid in another, whatever is replayed. Each frame has a counter, which
//! is accepted once.

use bytes::BufMut;
use constant_time_eq::constant_time_eq_n;
use fairlag_core::Event;
use fairlag_tunnel::Key;
use fairlag_tunnel::internal::{Cipher, MAX_FRAME, ReplayWindow};

use super::frame::{Admission, Cookie, KIND_OFFSET, SEALED, TokenJoin, TokenWelcome};

/// A frame's magic, version, kind and session stay readable.
const HEADER_LEN: usize = 4 + 8;

/// What sealing adds to a frame: a tag and a counter.
const OVERHEAD: usize = Cipher::TAG_LEN + 8;

impl<'a> TokenJoin<'a> {
    /// A Join from the holder of `secret`. The `nonce` must never have been used before.
    pub fn new(
        cookie: Cookie,
        previous: u64,
        nonce: [u8; 16],
        ticket: &'a [u8],
        secret: &Key,
    ) -> Self {
        let mut join = Self {
            cookie,
            previous,
            nonce,
            proof: [0; 16],
            ticket,
        };
        join.proof = join.expected_proof(secret);
        join
    }

    fn expected_proof(&self, secret: &Key) -> [u8; 16] {
        let [issued, token, previous] =
            [self.cookie.issued, self.cookie.token, self.previous].map(u64::to_be_bytes);
        let inputs: [&[u8]; 4] = [&issued, &token, &previous, &self.nonce];
        secret.derive("fairlag 1 join", &inputs).prefix()
    }

    /// Whether its sender has `secret`.
    pub fn is_proven(&self, secret: &Key) -> bool {
        constant_time_eq_n(&self.expected_proof(secret), &self.proof)
    }
}

impl TokenWelcome {
    /// The answer to `join`. The `nonce` must never have been used before.
    pub fn new(join: &TokenJoin, admission: Admission, nonce: [u8; 16], secret: &Key) -> Self {
        let mut welcome = Self {
            token: join.cookie.token,
            admission,
            nonce,
            proof: [0; 16],
        };
        let proof = welcome.derive("fairlag 1 welcome", &join.nonce, secret);
        welcome.proof = proof.prefix();
        welcome
    }

    fn derive(&self, purpose: &str, client_nonce: &[u8; 16], secret: &Key) -> Key {
        let token = self.token.to_be_bytes();
        let admission = [self.admission as u8];
        secret.derive(purpose, &[&token, &admission, client_nonce, &self.nonce])
    }

    /// The ciphers of the client's frames and of the relay's.
    fn ciphers(&self, client_nonce: &[u8; 16], secret: &Key) -> [Cipher; 2] {
        ["fairlag 1 up", "fairlag 1 down"]
            .map(|purpose| Cipher::new(&self.derive(purpose, client_nonce, secret)))
    }

    /// The client's end of the session, if this answers its nonce and its sender has `secret`.
    pub fn client_end(&self, client_nonce: &[u8; 16], secret: &Key) -> Option<Encryption> {
        let proof = self.derive("fairlag 1 welcome", client_nonce, secret);
        constant_time_eq_n(&proof.prefix(), &self.proof).then(|| {
            let [up, down] = self.ciphers(client_nonce, secret);
            Encryption::new(up, down)
        })
    }

    /// The relay's end of the session.
    pub fn relay_end(&self, client_nonce: &[u8; 16], secret: &Key) -> Encryption {
        let [up, down] = self.ciphers(client_nonce, secret);
        Encryption::new(down, up)
    }
}

/// One end of an encrypted session.
pub struct Encryption {
    sending: Cipher,
    receiving: Cipher,
    frames_sent: u64,
    received: ReplayWindow,
}

impl Encryption {
    fn new(sending: Cipher, receiving: Cipher) -> Self {
        Self {
            sending,
            receiving,
            frames_sent: 0,
            received: ReplayWindow::default(),
        }
    }

    /// The most bytes that a frame may have before it is sealed, if it is to be.
    pub fn frame_limit(encryption: Option<&Self>) -> usize {
        MAX_FRAME - encryption.map_or(0, |_| OVERHEAD)
    }

    /// Encrypts an Up or a Down in place.
    pub fn seal(&mut self, frame: &mut Vec<u8>) {
        frame[KIND_OFFSET] |= SEALED;
        self.sending.seal(self.frames_sent, HEADER_LEN, frame);
        frame.put_u64(self.frames_sent);
        self.frames_sent += 1;
    }

    /// The Up or Down within a sealed frame. The error is the event to count.
    pub fn open(&mut self, sealed: &[u8]) -> Result<Vec<u8>, Event> {
        let (sealed, counter) = sealed.split_last_chunk().ok_or(Event::Malformed)?;
        let counter = u64::from_be_bytes(*counter);
        let opened = self.receiving.open(counter, HEADER_LEN, sealed);
        let mut frame = opened.ok_or(Event::Forged)?;
        if !self.received.accept(counter) {
            return Err(Event::Replayed);
        }
        frame[KIND_OFFSET] &= !SEALED;
        Ok(frame)
    }
}
