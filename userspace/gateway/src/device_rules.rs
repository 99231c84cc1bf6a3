//! The caps, weights and guaranteed rates that the user gives to devices and to groups of them.
//!
//! A cap counts as a bottleneck of its own, in front of the link. So a flow that its cap holds
//! back asks nothing more of the link, and does not make the estimator look for more capacity.

use std::collections::BTreeMap;
use std::net::IpAddr;

use fairlag_common::gateway::{Direction, Report};
use fairlag_core::Rate;

use crate::flow::TrackedFlow;
use crate::rules::{Mac, Prefix};
use crate::share::{Claim, Due, Terms, share};
use crate::units::bytes_per_second;

/// MAC addresses whose IPv4 address is remembered. With more, all are forgotten and learned anew.
const MAX_LEARNED: usize = 4096;

/// What a device, or a group of devices, is due. Arrays are indexed by [`Direction`].
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DeviceRule {
    /// What people call it.
    pub name: Option<String>,
    /// It applies to the devices that have one of these.
    pub macs: Vec<Mac>,
    /// It also applies to those that have an address in one of these.
    pub addresses: Vec<Prefix>,
    /// Its share of a full link against that of a device without a rule. It must be above zero.
    pub weight: Option<f32>,
    /// The most that its elastic flows may take.
    pub cap: [Option<Rate>; 2],
    /// What they get, if they want it, however busy the link is.
    pub guarantee: [Option<Rate>; 2],
}

impl DeviceRule {
    /// Whether it applies to a device with this MAC address and these IP addresses.
    pub fn covers(&self, mac: Option<Mac>, addresses: &[IpAddr]) -> bool {
        let holds = |prefix: &Prefix| addresses.iter().any(|it| prefix.0.contains(it));
        mac.is_some_and(|mac| self.macs.contains(&mac)) || self.addresses.iter().any(holds)
    }

    fn due(&self, direction: Direction) -> Due {
        let rate = |rates: [Option<Rate>; 2]| {
            rates[direction as usize].map(|rate| bytes_per_second(rate) as f32)
        };
        let plain = Due::default();
        let weight = self.weight.filter(|it| it.is_normal() && *it > 0.0);
        Due {
            weight: weight.unwrap_or(plain.weight),
            guarantee: rate(self.guarantee).unwrap_or(plain.guarantee),
            cap: rate(self.cap).unwrap_or(plain.cap),
        }
    }
}

/// The rules for devices and groups. A device follows the first of each list that covers it.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DeviceRules {
    /// Each device that one of these covers is due what it says.
    pub devices: Vec<DeviceRule>,
    /// All the devices that one of these covers are due what it says together.
    pub groups: Vec<DeviceRule>,
}

/// Finds the terms of each flow.
#[derive(Debug, Default)]
pub(crate) struct TermsTable {
    pub(crate) rules: DeviceRules,
    /// A rule that names a device by its IPv4 address covers its IPv6 flows too.
    ipv4_addresses: BTreeMap<Mac, IpAddr>,
}

impl TermsTable {
    /// The terms of the flow that made `report`, by direction.
    pub(crate) fn terms(&mut self, report: &Report) -> [Terms; 2] {
        if self.rules.devices.is_empty() && self.rules.groups.is_empty() {
            return Default::default();
        }
        let mac = (report.mac != [0; 6]).then_some(Mac(report.mac));
        let own = report.key.ends().0.ip();
        let ipv4 = mac.and_then(|mac| self.ipv4_address(mac, own));
        let covers = |rule: &&DeviceRule| rule.covers(mac, &[own, ipv4.unwrap_or(own)]);
        let device = self.rules.devices.iter().find(covers);
        let group = (0..).zip(&self.rules.groups).find(|(_, it)| covers(it));
        Direction::BOTH.map(|direction| Terms {
            device: device.map(|it| it.due(direction)).unwrap_or_default(),
            group: group.map(|(number, it)| (number, it.due(direction))),
        })
    }

    /// The IPv4 address of the device that has just used `address`.
    fn ipv4_address(&mut self, mac: Mac, address: IpAddr) -> Option<IpAddr> {
        if address.is_ipv4() {
            if self.ipv4_addresses.len() >= MAX_LEARNED {
                self.ipv4_addresses.clear();
            }
            self.ipv4_addresses.insert(mac, address);
        }
        self.ipv4_addresses.get(&mac).copied()
    }
}

/// Divides each cap among the flows that it covers, and sets their `cap_pace`.
pub(crate) fn apply_caps<'a>(
    flows: impl Iterator<Item = &'a mut TrackedFlow>,
    direction: Direction,
) {
    let way = direction as usize;
    let mut capped = Vec::new();
    let mut claims = Vec::new();
    for flow in flows {
        flow.usage[way].cap_pace = f64::INFINITY;
        if flow.terms[way].has_cap() && flow.is_elastic() && !flow.is_local() {
            claims.push(Claim {
                device: flow.device(),
                terms: flow.terms[way],
                index: capped.len(),
                demand: flow.usage[way].claim,
                limit: 0.0,
            });
            capped.push(flow);
        }
    }
    share(f64::INFINITY, &mut claims);
    for claim in claims {
        capped[claim.index].usage[way].cap_pace = claim.limit;
    }
}
