//! Questions to the kernel's route and neighbour tables.

use std::net::IpAddr;

use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use super::packet::Mac;
use crate::netlink::Netlink;

/// An address on the link of an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Neighbour {
    pub(super) interface: u32,
    address: IpAddr,
}

/// A unicast route out of an interface.
#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    pub(super) source: IpAddr,
    pub(super) next_hop: Neighbour,
    pub(super) mtu: Option<u32>,
}

/// Asks for the route that a socket at `source`, which may be unspecified, would use. There is
/// none to this host itself, nor one that needs more than an Ethernet header.
pub(super) fn route(netlink: &Netlink, source: IpAddr, destination: IpAddr) -> Option<Route> {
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
        source: source.filter(|source| source.is_ipv6() == destination.is_ipv6())?,
        next_hop: Neighbour {
            interface: interface?,
            address: next_hop,
        },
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

/// A neighbour's Ethernet address.
pub(super) fn mac(netlink: &Netlink, neighbour: Neighbour) -> Option<Mac> {
    let mut request = NeighbourMessage::default();
    request.header.family = family(neighbour.address);
    request.header.ifindex = neighbour.interface;
    request
        .attributes
        .push(NeighbourAttribute::Destination(neighbour.address.into()));
    let Message::NewNeighbour(answer) = netlink
        .request(Message::GetNeighbour(request), 0)
        .ok()?
        .pop()?
    else {
        return None;
    };
    // The kernel gives an address only for an entry that is valid.
    answer
        .attributes
        .into_iter()
        .find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => mac.try_into().ok(),
            _ => None,
        })
}
