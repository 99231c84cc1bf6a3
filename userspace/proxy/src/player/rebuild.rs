//! Replaces a link that stays silent. The cause may be tied to its port, as a stale entry in a NAT
//! or a dead member of an ECMP group is, so nothing of it is kept.

use std::net::SocketAddr;
use std::time::Duration;

use fairlag_core::{Host, Instant, Path, Seed};
use fairlag_tunnel::Keyring;
use fairlag_tunnel::internal::Dialer;

/// By then the server proxy has forgotten the link too, so nothing is lost with it.
const MAX_SILENCE: Duration = Duration::from_secs(10);

pub(super) struct Rebuilder {
    /// The seed of the current dialer, from which the next one's is derived.
    seed: Seed,
    silent_since: Option<Instant>,
    count: u64,
}

impl Rebuilder {
    pub(super) fn new(seed: Seed) -> Self {
        Self {
            seed,
            silent_since: None,
            count: 0,
        }
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// Replaces `tunnel` if it has been silent for too long, and says whether it did.
    pub(super) fn poll(
        &mut self,
        tunnel: &mut Dialer,
        keys: &Keyring,
        now: Instant,
        host: &mut impl Host,
    ) -> bool {
        if tunnel.is_up(now) {
            self.silent_since = None;
            return false;
        }
        if now - *self.silent_since.get_or_insert(now) < MAX_SILENCE {
            return false;
        }
        let old = *tunnel.path();
        // The old port is still open, so the new one has another number. If there is none to be
        // had, the rest is still worth replacing.
        let port = host.open(SocketAddr::new(old.local, 0));
        if port.is_some() {
            host.close(old.port);
        }
        let port = port.unwrap_or(old.port);
        self.seed = blake3::derive_key("fairlag 1 next dialer", &self.seed);
        *tunnel = Dialer::new(Path { port, ..old }, keys.clone(), self.seed);
        self.silent_since = Some(now);
        self.count += 1;
        true
    }
}
