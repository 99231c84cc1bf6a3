//! The mesh: an overlay network among the relays, with link-state routing much like OSPF's.
//!
//! Relays connect through `tunnels`. The `neighbours` probe one another and choose the good links.
//! The `link_state` protocol tells every relay of those links, and of who is in which region. The
//! sender of a message computes a `tree` from that, and the message carries it as its `route`. The
//! probes also keep a common `clock`.
//!
//! The mesh does not promise to deliver a message. The regions build that on top of it.

mod advert;
mod advert_writer;
mod clock;
mod discovery;
mod flood;
mod kind;
mod link;
mod link_choice;
mod link_estimator;
mod link_state;
mod link_state_db;
mod neighbours;
mod own_addresses;
mod probe;
mod route;
mod tree;
mod tunnels;

use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Buf, BufMut};
use fairlag_client::internal::{ClockOffset, Parsed, RelayId};
use fairlag_client::{MeshTime, Region};
use fairlag_core::{Datagram, Event, Instant, Seed};
use fairlag_tunnel::{Key, Keyring};

use self::advert::Profile;
pub(crate) use self::advert::{PageId, Term};
use self::clock::MeshClock;
use self::link_state::LinkStateProtocol;
pub(crate) use self::link_state::MeshChanges;
pub(crate) use self::link_state_db::LinkStateDb;
use self::neighbours::Neighbours;
use self::own_addresses::OwnAddresses;
use self::probe::Probe;
pub(crate) use self::route::Route;
use self::route::{Branch, Branches};
use self::tunnels::{PeerTunnels, TunnelId};
use crate::context::PollContext;
use crate::counters::Counter;
use crate::ports::RelayPorts;
use crate::report::LinkReport;
use crate::settings::{RelaySettings, Tree};

/// How often links are checked and chosen. It is as often as mesh links are probed.
const REVIEW_INTERVAL: Duration = Duration::from_millis(125);

/// The same for a relay with no links, so that it can sleep. A peer that connects wakes it.
const LONE_REVIEW_INTERVAL: Duration = Duration::from_secs(10);

/// How long a new relay looks for a mesh and its clock before it admits clients. Other relays
/// notice a restart and connect again within this time.
const WARM_UP: Duration = Duration::from_millis(1500);

pub(crate) struct Mesh {
    own: RelayId,
    addresses: OwnAddresses,
    started: Instant,
    clock: MeshClock,
    neighbours: Neighbours,
    protocol: LinkStateProtocol,
    review_due: Instant,
    /// A buffer for outgoing messages.
    message: Vec<u8>,
}

impl Mesh {
    pub(crate) fn new(
        ports: RelayPorts,
        keys: Keyring,
        seed: Seed,
        wall: MeshTime,
        now: Instant,
    ) -> Self {
        let id_bytes = Key::new(seed).derive("relay", &[]).prefix();
        let own = RelayId(u64::from_be_bytes(id_bytes));
        Self {
            own,
            addresses: OwnAddresses::new(ports.address),
            started: now,
            clock: MeshClock::new(wall, now),
            neighbours: Neighbours::new(own, PeerTunnels::new(ports, keys, seed)),
            protocol: LinkStateProtocol::new(own, now),
            review_due: now,
            message: Vec::new(),
        }
    }

    pub(crate) fn id(&self) -> RelayId {
        self.own
    }

    pub(crate) fn link_state(&self) -> &LinkStateDb {
        &self.protocol.db
    }

    pub(crate) fn clock(&self) -> ClockOffset {
        self.clock.offset()
    }

    /// How far the mesh's clock is ahead of this machine's.
    pub(crate) fn clock_offset_ms(&self) -> f64 {
        self.clock.ahead_micros() as f64 / 1e3
    }

    /// Whether this relay may admit clients.
    pub(crate) fn is_ready(&self, now: Instant) -> bool {
        self.clock.is_settled() && now - self.started >= WARM_UP
    }

    /// The addresses at which other relays are told to call this one.
    pub(crate) fn advertised(&self, settings: &RelaySettings) -> Vec<SocketAddr> {
        self.addresses.advertised(&settings.advertise)
    }

    pub(crate) fn links(&self) -> Vec<LinkReport> {
        self.neighbours.report(self.link_state())
    }

    /// Takes new keys, and has the regions compute their trees again by the new settings.
    pub(crate) fn reconfigure(&mut self, keys: Keyring, now: Instant) {
        self.neighbours.tunnels.set_keys(keys, now);
        self.protocol.changes.routes = true;
        self.review_due = now;
    }

    /// Advertises that this relay wants a region's events. Returns its term in the region, and the
    /// earliest time at which the advert can leave.
    pub(crate) fn join(&mut self, region: Region) -> (Term, Instant) {
        self.protocol.writer.join(region)
    }

    pub(crate) fn leave(&mut self, region: Region) {
        self.protocol.writer.leave(region);
    }

    /// Sends `body` along a tree.
    pub(crate) fn multicast(&mut self, route: &Route, body: &[u8], cx: &mut PollContext) {
        self.forward(route.branches(), self.own, body, cx);
    }

    /// Sends `body` along the shortest path.
    pub(crate) fn unicast(&mut self, relay: RelayId, body: &[u8], cx: &mut PollContext) {
        let route = self
            .link_state()
            .route([relay].into_iter(), Tree::ShortestPath);
        cx.counters.add(Counter::NoRoute, route.is_empty().into());
        self.multicast(&route, body, cx);
    }

