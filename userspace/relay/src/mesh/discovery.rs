//! Decides which addresses to dial: the configured peers, and the relays that adverts tell of.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use fairlag_client::internal::RelayId;

use super::link_state_db::LinkStateDb;
use super::tunnels::TunnelId;
use crate::context::PollContext;

/// Of two relays, the one with the lower id dials. The other tries too after this time, in case a
/// firewall or a NAT lets only that direction through. A handshake takes much less.
const DIAL_BACK_DELAY: Duration = Duration::from_secs(3);

/// A relay's addresses are tried this far apart, so that mostly only one of them gets a tunnel.
const NEXT_ADDRESS_DELAY: Duration = Duration::from_millis(500);

pub(super) struct Discovery {
    own: RelayId,
    /// The addresses at which this relay has reached itself.
    own_addresses: BTreeSet<SocketAddr>,
}

impl Discovery {
    pub(super) fn new(own: RelayId) -> Self {
        Self {
            own,
            own_addresses: BTreeSet::new(),
        }
    }

    /// Notes that `address` leads to this very relay, so that it is not dialed again.
    pub(super) fn note_own_address(&mut self, address: SocketAddr) {
        self.own_addresses.insert(address);
    }

    /// The addresses to which this relay should have a dialed tunnel. One that is `dialed` already
    /// is kept for as long as an advert names it, unless it is silent while another tunnel works.
    pub(super) fn wanted(
        &self,
        link_state: &LinkStateDb,
        dialed: &BTreeMap<SocketAddr, TunnelId>,
        is_neighbour: impl Fn(RelayId) -> bool,
        answers: impl Fn(TunnelId, RelayId) -> bool,
        cx: &PollContext,
    ) -> BTreeSet<SocketAddr> {
        let mut advertised = Vec::new();
        for (id, entry) in link_state.entries().filter(|(id, _)| *id != self.own) {
            let first_delay = if self.own < id {
                Duration::ZERO
            } else {
                DIAL_BACK_DELAY
            };
            for (rank, address) in (0..).zip(&entry.profile.addresses) {
                let is_wanted = match dialed.get(address) {
                    Some(tunnel) => !is_neighbour(id) || answers(*tunnel, id),
                    None => {
                        let may_dial =
                            cx.now - entry.known_since >= first_delay + NEXT_ADDRESS_DELAY * rank;
                        may_dial && !is_neighbour(id) && link_state.distance(id).is_some()
                    }
                };
                advertised.extend(is_wanted.then_some(*address));
            }
        }
        let all = cx.settings.peers.iter().copied().chain(advertised);
        all.filter(|address| !self.own_addresses.contains(address))
            .collect()
    }
}
