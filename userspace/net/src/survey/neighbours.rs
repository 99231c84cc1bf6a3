//! The neighbour table, which tells the MAC address behind each IP address on a link.

use std::io;
use std::net::IpAddr;

use nix::net::if_::if_nametoindex;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::netlink::Netlink;
use crate::netlink::generic::ip_address;
use crate::netlink::message::Message;

/// `struct ndmsg`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    family: u32,
    interface: u32,
    state: u16,
    flags: u8,
    kind: u8,
}

/// Lists the IP and MAC addresses of the hosts that the kernel knows on these interfaces.
pub fn neighbours(interfaces: &[String]) -> io::Result<Vec<(IpAddr, [u8; 6])>> {
    let indices = interfaces.iter().map(|name| if_nametoindex(name.as_str()));
    let indices = Vec::from_iter(indices.flatten());
    let mut entries = Netlink::route()?.dump(Message::<Header>::blank(libc::RTM_GETNEIGH))?;
    entries.retain(|entry| indices.contains(&entry.header.interface));
    Ok(entries.iter().filter_map(host).collect())
}

/// An entry that has failed has no MAC address, and one for a broadcast is no host.
fn host(entry: &Message<Header>) -> Option<(IpAddr, [u8; 6])> {
    let address = ip_address(entry.find(libc::NDA_DST)?)?;
    let mac = <[u8; 6]>::try_from(entry.find(libc::NDA_LLADDR)?).ok()?;
    (mac[0] & 1 == 0 && mac != [0; 6]).then_some((address, mac))
}
