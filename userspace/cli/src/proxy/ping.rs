//! Answers the ping of Quilkin's control protocol, QCMP, by which a client chooses its edge.

use std::time::{Duration, SystemTime};

/// The magic, version 0, the type, and the length of what follows.
const PING: &[u8; 8] = b"QLKN\0\0\0\x09";
const REPLY: &[u8; 8] = b"QLKN\0\x01\0\x19";

/// The client's nonce and its time of sending, which the reply repeats.
pub(super) struct Ping<'a>(&'a [u8; 9]);

impl<'a> Ping<'a> {
    pub(super) fn parse(datagram: &'a [u8]) -> Option<Self> {
        datagram.strip_prefix(PING)?.try_into().ok().map(Self)
    }

    /// The reply to a ping that has `waited` here.
    pub(super) fn reply(&self, waited: Duration) -> [u8; 33] {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let times =
            [now.saturating_sub(waited), now].map(|it| (it.as_nanos() as u64).to_be_bytes());
        let mut bytes = REPLY.iter().chain(self.0).chain(times.as_flattened());
        std::array::from_fn(|_| bytes.next().copied().unwrap_or(0))
    }
}
