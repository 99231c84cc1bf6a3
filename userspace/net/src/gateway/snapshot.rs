//! One look at the host's interfaces and routes. A router may have very many routes, and the kernel
//! may keep a dump waiting, so this can be done on another thread than the one that holds frames.

use ipnet::IpNet;

use super::home::{Home, Topology};
use super::interfaces::{self, Interface};
use super::internet::{Internet, LineNames};
use super::{GatewayError, failed, routes};
use crate::netlink::Netlink;

/// What a [`Snapshot`] is to be taken for.
#[derive(Debug)]
pub struct SnapshotRequest {
    pub(super) lan: Vec<String>,
    pub(super) local: Vec<IpNet>,
    pub(super) wan: Vec<String>,
    pub(super) lines: LineNames,
    pub(super) knows_internet: bool,
}

/// The host's interfaces, and what its routes say of the home.
#[derive(Debug)]
pub struct Snapshot {
    pub(super) lan: Vec<String>,
    pub(super) interfaces: Vec<Interface>,
    pub(super) home: Home,
    pub(super) internet: Internet,
    pub(super) knows_internet: bool,
}

impl SnapshotRequest {
    /// Asks the kernel, in the calling thread's network namespace.
    pub fn take(self) -> Result<Snapshot, GatewayError> {
        let netlink = Netlink::route().map_err(failed("open a netlink socket"))?;
        let interfaces = interfaces::list(&netlink).map_err(failed("list the interfaces"))?;
        let routes = routes::list(&netlink).map_err(failed("list the routes"))?;
        let indices = |names: &[String]| {
            let is_named = |it: &&Interface| names.iter().any(|name| it.is_named(name));
            Vec::from_iter(interfaces.iter().filter(is_named).map(|it| it.index))
        };
        let knows_internet = self.knows_internet || routes.iter().any(|it| it.is_default());
        let topology = Topology {
            interfaces: &interfaces,
            routes: &routes,
            lan: &indices(&self.lan),
            wan: &indices(&self.wan),
            knows_internet,
        };
        let mut internet = Internet::new(&topology, &self.wan, self.lines);
        for role in internet.roles.values_mut() {
            role.has_local = (!self.local.is_empty()).into();
        }
        Ok(Snapshot {
            home: Home::new(&topology, &self.local),
            internet,
            lan: self.lan,
            interfaces,
            knows_internet,
        })
    }
}
