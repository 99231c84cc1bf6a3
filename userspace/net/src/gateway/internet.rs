//! Chooses the interfaces that get the programs for internet links, and gives each its line.

use std::collections::{BTreeMap, BTreeSet};

use fairlag_common::gateway::internal::{InterfaceRole, MAX_LINES};

use super::home::{Topology, internet_interfaces};
use super::interfaces::{Interface, with_uppers};
use super::routes::Route;

/// The name of each line's interface, by the line's index. A line is remembered while its link is
/// down, so that it comes back with its capacity.
pub(super) type LineNames = Vec<String>;

/// A link's interface and line, or else why it has none.
type Placement = Result<(u32, u8), Obstacle>;

/// The host's ways to the internet.
#[derive(Debug, Default)]
pub(super) struct Internet {
    pub(super) lines: LineNames,
    /// By name.
    pub(super) links: Vec<(String, Placement)>,
    /// The tunnels, which cross the line of the best route.
    pub(super) tunnels: Vec<u32>,
    /// All but whether an interface faces only the home.
    pub(super) roles: BTreeMap<u32, InterfaceRole>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    Missing,
    /// The programs of either side would take the other's packets for their own.
    CarriesLan,
    TooManyLines,
}

/// The lower this is, the more traffic an interface's default routes attract.
fn preference(routes: &[Route], index: u32) -> (bool, bool, u32) {
    let defaults = routes
        .iter()
        .filter(|it| it.is_default() && it.interfaces.contains(&index));
    let rank = |it: &Route| (!it.in_main_table, it.prefix.addr().is_ipv6(), it.metric);
    defaults.map(rank).min().unwrap_or((true, true, u32::MAX))
}

/// Whether the interface leads to the internet by IPv4, and by IPv6.
fn families(routes: &[Route], index: u32) -> [bool; 2] {
    [false, true].map(|v6| {
        (routes.iter()).any(|it| {
            it.is_default() && it.interfaces.contains(&index) && it.prefix.addr().is_ipv6() == v6
        })
    })
}

impl Internet {
    /// `named` are the links that the user has given, and `lines` those known so far.
    pub(super) fn new(topology: &Topology, named: &[String], lines: LineNames) -> Self {
        let Topology {
            interfaces,
            routes,
            lan,
            ..
        } = *topology;
        let above_lan = with_uppers(interfaces, lan.to_vec());
        let mut lan_side = BTreeSet::from_iter(above_lan.iter().copied());
        for interface in interfaces {
            if interface
                .masters(interfaces)
                .any(|it| lan.contains(&it.index))
            {
                lan_side.insert(interface.index);
            }
        }
        let on_lan = interfaces.iter().filter(|it| lan_side.contains(&it.index));
        let carriers = BTreeSet::from_iter(
            on_lan
                .flat_map(|it| it.parents(interfaces))
                .map(|it| it.index),
        );

        let mut found = internet_interfaces(topology);
        found.retain(|it| !lan_side.contains(&it.index));
        found.sort_by_cached_key(|it| preference(routes, it.index));
        // Only a tunnel that nothing is seen to carry, such as a modem's, is a link itself.
        if found.iter().any(|it| !it.is_tunnel) {
            found.retain(|it| !it.is_tunnel);
        }
        let find = |name: &String| interfaces.iter().find(|it| it.is_named(name));
        let wanted: Vec<(String, Option<&Interface>)> = match named {
            [] => found
                .iter()
                .map(|it| (it.name.clone(), Some(*it)))
                .collect(),
            _ => named
                .iter()
                .map(|name| (name.clone(), find(name)))
                .collect(),
        };

        let mut internet = Self {
            lines: if named.is_empty() {
                lines
            } else {
                named.iter().take(MAX_LINES).cloned().collect()
            },
            ..Self::default()
        };
        let mut ipv4_only = None;
        for (name, interface) in &wanted {
            let place = match interface {
                None => Err(Obstacle::Missing),
                Some(it) if lan_side.contains(&it.index) || carriers.contains(&it.index) => {
                    Err(Obstacle::CarriesLan)
                }
                Some(Interface { index, .. }) => {
                    let families = families(routes, *index);
                    let shared =
                        ipv4_only.filter(|_| named.is_empty() && families == [false, true]);
                    let line = shared.or_else(|| internet.line_of(name, &wanted));
                    ipv4_only = ipv4_only.or(line.filter(|_| families == [true, false]));
                    line.map(|line| (*index, line))
                        .ok_or(Obstacle::TooManyLines)
                }
            };
            internet.links.push((name.clone(), place));
        }
        internet.assign_roles(topology, &lan_side);
        internet
    }

    /// Whether the interface is to have the programs.
    pub(super) fn has(&self, index: u32) -> bool {
        let mut links = self.links.iter().filter_map(|(_, place)| place.ok());
        self.tunnels.contains(&index) || links.any(|it| it.0 == index)
    }

