//! Who is who in the home: the devices' names and addresses, from the config, the DHCP leases and
//! the neighbour table. It is read anew for each question, and never on the run loop.

use std::collections::BTreeMap;
use std::net::{IpAddr, UdpSocket};
use std::path::PathBuf;

use fairlag_gateway::{DeviceRule, DeviceRules, Mac};
use fairlag_net::survey;
use tracing::{debug, warn};

use super::leases::{self, USUAL_FILES};
use super::settings::Options;
use crate::output::printable;

/// What the user has said about the devices.
#[derive(Clone, Default, PartialEq)]
pub(super) struct DeviceOptions {
    pub(super) rules: DeviceRules,
    /// Empty if the usual places are to be tried.
    pub(super) leases: Vec<PathBuf>,
}

impl DeviceOptions {
    /// None of this is an error, since the DHCP server may start later.
    pub(super) fn warn_of_unreadable_leases(&self) {
        for path in &self.leases {
            if let Err(error) = leases::open(path) {
                let path = printable(&path.to_string_lossy());
                warn!("cannot read names from {path} just now: {error}");
            }
        }
    }
}

pub(super) struct Directory {
    rules: DeviceRules,
    /// The MAC address behind each address on the LAN.
    pub(super) neighbours: BTreeMap<IpAddr, Mac>,
    /// A name by address holds only for the MAC address that it was leased to, if that is known.
    names_by_address: BTreeMap<IpAddr, (Option<Mac>, String)>,
    names_by_mac: BTreeMap<Mac, String>,
}

impl Directory {
    pub(super) fn read(Options { devices, lan, .. }: Options) -> Self {
        let neighbours = survey::neighbours(&lan)
            .inspect_err(|error| debug!("cannot read the neighbour table: {error}"))
            .unwrap_or_default();
        let mut directory = Self {
            rules: devices.rules,
            neighbours: neighbours.into_iter().map(|it| (it.0, Mac(it.1))).collect(),
            names_by_address: BTreeMap::new(),
            names_by_mac: BTreeMap::new(),
        };
        let mut files = devices.leases;
        if files.is_empty() {
            files.extend(USUAL_FILES.map(PathBuf::from));
        }
        for lease in files.iter().flat_map(|it| leases::read(it)).flatten() {
            let mac = lease
                .mac
                .or(directory.neighbours.get(&lease.address).copied());
            (directory.names_by_mac).extend(mac.map(|mac| (mac, lease.name.clone())));
            (directory.names_by_address).insert(lease.address, (lease.mac, lease.name));
        }
        directory
    }

    /// The `[[gateway.device]]` and the `[[gateway.group]]` that a device follows.
    pub(super) fn rules(&self, mac: Option<Mac>, addresses: &[IpAddr]) -> [Option<&DeviceRule>; 2] {
        [&self.rules.devices, &self.rules.groups]
            .map(|rules| rules.iter().find(|rule| rule.covers(mac, addresses)))
    }

    /// The name in the config, or else in a lease, or else the MAC address, or else the first address.
    pub(super) fn name(&self, mac: Option<Mac>, addresses: &[IpAddr]) -> String {
        let mac = mac.or_else(|| {
            addresses
                .iter()
                .find_map(|it| self.neighbours.get(it).copied())
        });
        let same_host = self.neighbours.iter().filter(|it| Some(*it.1) == mac);
        let mut addresses = addresses.to_vec();
        if !addresses.iter().any(IpAddr::is_ipv4) {
            addresses.extend(same_host.map(|(address, _)| *address));
        }
        let [rule, _] = self.rules(mac, &addresses);
        let leased = |address| {
            let (holder, name) = self.names_by_address.get(address)?;
            (holder.is_none() || mac.is_none() || *holder == mac).then_some(name)
        };
        let name = (rule.and_then(|rule| rule.name.as_ref()))
            .or_else(|| addresses.iter().find_map(leased))
            .or_else(|| self.names_by_mac.get(&mac?));
        (name.cloned())
            .or_else(|| mac.as_ref().map(Mac::to_string))
            .or_else(|| addresses.first().copied().map(name_of_address))
            .unwrap_or_default()
    }
}

/// The router's own flows have no MAC address. Only its own addresses can be bound.
fn name_of_address(address: IpAddr) -> String {
    match UdpSocket::bind((address, 0)) {
        Ok(_) => "this router".to_owned(),
        Err(_) => address.to_string(),
    }
}
