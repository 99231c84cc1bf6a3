//! The host's interfaces, and the addresses that are reached through them.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoKind, LinkAttribute, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteType};

use crate::netlink::{Netlink, other_names};

/// Link-local, multicast and broadcast addresses, and DHCP's, never leave the home.
const ALWAYS_LOCAL: [&str; 7] = [
    "0.0.0.0/32",
    "169.254.0.0/16",
    "224.0.0.0/4",
    "255.255.255.255/32",
    "::/128",
    "fe80::/10",
    "ff00::/8",
];

/// A shorter prefix is a way to the internet, as the two halves that VPNs route are.
const SHORTEST_LOCAL: u8 = 8;

#[derive(Clone, Debug, Default)]
pub(super) struct Interface {
    pub(super) index: u32,
    pub(super) name: String,
    other_names: Vec<String>,
    pub(super) is_ethernet: bool,
    pub(super) xdp_program: Option<u32>,
    /// The bridge or bond that it is a port of.
    pub(super) master: Option<u32>,
    /// The interface that carries it, if it is a VLAN or the like.
    pub(super) parent: Option<u32>,
}

impl Interface {
    pub(super) fn is_named(&self, name: &str) -> bool {
        self.name == name || self.other_names.iter().any(|other| other == name)
    }

    fn from(link: LinkMessage) -> Self {
        let kind = link.header.link_layer_type;
        let mut interface = Self {
            index: link.header.index,
            is_ethernet: matches!(kind, LinkLayerType::Ether | LinkLayerType::Loopback),
            ..Self::default()
        };
        let (mut lower, mut stacked) = (None, false);
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Controller(index) => interface.master = Some(index),
                LinkAttribute::Link(index) => lower = Some(index),
                LinkAttribute::PropList(list) => interface.other_names = other_names(list),
                LinkAttribute::Xdp(details) => {
                    interface.xdp_program = details.iter().find_map(|detail| match detail {
                        LinkXdp::ProgId(id) => Some(*id),
                        _ => None,
                    });
                }
                LinkAttribute::LinkInfo(details) => {
                    let is = |kind| details.contains(&LinkInfo::Kind(kind));
                    stacked = is(InfoKind::Vlan) || is(InfoKind::MacVlan);
                }
                _ => {}
            }
        }
        interface.parent = lower.filter(|_| stacked);
        interface
    }
}

pub(super) fn list(netlink: &Netlink) -> io::Result<Vec<Interface>> {
    let links = netlink.dump(Message::GetLink(LinkMessage::default()))?;
    let interface = |message| match message {
        Message::NewLink(link) => Some(Interface::from(link)),
        _ => None,
    };
    Ok(links.into_iter().filter_map(interface).collect())
}

/// The `lan` interfaces, and all whose traffic passes through them.
pub(super) fn with_uppers(interfaces: &[Interface], mut lan: Vec<u32>) -> Vec<u32> {
    let mut next = 0;
    while let Some(&index) = lan.get(next) {
        next += 1;
        for interface in interfaces {
            let upper = match interface.master {
                _ if interface.parent == Some(index) => interface.index,
                Some(master) if interface.index == index => master,
                _ => continue,
            };
            if !lan.contains(&upper) {
                lan.push(upper);
            }
        }
    }
    lan
}

/// The host's own addresses, and what its routes reach through the `lan` interfaces.
pub(super) fn local_prefixes(
    netlink: &Netlink,
    interfaces: &[Interface],
    lan: Vec<u32>,
) -> io::Result<Vec<IpNet>> {
    let inside = with_uppers(interfaces, lan.clone());
    let mut prefixes: Vec<IpNet> = ALWAYS_LOCAL.iter().flat_map(|text| text.parse()).collect();
    for message in netlink.dump(Message::GetRoute(RouteMessage::default()))? {
        let Message::NewRoute(route) = message else {
            continue;
        };
        let (mut destination, mut through, mut next_hop) = (None::<IpAddr>, 0, false);
        for attribute in route.attributes {
            match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(ip)) => {
                    destination = Some(ip.into())
                }
                RouteAttribute::Destination(RouteAddress::Inet6(ip)) => {
                    destination = Some(ip.into())
                }
                RouteAttribute::Oif(index) => through = index,
                RouteAttribute::Gateway(_) | RouteAttribute::Via(_) => next_hop = true,
                _ => {}
            }
        }
        let length = route.header.destination_prefix_length;
        // A transparent bridge reaches the internet through a next hop on the bridge itself.
        let reaches_lan = if next_hop { &lan } else { &inside }.contains(&through);
        let local = match route.header.kind {
            RouteType::Local | RouteType::Broadcast => true,
            RouteType::Unicast => reaches_lan,
            _ => false,
        };
        if local && length >= SHORTEST_LOCAL {
            prefixes.extend(destination.and_then(|ip| IpNet::new(ip, length).ok()));
        }
    }
    Ok(prefixes)
}
