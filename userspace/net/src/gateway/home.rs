//! Tells the home from the internet. Only traffic that crosses an internet link is charged to it.
//!
//! An address is in the home if its route leads through neither an internet link nor a tunnel,
//! whose packets go on through one. An address without a route counts as the internet's, since a
//! transparent bridge needs no routes.
//!
//! An internet link is an interface with a default route, or with a router behind it that leads to
//! public addresses.

use std::collections::{BTreeMap, BTreeSet};

use fairlag_core::internal::is_public;
use ipnet::IpNet;

use super::interfaces::{Interface, Medium, with_uppers};
use super::routes::{Route, internet_links};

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

/// What the programs are told.
#[derive(Debug, Default)]
pub(super) struct Home {
    /// The longest prefix that holds an address says whether it is in the home.
    pub(super) prefixes: BTreeMap<IpNet, bool>,
    /// The interfaces of the LAN, of containers and of virtual machines. Whatever enters by one is
    /// local, even if NAT has given it a foreign address. Other interfaces are left out, because
    /// flow offload shows a PPPoE link's traffic as entering by the Ethernet port beneath it.
    pub(super) interfaces: BTreeSet<u32>,
}

/// The host, as far as it decides what the home is.
pub(super) struct Topology<'a> {
    pub(super) interfaces: &'a [Interface],
    pub(super) routes: &'a [Route],
    pub(super) lan: &'a [u32],
    /// The internet links that the user has named.
    pub(super) wan: &'a [u32],
    /// Whether the host has ever had a default route. Until then any interface but a bridge may
    /// be the one that faces the internet.
    pub(super) knows_internet: bool,
}

/// Sorts the host's interfaces by what is behind them.
struct Sides<'a> {
    lan: &'a [u32],
    /// The LAN interfaces, and the bridges and VLANs on top of them.
    above_lan: Vec<u32>,
    /// The interfaces that lead to the internet.
    internet: BTreeSet<u32>,
    /// The interfaces that lead neither to the internet nor into a tunnel.
    inner: BTreeMap<u32, Medium>,
    /// Bridges with a default route only in a policy table, as for a VPN that runs in a container.
    /// Their own subnets stay local.
    policy_bridges: BTreeSet<u32>,
}

impl<'a> Sides<'a> {
    fn of(topology: &Topology<'a>) -> Self {
        let Topology { routes, lan, .. } = *topology;
        let above_lan = with_uppers(topology.interfaces, lan.to_vec());
        let bridges = topology
            .interfaces
            .iter()
            .filter(|it| it.medium == Medium::Bridge);
        let bridges = BTreeSet::from_iter(bridges.map(|it| it.index));
        let mut internet = internet_links(routes);
        let mut policy_bridges = &internet & &bridges;
        for route in routes
            .iter()
            .filter(|it| it.is_default() && it.in_main_table)
        {
            policy_bridges.retain(|index| !route.interfaces.contains(index));
        }

        let on_lan = |route: &&Route| route.interfaces.iter().any(|it| above_lan.contains(it));
        let sites = routes
            .iter()
            .filter(on_lan)
            .filter_map(|it| ipv6_site(&it.prefix));
        let sites = BTreeSet::from_iter(sites);
        let is_foreign = |prefix: &IpNet| {
            is_public(prefix.addr()) && ipv6_site(prefix).is_none_or(|it| !sites.contains(&it))
        };
        for route in routes
            .iter()
            .filter(|it| it.has_next_hop && is_foreign(&it.prefix))
        {
            let may_be_wan = |it: &&u32| !above_lan.contains(it) && !bridges.contains(it);
            internet.extend(route.interfaces.iter().filter(may_be_wan));
        }

        internet.extend(topology.wan);
        let inner = topology.interfaces.iter().filter(|it| {
            let is_containers = it.medium == Medium::Bridge && !above_lan.contains(&it.index);
            let is_known = topology.knows_internet || is_containers;
            is_known && it.medium != Medium::Remote && !internet.contains(&it.index)
        });
        Self {
            inner: inner.map(|it| (it.index, it.medium)).collect(),
            internet,
            lan,
            above_lan,
            policy_bridges,
        }
    }

