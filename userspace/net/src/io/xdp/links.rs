//! The host's Ethernet interfaces and addresses, as AF_XDP needs to know them.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{AddressAttribute, AddressScope};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage};

use super::packet::Mac;
use crate::netlink::Netlink;

/// An Ethernet interface that is up.
#[derive(Clone, Debug, Default)]
pub(super) struct Link {
    pub(super) index: u32,
    pub(super) name: String,
    pub(super) mac: Mac,
    pub(super) mtu: u32,
    /// At least as many as are in use.
    pub(super) receive_queues: u32,
    pub(super) send_queues: u32,
}

/// The interface with this index, if it is such an interface.
pub(super) fn link(netlink: &Netlink, index: u32) -> Option<Link> {
    let mut request = LinkMessage::default();
    request.header.index = index;
    let Message::NewLink(answer) = netlink.request(Message::GetLink(request), 0).ok()?.pop()?
    else {
        return None;
    };
    let mut link = Link {
        index,
        ..Link::default()
    };
    for attribute in answer.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Address(mac) => link.mac = mac.try_into().ok()?,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::NumRxQueues(queues) => link.receive_queues = queues,
            LinkAttribute::NumTxQueues(queues) => link.send_queues = queues,
            _ => {}
        }
    }
    let header = answer.header;
    (header.link_layer_type == LinkLayerType::Ether && header.flags.contains(LinkFlags::Up))
        .then_some(link)
}

/// Each address that others can reach, with the index of its interface.
pub(super) fn addresses(netlink: &Netlink) -> io::Result<Vec<(IpAddr, u32)>> {
    let answers = netlink.dump(Message::GetAddress(Default::default()))?;
    let address = |answer| {
        let Message::NewAddress(answer) = answer else {
            return None;
        };
        // On a point-to-point link, `Address` is the peer's and `Local` is ours.
        let ours = answer
            .attributes
            .iter()
            .fold(None, |found, attribute| match attribute {
                AddressAttribute::Local(address) => Some(*address),
                AddressAttribute::Address(address) => found.or(Some(*address)),
                _ => found,
            });
        let reachable = !matches!(answer.header.scope, AddressScope::Host | AddressScope::Link);
        ours.filter(|_| reachable)
            .map(|ours| (ours, answer.header.index))
    };
    Ok(answers.into_iter().filter_map(address).collect())
}
