//! The host's routes, from all of its tables.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};

use crate::netlink::Netlink;

/// A shorter prefix is a way to the internet, as the two halves that VPNs route are. Private
/// IPv6 addresses, `fc00::/7`, are the longest prefix that is not.
const SHORTEST_V4: u8 = 8;
const SHORTEST_V6: u8 = 7;

/// The netlink groups that tell of a change in the routes. Those of a link that goes down vanish
/// with no notice of their own.
pub(super) const NOTICES: [u32; 3] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
];

/// A route that delivers packets.
#[derive(Clone, Debug)]
pub(super) struct Route {
    pub(super) prefix: IpNet,
    pub(super) in_main_table: bool,
    /// The interfaces that it leads through. There are none for the host's own addresses.
    pub(super) interfaces: Vec<u32>,
    /// Whether it leads to another router, and not straight to the address.
    pub(super) has_next_hop: bool,
    pub(super) metric: u32,
}

impl Route {
    /// Whether it stands for all of the internet, or a large part.
    pub(super) fn is_default(&self) -> bool {
        self.prefix.prefix_len()
            < match self.prefix {
                IpNet::V4(_) => SHORTEST_V4,
                IpNet::V6(_) => SHORTEST_V6,
            }
    }

    /// Whether it is one of the IPv6 routes that every interface has, in use or not.
    pub(super) fn is_link_local(&self) -> bool {
        matches!(self.prefix.addr(), IpAddr::V6(it) if it.is_unicast_link_local() || it.is_multicast())
    }

    fn parse(message: RouteMessage) -> Option<Self> {
        let header = message.header;
        let mut destination: IpAddr = match header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let (mut interfaces, mut has_next_hop, mut metric) = (Vec::new(), false, 0);
        for attribute in message.attributes {
            match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(ip)) => destination = ip.into(),
                RouteAttribute::Destination(RouteAddress::Inet6(ip)) => destination = ip.into(),
                RouteAttribute::Priority(number) => metric = number,
                RouteAttribute::Oif(index) => interfaces.push(index),
                RouteAttribute::Gateway(_) | RouteAttribute::Via(_) => has_next_hop = true,
                RouteAttribute::MultiPath(hops) => {
                    interfaces.extend(hops.iter().map(|hop| hop.interface_index));
                    has_next_hop = true;
                }
                _ => {}
            }
        }
        match header.kind {
            RouteType::Local | RouteType::Broadcast => interfaces.clear(),
            RouteType::Unicast if !interfaces.is_empty() => {}
            _ => return None,
        }
        Some(Self {
            prefix: IpNet::new(destination, header.destination_prefix_length).ok()?,
            in_main_table: header.table == RouteHeader::RT_TABLE_MAIN,
            interfaces,
            has_next_hop,
            metric,
        })
    }
}

pub(super) fn list(netlink: &Netlink) -> io::Result<Vec<Route>> {
    let messages = netlink.dump(Message::GetRoute(RouteMessage::default()))?;
    let route = |message| match message {
        Message::NewRoute(route) => Route::parse(route),
        _ => None,
    };
    Ok(messages.into_iter().filter_map(route).collect())
}

/// The interfaces that a default route leads through, in any table.
pub(super) fn internet_links(routes: &[Route]) -> BTreeSet<u32> {
    let defaults = routes.iter().filter(|route| route.is_default());
    defaults.flat_map(|it| it.interfaces.clone()).collect()
}