    fn is_local(&self, route: &Route) -> bool {
        route.interfaces.iter().all(|index| {
            // A transparent bridge reaches the internet through a next hop on the bridge itself.
            let if_on_link = self.above_lan.contains(index) || self.policy_bridges.contains(index);
            self.lan.contains(index)
                || self.inner.contains_key(index)
                || (if_on_link && !route.has_next_hop)
        })
    }

    /// Whether all that enters by an interface with a subnet of its own comes from the home.
    fn faces_only_home(&self, index: u32) -> bool {
        self.inner.get(&index).is_some_and(|medium| {
            matches!(medium, Medium::Bridge | Medium::Guest) || self.above_lan.contains(&index)
        })
    }
}

/// The interfaces that the routes lead to the internet by, tunnels included.
pub(super) fn internet_interfaces<'a>(topology: &Topology<'a>) -> Vec<&'a Interface> {
    let sides = Sides::of(topology);
    let links = &sides.internet - &sides.policy_bridges;
    // A default route through loopback is a black hole.
    let is_link = |it: &&Interface| links.contains(&it.index) && !it.is_loopback;
    topology.interfaces.iter().filter(is_link).collect()
}

/// The prefix of the IPv6 site that `prefix` lies in. An ISP delegates no more than that to a home.
fn ipv6_site(prefix: &IpNet) -> Option<IpNet> {
    const SITE_BITS: u8 = 48;
    let site = IpNet::new(prefix.addr(), SITE_BITS).ok()?;
    (prefix.prefix_len() >= SITE_BITS).then(|| site.trunc())
}

impl Home {
    /// `configured` are prefixes that count as the home whatever the routes say.
    pub(super) fn new(topology: &Topology, configured: &[IpNet]) -> Self {
        let sides = Sides::of(topology);
        let mut routes = Vec::from_iter(topology.routes.iter().filter(|it| !it.is_default()));
        // Of the routes for one prefix the last counts: the host's own address, else the main
        // table's route, else one that leaves the home.
        routes.sort_by_cached_key(|it| {
            (
                it.interfaces.is_empty(),
                it.in_main_table,
                !sides.is_local(it),
            )
        });
        let mut home = Self::default();
        for route in routes {
            home.prefixes.insert(route.prefix, sides.is_local(route));
            if !route.is_link_local() {
                let interfaces = route.interfaces.iter().copied();
                home.interfaces
                    .extend(interfaces.filter(|it| sides.faces_only_home(*it)));
            }
        }
        let always = ALWAYS_LOCAL.iter().flat_map(|text| text.parse());
        home.add_fixed(always.chain(configured.iter().copied()));
        home.drop_needless();
        home
    }

    fn add_fixed(&mut self, fixed: impl Iterator<Item = IpNet>) {
        for prefix in fixed {
            self.prefixes.retain(|other, _| !prefix.contains(other));
            self.prefixes.insert(prefix.trunc(), true);
        }
    }

