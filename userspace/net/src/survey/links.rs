//! The interfaces: how they are stacked and routed, and what is attached to them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::{fs, io};

use aya::programs::{ProgramInfo, SchedClassifier, TcAttachType, loaded_programs};
use netlink_sys::protocols::NETLINK_GENERIC;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::netlink::message::Message;
use crate::netlink::{Netlink, generic, link, route, tc};

// From linux/netdev.h, without the NETDEV_ in front.
const CMD_DEV_GET: u8 = 1;
const A_DEV_IFINDEX: u16 = 1;
const A_DEV_XDP_FEATURES: u16 = 3;
const XDP_ACT_BASIC: u64 = 1;

/// `struct ifaddrmsg`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct AddressHeader {
    family: u8,
    prefix_length: u8,
    flags: u8,
    scope: u8,
    interface: u32,
}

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
    let mut all = netlink.dump(link::Message::blank(libc::RTM_GETLINK))?;
    all.retain(|it| it.header.hardware != libc::ARPHRD_LOOPBACK);
    let mut links = BTreeMap::new();
    for message in &all {
        links.insert(message.header.index, describe(&netlink, message, &all));
    }
    for it in netlink.dump(Message::<AddressHeader>::blank(libc::RTM_GETADDR))? {
        let address = it.find(libc::IFA_ADDRESS).and_then(generic::ip_address);
        let address = address.filter(|_| it.header.scope == libc::RT_SCOPE_UNIVERSE);
        (links.entry(it.header.interface)).and_modify(|link| link.addresses.extend(address));
    }
    let mut routes = netlink.dump(route::Message::blank(libc::RTM_GETROUTE))?;
    routes.retain(|it| it.header.prefix_length == 0 && it.header.kind == libc::RTN_UNICAST);
    for index in routes.iter().flat_map(route::Message::interfaces) {
        (links.entry(index)).and_modify(|link| link.has_default_route = true);
    }
    for qdisc in tc::qdiscs(&netlink)? {
        (links.entry(qdisc.header.interface)).and_modify(|link| link.qdiscs.push(qdisc.kind()));
    }
    for (index, native) in xdp_drivers().unwrap_or_default() {
        links
            .entry(index)
            .and_modify(|it| it.native_xdp = Some(native));
    }
    Ok(links.into_values().collect())
}

fn describe(netlink: &Netlink, message: &link::Message, all: &[link::Message]) -> Link {
    let own_name = message.name();
    let master = message.number(link::uapi::MASTER);
    let master = all.iter().find(|it| Some(it.header.index) == master);
    Link {
        other_names: message.other_names(),
        kind: message
            .kind()
            .or_else(|| driver(&own_name))
            .unwrap_or_default(),
        is_up: message.is_up(),
        is_ethernet: message.header.hardware == libc::ARPHRD_ETHER,
        mtu: message.number(link::uapi::MTU).unwrap_or(0),
        master: master.map(link::Message::name),
        xdp_program: message.xdp_program().map(|id| {
            let found = (loaded_programs().map_while(Result::ok)).find(|it| it.id() == id);
            found.map_or(format!("id {id}"), |it| name(&it))
        }),
        filters: filters(netlink, message.header.index, &own_name),
        name: own_name,
        ..Link::default()
    }
}

fn driver(interface: &str) -> Option<String> {
    let path = fs::read_link(format!("/sys/class/net/{interface}/device/driver")).ok()?;
    Some(path.file_name()?.to_string_lossy().into())
}

fn name(program: &ProgramInfo) -> String {
    let name = program.name_as_str().filter(|name| !name.is_empty());
    name.map_or(format!("id {}", program.id()), str::to_owned)
}

fn filters(netlink: &Netlink, index: u32, interface: &str) -> Vec<String> {
    let mut names = Vec::new();
    for (side, parent) in [
        (TcAttachType::Ingress, tc::INGRESS_HOOK),
        (TcAttachType::Egress, tc::EGRESS_HOOK),
    ] {
        let (_, programs) = SchedClassifier::query_tcx(interface, side).unwrap_or_default();
        names.extend(programs.iter().map(name));
        let filters = tc::filters(netlink, index, parent).unwrap_or_default();
        // Each priority is listed once more, with no handle.
        let filters = filters.iter().filter(|it| it.header.handle != 0);
        names.extend(filters.map(|it| it.program().unwrap_or_else(|| it.kind())));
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
