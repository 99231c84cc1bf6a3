//! The host's routes, from all of its tables.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::netlink::Netlink;
use crate::netlink::generic::ip_address;
use crate::netlink::route::Message;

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

    fn parse(message: &Message) -> Option<Self> {
        let header = message.header;
        let unspecified: IpAddr = match header.family.into() {
            libc::AF_INET => Ipv4Addr::UNSPECIFIED.into(),
            libc::AF_INET6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let destination = message
            .find(libc::RTA_DST)
            .map_or(Some(unspecified), ip_address)?;
        let interfaces = match header.kind {
            libc::RTN_LOCAL | libc::RTN_BROADCAST => Vec::new(),
            libc::RTN_UNICAST => Some(message.interfaces()).filter(|it| !it.is_empty())?,
            _ => return None,
        };
        Some(Self {
            prefix: IpNet::new(destination, header.prefix_length).ok()?,
            in_main_table: header.table == libc::RT_TABLE_MAIN,
            interfaces,
            has_next_hop: message.has_next_hop(),
            metric: message.number(libc::RTA_PRIORITY).unwrap_or(0),
        })
    }
}

pub(super) fn list(netlink: &Netlink) -> io::Result<Vec<Route>> {
    let messages = netlink.dump(Message::blank(libc::RTM_GETROUTE))?;
    Ok(messages.iter().filter_map(Route::parse).collect())
}

/// The interfaces that a default route leads through, in any table.
pub(super) fn internet_links(routes: &[Route]) -> BTreeSet<u32> {
    let defaults = routes.iter().filter(|route| route.is_default());
    defaults.flat_map(|it| it.interfaces.clone()).collect()
}