    /// Leaves out each prefix that says the same as the next shorter one, or as none at all.
    fn drop_needless(&mut self) {
        // The map's order has each prefix right before those within it.
        let mut enclosing: Vec<(IpNet, bool)> = Vec::new();
        self.prefixes.retain(|prefix, local| {
            enclosing.retain(|(shorter, _)| shorter.contains(prefix));
            let inherited = enclosing.last().is_some_and(|(_, local)| *local);
            enclosing.push((*prefix, *local));
            *local != inherited
        });
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    const LAN: u32 = 1;
    const WAN: u32 = 2;
    const DOCKER: u32 = 3;
    const GUEST_WIFI: u32 = 4;
    const WIREGUARD: u32 = 5;
    const BACKUP_WAN: u32 = 6;
    const WAN_PORT: u32 = 7;
    const STATIC_WAN: u32 = 8;
    const VPN_BRIDGE: u32 = 9;

    fn route(prefix: &str, interface: u32, has_next_hop: bool) -> Route {
        Route {
            prefix: prefix.parse().unwrap(),
            in_main_table: true,
            interfaces: vec![interface],
            has_next_hop,
            metric: 0,
        }
    }

    fn in_another_table(route: Route) -> Route {
        Route {
            in_main_table: false,
            ..route
        }
    }

    fn home(knows_internet: bool, configured: &[IpNet]) -> Home {
        let interfaces = [
            (LAN, Medium::Bridge),
            (WAN, Medium::Bridge),
            (DOCKER, Medium::Bridge),
            (GUEST_WIFI, Medium::Ethernet),
            (WIREGUARD, Medium::Remote),
            (BACKUP_WAN, Medium::Ethernet),
            (WAN_PORT, Medium::Guest),
            (STATIC_WAN, Medium::Ethernet),
            (VPN_BRIDGE, Medium::Bridge),
        ]
        .map(|(index, medium)| Interface {
            index,
            medium,
            ..Interface::default()
        });
        let routes = [
            route("0.0.0.0/0", WAN, true),
            in_another_table(route("0.0.0.0/0", BACKUP_WAN, true)),
            route("198.51.100.0/24", WAN, false),
            route("203.0.113.0/24", BACKUP_WAN, false),
            route("192.168.1.0/24", LAN, false),
            route("172.17.0.0/16", DOCKER, false),
            in_another_table(route("172.17.0.0/16", WIREGUARD, false)),
            route("192.168.3.0/24", GUEST_WIFI, false),
            route("10.0.0.0/8", GUEST_WIFI, true),
            route("10.8.0.0/24", WIREGUARD, false),
            route("fc00::/7", GUEST_WIFI, true),
            route("fe80::/64", WAN_PORT, false),
            route("198.18.0.0/16", STATIC_WAN, true),
            route("2001:db8:1:1::/64", LAN, false),
            route("2001:db8:1:10::/60", GUEST_WIFI, true),
            route("172.18.0.0/16", VPN_BRIDGE, false),
            in_another_table(route("0.0.0.0/0", VPN_BRIDGE, true)),
        ];
        let topology = Topology {
            interfaces: &interfaces,
            routes: &routes,
            lan: &[LAN],
            wan: &[],
            knows_internet,
        };
        Home::new(&topology, configured)
    }

    fn is_local(home: &Home, address: &str) -> bool {
        let address: IpAddr = address.parse().unwrap();
        let matches = home.prefixes.iter().filter(|it| it.0.contains(&address));
        let longest = matches.max_by_key(|it| it.0.prefix_len());
        longest.is_some_and(|it| *it.1)
    }

    #[test]
    fn only_internet_links_and_tunnels_lead_out_of_the_home() {
        let home = home(true, &[]);
        let inside = ["192.168.1.9", "172.17.0.2", "192.168.3.9", "10.1.1.1"];
        for address in
            inside
                .iter()
                .chain(&["fd00::1", "224.0.0.251", "2001:db8:1:11::1", "172.18.0.2"])
        {
            assert!(is_local(&home, address), "{address}");
        }
        for address in [
            "192.0.2.1",
            "198.51.100.9",
            "203.0.113.9",
            "10.8.0.2",
            "198.18.1.1",
        ] {
            assert!(!is_local(&home, address), "{address}");
        }
        assert_eq!(home.interfaces, [LAN, DOCKER].into());
    }

    #[test]
    fn with_no_default_route_any_interface_but_a_bridge_may_be_the_wan() {
        let home = home(false, &[]);
        assert!(is_local(&home, "172.17.0.2") && !is_local(&home, "192.168.3.9"));
    }

    #[test]
    fn a_configured_prefix_overrides_the_routes_within_it() {
        let home = home(true, &["10.8.0.0/16".parse().unwrap()]);
        assert!(is_local(&home, "10.8.0.2"));
    }
}
