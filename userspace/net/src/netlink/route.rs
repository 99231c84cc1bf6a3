//! The messages that describe routes.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// From linux/rtnetlink.h: a next hop of another address family.
const RTA_VIA: u16 = 18;

/// `struct rtmsg`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    pub(crate) family: u8,
    pub(crate) prefix_length: u8,
    source_length: u8,
    tos: u8,
    pub(crate) table: u8,
    protocol: u8,
    scope: u8,
    /// One of the `RTN_*` numbers.
    pub(crate) kind: u8,
    flags: u32,
}

/// `struct rtnexthop`, which its own attributes follow.
#[derive(FromBytes)]
#[repr(C)]
struct NextHop {
    length: u16,
    _flags: u8,
    _weight: u8,
    interface: u32,
}

pub(crate) type Message = super::message::Message<Header>;

impl Message {
    /// The interfaces that it leads through.
    pub(crate) fn interfaces(&self) -> Vec<u32> {
        let mut interfaces = Vec::from_iter(self.number(libc::RTA_OIF));
        let mut hops = self.find(libc::RTA_MULTIPATH).unwrap_or_default();
        while let Ok((hop, _)) = NextHop::read_from_prefix(hops) {
            interfaces.push(hop.interface);
            let length = usize::from(hop.length).max(size_of::<NextHop>());
            hops = hops.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        interfaces
    }

    /// Whether it leads to another router, and not straight to the address.
    pub(crate) fn has_next_hop(&self) -> bool {
        let kinds = [libc::RTA_GATEWAY, RTA_VIA, libc::RTA_MULTIPATH];
        kinds.into_iter().any(|kind| self.find(kind).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::generic::emit;

    #[test]
    fn each_hop_of_a_multipath_route_gives_its_interface() {
        let hop = |interface: u32, gateway: &[u8]| {
            let attributes = emit(&[(libc::RTA_GATEWAY, gateway)]);
            let length = (size_of::<NextHop>() + attributes.len()) as u16;
            [
                length.as_bytes(),
                &[0; 2],
                interface.as_bytes(),
                &attributes,
            ]
            .concat()
        };
        let hops = [hop(3, &[1; 4]), hop(70_000, &[2; 16])].concat();
        let mut route = Message::blank(libc::RTM_NEWROUTE);
        route.attributes = emit(&[(libc::RTA_MULTIPATH, &hops)]);
        assert_eq!(route.interfaces(), [3, 70_000]);
        assert!(route.has_next_hop());
    }
}
