//! The addresses at which other relays may reach this one.
//!
//! Behind a NAT no single address works for all: a relay in the same network needs the private one,
//! and the others need the public one. So this relay advertises each address at which a peer has
//! seen it, and each peer keeps the one that answers.

use std::net::SocketAddr;
use std::time::Duration;

use fairlag_core::Instant;
use fairlag_core::internal::is_public;

/// The most addresses that a relay advertises: a private and a public one of each IP version.
pub(super) const MAX_ADDRESSES: usize = 4;

/// An address gives way to a new one only if no peer has seen it for this long. Otherwise a NAT with
/// many addresses would change the advert with every probe.
const SEEN_LIFETIME: Duration = Duration::from_secs(30);

pub(super) struct OwnAddresses {
    listen: SocketAddr,
    /// Each address at which a peer has seen us, and when it last did.
    seen: Vec<(SocketAddr, Instant)>,
}

impl OwnAddresses {
    pub(super) fn new(listen: SocketAddr) -> Self {
        let seen = Vec::new();
        Self { listen, seen }
    }

    /// A port of zero stands for the one on which we listen.
    fn with_port(&self, mut address: SocketAddr) -> SocketAddr {
        if address.port() == 0 {
            address.set_port(self.listen.port());
        }
        address
    }

    pub(super) fn note_seen(&mut self, address: SocketAddr, now: Instant) {
        let address = self.with_port(address);
        if let Some((_, last_seen)) = self.seen.iter_mut().find(|it| it.0 == address) {
            *last_seen = now;
            return;
        }
        // We dial over both IP versions, but only `[::]` listens on both.
        let listens_on_both = self.listen.is_ipv6() && self.listen.ip().is_unspecified();
        if listens_on_both || address.is_ipv6() == self.listen.is_ipv6() {
            self.seen.retain(|(_, seen)| now - *seen < SEEN_LIFETIME);
            if self.seen.len() < MAX_ADDRESSES {
                self.seen.push((address, now));
            }
        }
    }

    /// The addresses to advertise: those that are `configured`, or else those that we know of. The
    /// public ones come first, since a relay of the first release reads only one.
    pub(super) fn advertised(&self, configured: &[SocketAddr]) -> Vec<SocketAddr> {
        let mut addresses = Vec::from_iter(configured.iter().map(|it| self.with_port(*it)));
        if addresses.is_empty() {
            addresses.extend(Some(self.listen).filter(|it| !it.ip().is_unspecified()));
            let seen = self.seen.iter().map(|(address, _)| *address);
            addresses.extend(seen.filter(|address| *address != self.listen));
            addresses.sort_by_key(|address| !is_public(address.ip()));
        }
        addresses.truncate(MAX_ADDRESSES);
        addresses
    }
}
