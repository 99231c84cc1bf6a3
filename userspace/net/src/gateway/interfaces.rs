//! The host's interfaces, and how they are stacked.

use std::io;

use netlink_packet_core::Nla;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoTun, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage,
    LinkPhysId, LinkXdp,
};

use crate::netlink::{Netlink, other_names};

/// The kernel stacks interfaces no deeper, and an index from another namespace must not loop.
const MAX_DEPTH: usize = 8;

/// From linux/if_link.h: whether a tap passes virtio's headers, as a virtual machine's does.
const IFLA_TUN_VNET_HDR: u16 = 5;

/// The virtual interfaces with a far end of their own that are no tunnels: those of PPP and of
/// modems, and those that only pass on another's packets.
const LINE_KINDS: [&str; 6] = ["ppp", "rmnet", "wwan", "ifb", "vrf", "nlmon"];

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
    pub(super) switch: Option<LinkPhysId>,
    /// What it has received and sent.
    pub(super) bytes: u64,
}

impl Interface {
    pub(super) fn is_named(&self, name: &str) -> bool {
        self.name == name || self.other_names.iter().any(|other| other == name)
    }

    fn from(link: LinkMessage) -> Self {
        let kind = link.header.link_layer_type;
        let mut interface = Self {
            index: link.header.index,
            is_up: link.header.flags.contains(LinkFlags::Up),
            is_ethernet: matches!(kind, LinkLayerType::Ether | LinkLayerType::Loopback),
            is_loopback: kind == LinkLayerType::Loopback,
            ..Self::default()
        };
        let (mut lower, mut info) = (None, Vec::new());
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Controller(index) => interface.master = Some(index),
                LinkAttribute::Link(index) => lower = Some(index),
                LinkAttribute::PropList(list) => interface.other_names = other_names(list),
                LinkAttribute::PhysSwitchId(id) => interface.switch = Some(id),
                LinkAttribute::Stats64(it) => {
                    interface.bytes = it.rx_bytes.wrapping_add(it.tx_bytes);
                }
                LinkAttribute::Xdp(details) => {
                    interface.xdp_program = details.iter().find_map(|detail| match detail {
                        LinkXdp::ProgId(id) => Some(*id),
                        _ => None,
                    });
                }
                LinkAttribute::LinkInfo(details) => info = details,
                _ => {}
            }
        }
        let is = |kind| info.contains(&LinkInfo::Kind(kind));
        interface.parent = lower.filter(|_| is(InfoKind::Vlan) || is(InfoKind::MacVlan));
        if !interface.is_ethernet {
            interface.medium = Medium::Remote;
        } else if let Some(LinkInfo::Kind(kind)) = info.first() {
            interface.medium = medium(kind, &info);
        }
        let is_line = |kind: &InfoKind| LINE_KINDS.contains(&&*kind.to_string());
        interface.is_tunnel = interface.medium == Medium::Remote
            && matches!(info.first(), Some(LinkInfo::Kind(kind)) if !is_line(kind));
        interface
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

/// The medium of a virtual interface with Ethernet headers.
fn medium(kind: &InfoKind, info: &[LinkInfo]) -> Medium {
    use InfoKind::*;
    match kind {
        Bridge => Medium::Bridge,
        Veth | Netkit => Medium::Guest,
        Tun if has_virtio_headers(info) => Medium::Guest,
        Vlan | MacVlan | MacVtap | IpVlan | IpVtap | Bond | Team | Dsa | BatAdv | MacSec | Hsr
        | Dummy => Medium::Ethernet,
        Other(kind) if kind == "openvswitch" => Medium::Bridge,
        _ => Medium::Remote,
    }
}

fn has_virtio_headers(info: &[LinkInfo]) -> bool {
    let is_set = |option: &InfoTun| {
        let mut value = vec![0; option.value_len()];
        option.emit_value(&mut value);
        option.kind() == IFLA_TUN_VNET_HDR && value == [1]
    };
    info.iter().any(
        |it| matches!(it, LinkInfo::Data(InfoData::Tun(options)) if options.iter().any(is_set)),
    )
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
