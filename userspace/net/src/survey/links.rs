//! The interfaces: how they are stacked and routed, and what is attached to them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::{fs, io};

use aya::programs::{ProgramInfo, SchedClassifier, TcAttachType, loaded_programs};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{AddressAttribute, AddressScope};
use netlink_packet_route::link::{
    LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};
use netlink_packet_route::route::{RouteAttribute, RouteType};
use netlink_packet_route::tc::{TcAttribute, TcFilterBpfOption, TcHandle, TcMessage, TcOption};
use netlink_sys::protocols::NETLINK_GENERIC;

use crate::netlink::{Netlink, generic, other_names};

// From linux/netdev.h, without the NETDEV_ in front.
const CMD_DEV_GET: u8 = 1;
const A_DEV_IFINDEX: u16 = 1;
const A_DEV_XDP_FEATURES: u16 = 3;
const XDP_ACT_BASIC: u64 = 1;

/// An interface other than loopback.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Link {
    /// Its name.
    pub name: String,
    /// Its alternative names.
    pub other_names: Vec<String>,
    /// `bridge`, `vlan` and the like, or the driver of a real device.
    pub kind: String,
    /// Whether it was set up.
    pub is_up: bool,
    /// Whether its frames have Ethernet headers.
    pub is_ethernet: bool,
    /// Its MTU.
    pub mtu: u32,
    /// The bridge or bond that it is a port of.
    pub master: Option<String>,
    /// Its addresses that others can reach.
    pub addresses: Vec<IpAddr>,
    /// Whether a default route leads through it.
    pub has_default_route: bool,
    /// Whether the driver has XDP. Before Linux 6.3 only attaching can tell.
    pub native_xdp: Option<bool>,
    /// The name, or else the id, of its XDP program.
    pub xdp_program: Option<String>,
    /// The kinds of its qdiscs.
    pub qdiscs: Vec<String>,
    /// The names of its tc programs, and the kinds of its other filters on ingress and egress.
    pub filters: Vec<String>,
}

/// Lists the interfaces. Naming their programs takes root.
pub fn links() -> io::Result<Vec<Link>> {
    let netlink = Netlink::route()?;
    let mut links = BTreeMap::new();
    let mut masters = Vec::new();
    for message in netlink.dump(Message::GetLink(Default::default()))? {
        if let Message::NewLink(message) = message
            && message.header.link_layer_type != LinkLayerType::Loopback
        {
            let index = message.header.index;
            let (mut link, master) = parse(message);
            link.filters = filters(&netlink, index, &link.name);
            links.insert(index, link);
            masters.extend(master.map(|master| (index, master)));
        }
    }
    for (port, master) in masters {
        let name = links.get(&master).map(|it| it.name.clone());
        links.entry(port).and_modify(|it| it.master = name);
    }
    for question in [
        Message::GetAddress(Default::default()),
        Message::GetRoute(Default::default()),
        Message::GetQueueDiscipline(Default::default()),
    ] {
        for answer in netlink.dump(question)? {
            note(&mut links, answer);
        }
    }
    for (index, native) in xdp_drivers().unwrap_or_default() {
        links
            .entry(index)
            .and_modify(|it| it.native_xdp = Some(native));
    }
    Ok(links.into_values().collect())
}

/// The link, and the index of its master.
fn parse(message: LinkMessage) -> (Link, Option<u32>) {
    let mut link = Link {
        is_up: message.header.flags.contains(LinkFlags::Up),
        is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
        ..Link::default()
    };
    let mut master = None;
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::PropList(list) => link.other_names = other_names(list),
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Controller(index) => master = Some(index),
            LinkAttribute::LinkInfo(details) => {
                if let Some(LinkInfo::Kind(kind)) = details.first() {
                    link.kind = kind.to_string();
                }
            }
            LinkAttribute::Xdp(details) => {
                for detail in details {
                    if let LinkXdp::ProgId(id) = detail {
                        let found = loaded_programs()
                            .map_while(Result::ok)
                            .find(|it| it.id() == id);
                        link.xdp_program = Some(found.map_or(format!("id {id}"), |it| name(&it)));
                    }
                }
            }
            _ => {}
        }
    }
    if link.kind.is_empty()
        && let Ok(driver) = fs::read_link(format!("/sys/class/net/{}/device/driver", link.name))
    {
        link.kind = driver
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into();
    }
    (link, master)
}

