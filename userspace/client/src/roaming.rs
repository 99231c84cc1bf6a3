//! A client that chooses among several relays.
//!
//! It asks them all for a cookie at once, and takes the first that answers, which is the nearest. A
//! relay answers only when it is ready, and keeps nothing for a client that goes elsewhere.

use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use fairlag_core::Instant;
use fairlag_core::internal::sooner;

use crate::access::Frame;
use crate::client::Client;

/// A round of a search asks each relay this many times at once, so that one lost datagram does not
/// lead to a farther relay.
const PROBES_PER_ROUND: usize = 2;

/// The time between the rounds of a search. It is longer than most round trips.
const ROUND_INTERVAL: Duration = Duration::from_millis(500);

/// Once another relay has answered, the present one has this long to answer too. Staying resumes
/// the session and loses nothing, so it is worth a short wait.
const LOYALTY: Duration = Duration::from_millis(200);

/// After the present relay has answered, the handshake with it has this long before another search.
const HANDSHAKE_TIME: Duration = Duration::from_secs(1);

/// How long a relay that has turned the client away is passed over. It is longer than the 4 s that
/// it takes to give up on a relay that does not know tokens.
const SHUN_TIME: Duration = Duration::from_secs(10);

struct Candidate {
    address: SocketAddr,
    shunned_until: Instant,
}

struct Search {
    nonce: u64,
    next_round: Instant,
    /// The relays that have yet to be asked in this round.
    to_ask: Vec<SocketAddr>,
    /// The first relay that answered, and when to move there.
    nearest: Option<(SocketAddr, Instant)>,
}

/// A [`Client`] that plays through the nearest of several relays, and moves to another when that
/// one dies or turns it away. It opens no socket, and is used as the client that it wraps, except
/// that datagrams come and go with an address.
///
/// ```
/// use fairlag_client::{Client, Instant, Region, RoamingClient};
///
/// let relays = ["192.0.2.1:7100".parse()?, "192.0.2.2:7100".parse()?];
/// let mut client = RoamingClient::new(Client::new([7; 32]), relays);
/// client.subscribe(Region(1))?;
///
/// let mut asked = Vec::new();
/// while let Some((relay, _datagram)) = client.transmit(Instant::ZERO) {
///     asked.push(relay);
/// }
/// assert!(relays.iter().all(|relay| asked.contains(relay)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct RoamingClient {
    client: Client,
    candidates: Vec<Candidate>,
    current: Option<SocketAddr>,
    search: Option<Search>,
    no_search_before: Instant,
    /// The buffer that `transmit` lends out.
    probe: Vec<u8>,
}

impl RoamingClient {
    /// Wraps a new `client`. The `relays` must be of one mesh.
    pub fn new(client: Client, relays: impl IntoIterator<Item = SocketAddr>) -> Self {
        let mut addresses = Vec::from_iter(relays);
        addresses.sort_unstable();
        addresses.dedup();
        let candidate = |&address| Candidate {
            address,
            shunned_until: Instant::ZERO,
        };
        Self {
            client,
            candidates: addresses.iter().map(candidate).collect(),
            current: addresses.first().copied().filter(|_| addresses.len() == 1),
            search: None,
            no_search_before: Instant::ZERO,
            probe: Vec::new(),
        }
    }

    /// The relay that the client has chosen.
    pub fn relay(&self) -> Option<SocketAddr> {
        self.current
    }

    /// Takes a datagram that came from the address `from`.
    pub fn receive(&mut self, from: SocketAddr, bytes: &[u8], arrived: Instant) {
        if let Some(search) = &self.search
            && let Ok(Frame::Cookie { nonce, .. }) = Frame::parse(bytes)
            && nonce == search.nonce
        {
            self.take_answer(from, arrived);
        } else if Some(from) == self.current {
            self.client.receive(bytes, arrived);
        }
    }

    fn is_welcome_at(&self, relay: SocketAddr, now: Instant) -> bool {
        let mut candidates = self.candidates.iter();
        candidates.any(|it| it.address == relay && it.shunned_until <= now)
    }

    fn take_answer(&mut self, from: SocketAddr, arrived: Instant) {
        if !self.is_welcome_at(from, arrived) {
            return;
        }
        if Some(from) == self.current {
            return self.end_search(arrived);
        }
        let may_stay = self
            .current
            .is_some_and(|it| self.is_welcome_at(it, arrived));
        let wait = if may_stay { LOYALTY } else { Duration::ZERO };
        if let Some(search) = &mut self.search {
            search.nearest.get_or_insert((from, arrived + wait));
        }
    }

    fn end_search(&mut self, now: Instant) {
        self.search = None;
        self.no_search_before = now + HANDSHAKE_TIME;
    }

    /// Begins, goes on with or ends the search for a relay.
    fn update_search(&mut self, now: Instant) {
        if self.client.take_rejection() {
            let mut candidates = self.candidates.iter_mut();
            if let Some(candidate) = candidates.find(|it| Some(it.address) == self.current) {
                candidate.shunned_until = now + SHUN_TIME;
            }
            self.no_search_before = now;
        }
        if self.client.is_connected(now) || self.candidates.len() < 2 {
            self.search = None;
        } else if self.search.is_none() && self.no_search_before <= now {
            self.search = Some(Search {
                nonce: self.client.next_nonce(),
                next_round: now,
                to_ask: Vec::new(),
                nearest: None,
            });
        }
        let Some(search) = &mut self.search else {
            return;
        };
        if let Some((relay, _)) = search.nearest.filter(|(_, time)| *time <= now) {
            self.current = Some(relay);
            self.client.start_handshake(now);
            self.end_search(now);
        } else if search.next_round <= now {
            search.next_round = now + ROUND_INTERVAL;
            let open = self.candidates.iter().filter(|it| it.shunned_until <= now);
            search.to_ask = Vec::from_iter(open.map(|it| it.address)).repeat(PROBES_PER_ROUND);
        }
    }

    /// The next datagram to send, and where to send it. Call it as you would [`Client::transmit`].
    pub fn transmit(&mut self, now: Instant) -> Option<(SocketAddr, &[u8])> {
        self.update_search(now);
        if let Some(search) = &mut self.search
            && let Some(relay) = search.to_ask.pop()
        {
            let nonce = search.nonce;
            Frame::Hello { nonce }.emit(&mut self.probe);
            return Some((relay, &self.probe));
        }
        Some((self.current?, self.client.transmit(now)?))
    }

    /// When `transmit` will next have something, unless something happens before.
    pub fn next_transmit(&self) -> Instant {
        let client = self.current.map(|_| self.client.next_transmit());
        let search = self
            .search
            .as_ref()
            .and_then(|search| sooner(Some(search.next_round), search.nearest.map(|it| it.1)));
        let never = || Instant::from_nanos(u64::MAX);
        let idle = || self.candidates.is_empty().then(never).unwrap_or_default();
        sooner(client, search).unwrap_or_else(idle)
    }
}

impl Deref for RoamingClient {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for RoamingClient {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}