    /// When all lines are taken, a new link gets one whose link has gone. The first has the rates
    /// that the user gave, so it is never passed on.
    fn line_of<T>(&mut self, name: &String, present: &[(String, T)]) -> Option<u8> {
        let is_gone = |line: &usize| present.iter().all(|it| it.0 != self.lines[*line]);
        let line = match self.lines.iter().position(|it| it == name) {
            Some(line) => line,
            None if self.lines.len() < MAX_LINES => {
                self.lines.push(name.clone());
                self.lines.len() - 1
            }
            None => (1..MAX_LINES).find(is_gone)?,
        };
        self.lines[line].clone_from(name);
        Some(line as u8)
    }

    fn assign_roles(&mut self, topology: &Topology, lan_side: &BTreeSet<u32>) {
        let links = BTreeMap::from_iter(self.links.iter().filter_map(|it| it.1.ok()));
        let best = links
            .iter()
            .min_by_key(|it| preference(topology.routes, *it.0));
        for interface in topology.interfaces {
            let index = interface.index;
            let mut role = InterfaceRole {
                covered: (lan_side.contains(&index) || links.contains_key(&index)).into(),
                raw_ip: (!interface.is_ethernet).into(),
                ..InterfaceRole::default()
            };
            if let Some(line) = links.get(&index) {
                role.line = *line;
            } else if let (0, true, Some((_, line))) =
                (role.covered, interface.is_tunnel && interface.is_up, best)
            {
                (role.line, role.tunnel) = (*line, 1);
                self.tunnels.push(index);
            }
            if role.covered | role.tunnel != 0 {
                self.roles.insert(index, role);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMES: [&str; 7] = ["lo", "lan", "pppoe", "lte", "ipoe", "wg0", "lan.7"];

    /// Each route is a prefix, an index into `NAMES`, and a metric.
    fn find(routes: &[(&str, u32, u32)], named: &[&str], known: &[&str]) -> Internet {
        let interface = |(index, name): (u32, &str)| Interface {
            index,
            name: name.into(),
            is_up: true,
            is_tunnel: name == "wg0",
            parent: (name == "lan.7").then_some(1),
            ..Interface::default()
        };
        let route = |&(prefix, index, metric): &(&str, u32, u32)| Route {
            prefix: prefix.parse().unwrap(),
            in_main_table: true,
            interfaces: vec![index],
            has_next_hop: true,
            metric,
        };
        let topology = Topology {
            interfaces: &Vec::from_iter((0..).zip(NAMES).map(interface)),
            routes: &Vec::from_iter(routes.iter().map(route)),
            lan: &[1],
            wan: &[],
            knows_internet: true,
        };
        let owned = |names: &[&str]| Vec::from_iter(names.iter().map(|it| it.to_string()));
        Internet::new(&topology, &owned(named), owned(known))
    }

    fn lines(internet: &Internet) -> Vec<(&str, Result<u8, Obstacle>)> {
        (internet.links.iter())
            .map(|(name, place)| (&**name, place.map(|it| it.1)))
            .collect()
    }

    #[test]
    fn the_best_route_has_the_first_line_and_keeps_it_while_it_is_down() {
        let both = find(&[("0.0.0.0/0", 3, 20), ("0.0.0.0/0", 2, 10)], &[], &[]);
        assert_eq!(lines(&both), [("pppoe", Ok(0)), ("lte", Ok(1))]);
        let failed_over = find(&[("0.0.0.0/0", 3, 20)], &[], &["pppoe"]);
        assert_eq!(lines(&failed_over), [("lte", Ok(1))]);
        assert_eq!(failed_over.roles[&5].line, 1, "the tunnel follows");
    }

    #[test]
    fn ipv6_by_another_interface_shares_the_line() {
        let internet = find(&[("::/0", 4, 0), ("0.0.0.0/0", 2, 10)], &[], &[]);
        assert_eq!(lines(&internet), [("pppoe", Ok(0)), ("ipoe", Ok(0))]);
    }

    #[test]
    fn a_vpn_is_no_link_while_another_carries_it() {
        let vpn = ("0.0.0.0/1", 5, 0);
        let carried = find(&[vpn, ("203.0.113.9/32", 2, 0)], &[], &[]);
        assert_eq!(
            (lines(&carried), &*carried.tunnels),
            (vec![("pppoe", Ok(0))], &[5][..])
        );
        assert_eq!(lines(&find(&[vpn], &[], &[])), [("wg0", Ok(0))]);
    }

    #[test]
    fn named_links_override_the_routes() {
        let internet = find(&[("0.0.0.0/0", 2, 0)], &["typo", "lte", "lan.7"], &[]);
        let expected = [
            ("typo", Err(Obstacle::Missing)),
            ("lte", Ok(1)),
            ("lan.7", Err(Obstacle::CarriesLan)),
        ];
        assert_eq!(lines(&internet), expected);
    }
}
