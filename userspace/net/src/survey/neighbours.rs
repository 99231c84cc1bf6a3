//! The neighbour table, which tells the MAC address behind each IP address on a link.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};
use nix::net::if_::if_nametoindex;

use crate::netlink::Netlink;

/// Lists the IP and MAC addresses of the hosts that the kernel knows on these interfaces.
pub fn neighbours(interfaces: &[String]) -> io::Result<Vec<(IpAddr, [u8; 6])>> {
    let indices = interfaces.iter().map(|name| if_nametoindex(name.as_str()));
    let indices = Vec::from_iter(indices.flatten());
    let answers = Netlink::route()?.dump(Message::GetNeighbour(Default::default()))?;
    let entries = answers.into_iter().filter_map(|answer| match answer {
        Message::NewNeighbour(entry) if indices.contains(&entry.header.ifindex) => host(entry),
        _ => None,
    });
    Ok(entries.collect())
}

/// An entry that has failed has no MAC address, and one for a broadcast is no host.
fn host(entry: NeighbourMessage) -> Option<(IpAddr, [u8; 6])> {
    let (mut address, mut mac) = (None, None);
    for attribute in entry.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                address = Some(ip.into());
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                address = Some(ip.into());
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = <[u8; 6]>::try_from(bytes).ok(),
            _ => {}
        }
    }
    address.zip(mac.filter(|mac| mac[0] & 1 == 0 && *mac != [0; 6]))
}
