//! The host's interfaces, and how they are stacked.

use std::io;

use libc::{ARPHRD_ETHER, ARPHRD_LOOPBACK, RTM_GETLINK};

use crate::netlink::Netlink;
use crate::netlink::link::{Message, uapi};

/// The kernel stacks interfaces no deeper, and an index from another namespace must not loop.
const MAX_DEPTH: usize = 8;

/// From linux/if_link.h: whether a tap passes virtio's headers, as a virtual machine's does.
const IFLA_TUN_VNET_HDR: u16 = 5;

/// The virtual interfaces with a far end of their own that are no tunnels: those of PPP and of
/// modems, and those that only pass on another's packets.
const LINE_KINDS: [&str; 6] = ["ppp", "rmnet", "wwan", "ifb", "vrf", "nlmon"];

/// The virtual interfaces whose frames stay on an Ethernet or Wi-Fi network.
const ETHERNET_KINDS: [&str; 12] = [
    "vlan", "macvlan", "macvtap", "ipvlan", "ipvtap", "bond", "team", "dsa", "batadv", "macsec",
    "hsr", "dummy",
];

/// Where the frames that an interface sends may end up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Medium {
    /// On an Ethernet or Wi-Fi network.
    #[default]
    Ethernet,
    /// On the ports of this software bridge.
    Bridge,
    /// In a container or virtual machine.
    Guest,
    /// Anywhere: it is a tunnel, a PPP link or a modem, or of an unknown kind.
    Remote,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Interface {
    pub(super) index: u32,
    pub(super) name: String,
    pub(super) other_names: Vec<String>,
    pub(super) is_up: bool,
    pub(super) is_ethernet: bool,
    pub(super) is_loopback: bool,
    pub(super) medium: Medium,
    /// Whether its packets go on wrapped in others, through another interface.
    pub(super) is_tunnel: bool,
    pub(super) xdp_program: Option<u32>,
    /// The bridge or bond that it is a port of.
    pub(super) master: Option<u32>,
    /// The interface that carries it, if it is a VLAN or the like.
    pub(super) parent: Option<u32>,
    /// The hardware switch that it is a port of.
    pub(super) switch: Option<Vec<u8>>,
    /// What it has received and sent.
    pub(super) bytes: u64,
}

impl Interface {
    pub(super) fn is_named(&self, name: &str) -> bool {
        self.name == name || self.other_names.iter().any(|other| other == name)
    }

    fn from(link: &Message) -> Self {
        let kind = link.kind();
        let kind = kind.as_deref();
        let is_ethernet = matches!(link.header.hardware, ARPHRD_ETHER | ARPHRD_LOOPBACK);
        let medium = if is_ethernet {
            medium(link, kind)
        } else {
            Medium::Remote
        };
        Self {
            index: link.header.index,
            name: link.name(),
            other_names: link.other_names(),
            is_up: link.is_up(),
            is_ethernet,
            is_loopback: link.header.hardware == ARPHRD_LOOPBACK,
            medium,
            is_tunnel: medium == Medium::Remote && kind.is_some_and(|it| !LINE_KINDS.contains(&it)),
            xdp_program: link.xdp_program(),
            master: link.number(uapi::MASTER),
            parent: (link.number(uapi::LINK)).filter(|_| matches!(kind, Some("vlan" | "macvlan"))),
            switch: link.find(uapi::PHYS_SWITCH_ID).map(<[u8]>::to_vec),
            bytes: link.bytes().unwrap_or(0),
        }
    }

    /// The bridges or bonds above it, nearest first.
    pub(super) fn masters<'a>(&self, all: &'a [Self]) -> impl Iterator<Item = &'a Self> + use<'a> {
        chain(all, self.master, |it| it.master)
    }

    /// The interfaces that carry it, nearest first.
    pub(super) fn parents<'a>(&self, all: &'a [Self]) -> impl Iterator<Item = &'a Self> + use<'a> {
        chain(all, self.parent, |it| it.parent)
    }
}

fn chain(
    all: &[Interface],
    first: Option<u32>,
    next: fn(&Interface) -> Option<u32>,
) -> impl Iterator<Item = &Interface> {
    let find = |index: Option<u32>| all.iter().find(|it| Some(it.index) == index);
    std::iter::successors(find(first), move |it| find(next(it))).take(MAX_DEPTH)
}

/// The medium of an interface with Ethernet headers.
fn medium(link: &Message, kind: Option<&str>) -> Medium {
    match kind {
        Some("bridge" | "openvswitch") => Medium::Bridge,
        Some("veth" | "netkit") => Medium::Guest,
        Some("tun") if link.option(IFLA_TUN_VNET_HDR) == Some(1) => Medium::Guest,
        Some(kind) if !ETHERNET_KINDS.contains(&kind) => Medium::Remote,
        _ => Medium::Ethernet,
    }
}

pub(super) fn list(netlink: &Netlink) -> io::Result<Vec<Interface>> {
    let links = netlink.dump(Message::blank(RTM_GETLINK))?;
    Ok(links.iter().map(Interface::from).collect())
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