fn name(program: &ProgramInfo) -> String {
    let name = program.name_as_str().filter(|name| !name.is_empty());
    name.map_or(format!("id {}", program.id()), str::to_owned)
}

/// Adds an address, a route or a qdisc to its link.
fn note(links: &mut BTreeMap<u32, Link>, message: Message) {
    match message {
        Message::NewAddress(it) if it.header.scope == AddressScope::Universe => {
            for attribute in it.attributes {
                if let AddressAttribute::Address(address) = attribute {
                    links
                        .entry(it.header.index)
                        .and_modify(|it| it.addresses.push(address));
                }
            }
        }
        Message::NewRoute(it)
            if it.header.destination_prefix_length == 0 && it.header.kind == RouteType::Unicast =>
        {
            let indexes = it
                .attributes
                .into_iter()
                .flat_map(|attribute| match attribute {
                    RouteAttribute::Oif(index) => vec![index],
                    RouteAttribute::MultiPath(hops) => {
                        hops.iter().map(|it| it.interface_index).collect()
                    }
                    _ => Vec::new(),
                });
            for index in indexes {
                links
                    .entry(index)
                    .and_modify(|it| it.has_default_route = true);
            }
        }
        Message::NewQueueDiscipline(qdisc) => {
            let link = links.entry(qdisc.header.index as u32);
            link.and_modify(|it| it.qdiscs.extend(tc_name(&qdisc)));
        }
        _ => {}
    }
}

/// The name of a filter's program, or else the kind of the filter or qdisc.
fn tc_name(message: &TcMessage) -> Option<String> {
    let name = |attribute: &TcAttribute| match attribute {
        TcAttribute::Kind(kind) => Some(kind.clone()),
        TcAttribute::Options(options) => options.iter().find_map(|option| match option {
            TcOption::Bpf(TcFilterBpfOption::ProgName(name)) => Some(name.clone()),
            _ => None,
        }),
        _ => None,
    };
    message.attributes.iter().rev().find_map(name)
}

fn filters(netlink: &Netlink, index: u32, interface: &str) -> Vec<String> {
    let mut names = Vec::new();
    for (side, minor) in [
        (TcAttachType::Ingress, TcHandle::MIN_INGRESS),
        (TcAttachType::Egress, TcHandle::MIN_EGRESS),
    ] {
        let (_, programs) = SchedClassifier::query_tcx(interface, side).unwrap_or_default();
        names.extend(programs.iter().map(name));
        let mut question = TcMessage::with_index(index as i32);
        (question.header.parent.major, question.header.parent.minor) =
            (TcHandle::CLSACT.major, minor);
        for answer in netlink
            .dump(Message::GetTrafficFilter(question))
            .unwrap_or_default()
        {
            // Each priority is listed once more, with no handle.
            if let Message::NewTrafficFilter(filter) = answer
                && filter.header.handle != TcHandle::UNSPEC
            {
                names.extend(tc_name(&filter));
            }
        }
    }
    names.sort();
    names.dedup();
    names
}

/// For each interface's index, whether its driver has XDP.
fn xdp_drivers() -> io::Result<Vec<(u32, bool)>> {
    let netlink = Netlink::open(NETLINK_GENERIC)?;
    let family = generic::family(&netlink, c"netdev")?;
    let device = |answer: &generic::Message| {
        let features = generic::find(&answer.attributes, A_DEV_XDP_FEATURES)?;
        let features = u64::from_ne_bytes(features.try_into().ok()?);
        Some((answer.number(A_DEV_IFINDEX)?, features & XDP_ACT_BASIC != 0))
    };
    let answers = netlink.dump(generic::Message::new(family, CMD_DEV_GET, &[]))?;
    Ok(answers.iter().filter_map(device).collect())
}
