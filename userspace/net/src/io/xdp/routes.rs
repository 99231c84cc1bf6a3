//! Next hops, from the kernel's route and neighbour tables. The kernel stays in charge of both:
//! when it has no fresh answer the datagram goes through a socket, which makes it find one.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use fairlag_engine::Instant;
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::packet::Mac;
use crate::netlink::{Changes, Netlink};

/// Changes are announced, so this only bounds the harm of one that is not, such as a path MTU.
/// Asking more often would risk waiting for the kernel's lock on its tables.
const LIFE: Duration = Duration::from_secs(10);

/// Entries in each cache. A full cache is emptied, which costs only the look-ups.
const MAX_ENTRIES: usize = 1 << 16;

/// A unicast route out of an interface.
#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    pub(super) interface: u32,
    pub(super) source: IpAddr,
    next_hop: IpAddr,
    pub(super) mtu: Option<u32>,
}

/// Asks for the route that a socket at `source`, which may be unspecified, would use. There is
/// none to this host itself, nor one that needs more than an Ethernet header.
pub(super) fn look_up(netlink: &Netlink, source: IpAddr, destination: IpAddr) -> Option<Route> {
    let mut request = RouteMessage::default();
    let bits = if destination.is_ipv6() { 128 } else { 32 };
    request.header.address_family = family(destination);
    request.header.destination_prefix_length = bits;
    request
        .attributes
        .push(RouteAttribute::Destination(destination.into()));
    let mut source = Some(source).filter(|source| !source.is_unspecified());
    if let Some(source) = source {
        request.header.source_prefix_length = bits;
        request
            .attributes
            .push(RouteAttribute::Source(source.into()));
    }
    let Message::NewRoute(answer) = netlink.request(Message::GetRoute(request), 0).ok()?.pop()?
    else {
        return None;
    };
    let (mut interface, mut next_hop, mut mtu) = (None, destination, None);
    for attribute in answer.attributes {
        match attribute {
            RouteAttribute::Oif(index) => interface = Some(index),
            RouteAttribute::PrefSource(address) => source = source.or(ip(&address)),
            RouteAttribute::Gateway(address) => next_hop = ip(&address)?,
            RouteAttribute::Via(RouteVia::Inet6(address)) => next_hop = address.into(),
            RouteAttribute::Via(_) | RouteAttribute::Encap(_) => return None,
            RouteAttribute::Metrics(metrics) => {
                mtu = metrics.iter().find_map(|metric| match metric {
                    RouteMetric::Mtu(mtu) => Some(*mtu),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    (answer.header.kind == RouteType::Unicast).then_some(Route {
        interface: interface?,
        source: source.filter(|source| source.is_ipv6() == destination.is_ipv6())?,
        next_hop,
        mtu,
    })
}

fn family(address: IpAddr) -> AddressFamily {
    match address {
        IpAddr::V4(_) => AddressFamily::Inet,
        IpAddr::V6(_) => AddressFamily::Inet6,
    }
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}

/// Answers that expire.
struct Cache<K, V>(HashMap<K, (Instant, V)>);

impl<K: Eq + std::hash::Hash, V: Copy> Cache<K, V> {
    fn get(&self, key: &K, now: Instant) -> Option<V> {
        let (expires, value) = self.0.get(key)?;
        (now < *expires).then_some(*value)
    }

    fn put(&mut self, key: K, value: V, now: Instant) {
        // Sweeping only when the table would grow keeps it the size of what is in use.
        if self.0.len() == self.0.capacity() {
            let room = self.0.len() < MAX_ENTRIES;
            self.0.retain(|_, (expires, _)| room && now < *expires);
            self.0.reserve(self.0.len());
        }
        self.0.insert(key, (now + LIFE, value));
    }
}

pub(super) struct Routes {
    pub(super) netlink: Netlink,
    route_changes: Changes,
    neighbour_changes: Changes,
    routes: Cache<(IpAddr, IpAddr), Option<Route>>,
    neighbours: Cache<(u32, IpAddr), Option<Mac>>,
}

impl Routes {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::route()?,
            route_changes: Changes::subscribe(&[
                libc::RTNLGRP_LINK,
                libc::RTNLGRP_IPV4_ROUTE,
                libc::RTNLGRP_IPV4_RULE,
                libc::RTNLGRP_IPV6_ROUTE,
                libc::RTNLGRP_IPV6_RULE,
            ])?,
            neighbour_changes: Changes::subscribe(&[libc::RTNLGRP_NEIGH])?,
            routes: Cache(HashMap::new()),
            neighbours: Cache(HashMap::new()),
        })
    }

    /// When one of these is readable, call [`Self::refresh`].
    pub(super) fn notices(&self) -> [BorrowedFd<'_>; 2] {
        [self.route_changes.as_fd(), self.neighbour_changes.as_fd()]
    }

    /// Forgets what may have changed, and says whether that includes links and addresses.
    pub(super) fn refresh(&mut self) -> bool {
        if self.neighbour_changes.take() {
            self.neighbours.0.clear();
        }
        let changed = self.route_changes.take();
        if changed {
            self.routes.0.clear();
        }
        changed
    }

    pub(super) fn route(
        &mut self,
        source: IpAddr,
        destination: IpAddr,
        now: Instant,
    ) -> Option<Route> {
        self.routes
            .get(&(source, destination), now)
            .unwrap_or_else(|| {
                let route = look_up(&self.netlink, source, destination);
                self.routes.put((source, destination), route, now);
                route
            })
    }

    /// The next hop's Ethernet address, or none if the kernel should send this datagram.
    pub(super) fn neighbour(&mut self, route: &Route, now: Instant) -> Option<Mac> {
        let key = (route.interface, route.next_hop);
        self.neighbours.get(&key, now).unwrap_or_else(|| {
            let found = self.ask_for_neighbour(route);
            self.neighbours.put(key, found.map(|(mac, _)| mac), now);
            // The kernel checks a stale entry only once it has itself used it.
            found.and_then(|(mac, state)| (state != NeighbourState::Stale).then_some(mac))
        })
    }

    fn ask_for_neighbour(&self, route: &Route) -> Option<(Mac, NeighbourState)> {
        let mut request = NeighbourMessage::default();
        request.header.family = family(route.next_hop);
        request.header.ifindex = route.interface;
        request
            .attributes
            .push(NeighbourAttribute::Destination(route.next_hop.into()));
        let mut answers = self
            .netlink
            .request(Message::GetNeighbour(request), 0)
            .ok()?;
        let Message::NewNeighbour(answer) = answers.pop()? else {
            return None;
        };
        // The kernel gives an address only for an entry that is valid.
        answer
            .attributes
            .into_iter()
            .find_map(|attribute| match attribute {
                NeighbourAttribute::LinkLayerAddress(mac) => {
                    Some((mac.try_into().ok()?, answer.header.state))
                }
                _ => None,
            })
    }
}