    /// Sends `body` to the neighbour at the top of each branch, along with that branch.
    fn forward(&mut self, branches: Branches, origin: RelayId, body: &[u8], cx: &mut PollContext) {
        for branch in branches {
            self.message.clear();
            self.message.put_u8(kind::ROUTED);
            self.message.put_slice(branch.bytes);
            self.message.put_u64(origin.0);
            self.message.put_slice(body);
            if !self.neighbours.send(branch.id, &self.message, cx) {
                cx.counters.add(Counter::NoRoute, 1);
            } else if origin != self.own {
                cx.counters.add(Counter::Forwarded, 1);
            }
        }
    }

    /// Takes a tunnel frame. Each routed message for this relay goes to `deliver`, with its origin.
    pub(crate) fn receive(
        &mut self,
        datagram: &Datagram,
        cx: &mut PollContext,
        mut deliver: impl FnMut(&mut Self, RelayId, &[u8], &mut PollContext) -> Parsed<()>,
    ) {
        let Some((tunnel, messages)) = self.neighbours.tunnels.receive(datagram, cx.now, cx.host)
        else {
            return;
        };
        self.review_due = self.review_due.min(cx.now + REVIEW_INTERVAL);
        let peer = self.neighbours.note_heard(tunnel, datagram.arrived);
        let mut receipts = Vec::new();
        for message in messages.iter() {
            let result = match message {
                [kind::PROBE, body @ ..] => self.take_probe(tunnel, body, datagram.arrived, cx),
                [kind::ADVERT, body @ ..] => {
                    self.protocol.take_advert(peer, body, &mut receipts, cx)
                }
                [kind::RECEIPT, body @ ..] => self.protocol.take_receipts(peer, body),
                [kind::ROUTED, body @ ..] => self.take_routed(body, cx, &mut deliver),
                // A later version may have more kinds.
                _ => Ok(()),
            };
            if result.is_err() {
                cx.host.note(Event::Malformed, datagram.path.peer);
            }
        }
        if !receipts.is_empty() {
            receipts.insert(0, kind::RECEIPT);
            self.neighbours
                .tunnels
                .send(tunnel, &receipts, cx.now, cx.host);
        }
    }

    fn take_probe(
        &mut self,
        tunnel: TunnelId,
        bytes: &[u8],
        arrived: Instant,
        cx: &mut PollContext,
    ) -> Parsed<()> {
        let probe = Probe::parse(bytes)?;
        let link = self
            .neighbours
            .measure(tunnel, &probe, arrived, &self.clock);
        // A relay's own address may be among its peers, and it learns nothing from itself.
        if probe.from != self.own {
            let is_leader = self.protocol.db.clock_leader() == Some(probe.from);
            let stepped = self.clock.synchronize(&probe, link, is_leader);
            if stepped {
                cx.counters.add(Counter::ClockSteps, 1);
                self.protocol.changes.routes = true;
            }
            self.addresses.note_seen(probe.seen_at, cx.now);
        }
        if probe.wants_answer {
            self.neighbours.send_probe(tunnel, false, &self.clock, cx);
        }
        Ok(())
    }

    fn take_routed(
        &mut self,
        mut bytes: &[u8],
        cx: &mut PollContext,
        deliver: &mut impl FnMut(&mut Self, RelayId, &[u8], &mut PollContext) -> Parsed<()>,
    ) -> Parsed<()> {
        let branch = Branch::parse(&mut bytes)?;
        let origin = RelayId(bytes.try_get_u64()?);
        // Such a message was probably meant for the relay that had this address before a restart.
        if branch.id != self.own || origin == self.own {
            cx.counters.add(Counter::NoRoute, 1);
            return Ok(());
        }
        self.forward(branch.below, origin, bytes, cx);
        if branch.deliver {
            deliver(self, origin, bytes, cx)?;
        }
        Ok(())
    }

    /// Call this at the start of a poll. It brings the links and the routes up to date, and returns
    /// what has changed. `slowest_stream` goes into this relay's profile.
    pub(crate) fn update(&mut self, slowest_stream: Duration, cx: &mut PollContext) -> MeshChanges {
        if self.review_due <= cx.now {
            self.review(slowest_stream, cx);
        }
        self.protocol.update(cx)
    }

    /// Connects to new relays, chooses the links, and puts them in this relay's profile.
    fn review(&mut self, slowest_stream: Duration, cx: &mut PollContext) {
        let now = cx.now;
        self.protocol.db.expire(now);
        self.neighbours.update_tunnels(&self.protocol.db, cx);
        self.neighbours.review(&self.protocol.db, &self.clock, cx);
        let profile = Profile {
            name: cx.settings.name.clone(),
            addresses: self.advertised(cx.settings),
            slowest_stream,
            links: self.neighbours.mesh_links().collect(),
        };
        self.protocol.set_profile(profile, now);
        if now - self.started >= WARM_UP {
            self.clock.settle();
        }
        let is_alone = self.neighbours.is_alone() && self.clock.is_settled();
        self.review_due = now
            + if is_alone {
                LONE_REVIEW_INTERVAL
            } else {
                REVIEW_INTERVAL
            };
    }

    /// Call this at the end of a poll. It sends what is queued or due, and returns when the mesh
    /// next needs a poll.
    pub(crate) fn flush(&mut self, cx: &mut PollContext) -> Instant {
        let times = [
            self.neighbours.poll(&self.clock, cx),
            self.protocol.poll(&mut self.neighbours, cx),
            self.neighbours.tunnels.poll(cx.now, cx.settled, cx.host),
        ];
        times
            .into_iter()
            .flatten()
            .fold(self.review_due, Instant::min)
    }

    /// Tells the other relays that this one is stopping, so that they route around it at once.
    pub(crate) fn withdraw(&mut self, cx: &mut PollContext) {
        self.protocol.withdraw(cx);
        self.flush(cx);
    }
}
