//! Finds traffic that takes a way round the programs, and so can fill the link unchecked.
//!
//! Some ways show in the host's set-up. Others, such as vendors' fast paths, show only in that
//! the interfaces count far more bytes than the programs see.

use std::collections::{BTreeMap, BTreeSet};
use std::{fmt, io};

use fairlag_common::gateway::{Counter, Counters};
use fairlag_core::Instant;

use super::interfaces::{self, Interface, Medium};
use super::{GatewayError, failed, routes};
use crate::netlink::{Changes, Netlink};
use crate::survey::{self, Flowtable};

/// Less than this much unseen traffic is a router's usual chatter: 1 Mbit/s.
const NOTABLE_BYTES_PER_SECOND: f64 = 125_000.0;

/// The counters are not read at one instant, so a gap must show in this many looks in a row.
const LOOKS_TO_CONFIRM: u8 = 2;

/// A way round the gateway. It prints as the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bypass {
    /// The LAN interfaces that it concerns.
    pub interfaces: Vec<String>,
    message: String,
}

impl Bypass {
    fn new(interfaces: &[&Interface], cause: &str, fix: &str) -> Self {
        Self {
            interfaces: interfaces.iter().map(|it| it.name.clone()).collect(),
            message: format!("frames bypass the gateway: {cause}; {fix}"),
        }
    }
}

impl fmt::Display for Bypass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// Looks for [`Bypass`]es. A look may wait for the kernel.
#[derive(Default)]
pub struct BypassWatch {
    /// What the routes said, and the notices of their change since.
    routing: Option<(Routing, Changes)>,
    /// Asking a kernel without nftables has it look for the module, so that is done once.
    lacks_nftables: bool,
    last: Option<Totals>,
    /// The looks in a row at which most of the LAN's traffic was unseen, and most of the WAN's.
    lan_gaps: u8,
    wan_gaps: u8,
}

/// The interfaces that routes lead through.
#[derive(Clone)]
struct Routing {
    internet: BTreeSet<u32>,
    routed: BTreeSet<u32>,
}

#[derive(Debug)]
struct Totals {
    time: Instant,
    interface_bytes: BTreeMap<u32, u64>,
    counters: Counters,
}

impl BypassWatch {
    /// `attached` names the interfaces that the programs run on, and `counters` are theirs.
    pub fn look(
        &mut self,
        now: Instant,
        attached: &[String],
        counters: &Counters,
    ) -> Result<Vec<Bypass>, GatewayError> {
        let netlink = Netlink::route().map_err(failed("open a netlink socket"))?;
        let all = interfaces::list(&netlink).map_err(failed("list the interfaces"))?;
        let routing = self.routing(&netlink).map_err(failed("list the routes"))?;
        let flowtables = self.flowtables()?;
        // Each under the name that it was given.
        let named = |name: &String| {
            let interface = all.iter().find(|it| it.is_named(name))?.clone();
            let name = name.clone();
            Some(Interface { name, ..interface })
        };
        let lan = Vec::from_iter(attached.iter().filter_map(named));
        let lan = Vec::from_iter(&lan);
        let internet = &routing.internet;

        let offloaded = flowtables.iter().filter_map(|it| offload(it, &lan, &all));
        let bridged = lan.iter().filter_map(|it| bridging(it, &all, &routing));
        let switched = lan
            .iter()
            .filter_map(|it| switching(it, &lan, &all, internet));
        let found = Vec::from_iter(offloaded.chain(bridged).chain(switched));
        let totals = Totals {
            time: now,
            interface_bytes: all.iter().map(|it| (it.index, it.bytes)).collect(),
            counters: *counters,
        };
        let unexplained = self.compare(totals, &lan, internet);
        Ok(match unexplained {
            Some(bypass) if found.is_empty() && !lan.is_empty() => vec![bypass],
            _ => found,
        })
    }

    /// There may be very many routes, so they are read only after a change.
    fn routing(&mut self, netlink: &Netlink) -> io::Result<Routing> {
        self.routing.take_if(|(_, changes)| changes.take());
        if let Some((routing, _)) = &self.routing {
            return Ok(routing.clone());
        }
        let changes = Changes::subscribe(&routes::NOTICES)?;
        let routes = routes::list(netlink)?;
        let in_use = routes.iter().filter(|it| !it.is_link_local());
        let routing = Routing {
            internet: routes::internet_links(&routes),
            routed: in_use.flat_map(|it| &it.interfaces).copied().collect(),
        };
        self.routing = Some((routing.clone(), changes));
        Ok(routing)
    }

    fn flowtables(&mut self) -> Result<Vec<Flowtable>, GatewayError> {
        if self.lacks_nftables && !survey::is_loaded(survey::NFTABLES) {
            return Ok(Vec::new());
        }
        let found = survey::nftables_flowtables().map_err(failed("list the flowtables"))?;
        self.lacks_nftables = found.is_none();
        Ok(found.unwrap_or_default())
    }

    /// Compares what the interfaces carried since the last look with what the programs saw.
    fn compare(
        &mut self,
        totals: Totals,
        lan: &[&Interface],
        internet: &BTreeSet<u32>,
    ) -> Option<Bypass> {
        let old = self.last.replace(totals)?;
        let new = self.last.as_ref()?;
        let carried = |index: &u32| {
            let [old, new] = [&old, new].map(|it| it.interface_bytes.get(index));
            Some(new?.saturating_sub(*old?))
        };
        let seen =
            |it: Counter| new.counters[it as usize].saturating_sub(old.counters[it as usize]);
        let notable = NOTABLE_BYTES_PER_SECOND * (new.time - old.time).as_secs_f64();
        let judge = |gaps: &mut u8, carried: u64, seen: u64| {
            let unseen = carried.saturating_sub(seen);
            let is_gap = unseen > seen && unseen as f64 > notable;
            *gaps = if is_gap { gaps.saturating_add(1) } else { 0 };
            *gaps >= LOOKS_TO_CONFIRM
        };
        let seen_on_wan = seen(Counter::DeliveredUp) + seen(Counter::DeliveredDown);
        let seen_on_lan = seen(Counter::DeliveredLan).max(seen_on_wan);
        let on_lan = lan.iter().filter_map(|it| carried(&it.index)).sum();
        // A VPN's bytes count again on the link beneath it, so the links are not added up.
        let on_wan = internet.iter().filter_map(carried).max().unwrap_or(0);
        match (
            judge(&mut self.lan_gaps, on_lan, seen_on_lan),
            judge(&mut self.wan_gaps, on_wan, seen_on_wan),
        ) {
            (true, _) => Some(Bypass::new(
                lan,
                "it sees under half of what the LAN carries",
                "look for a hardware offload, another XDP or tc program, or traffic that is not IP",
            )),
            (_, true) => Some(Bypass::new(
                &[],
                "it sees under half of what the internet link carries",
                "turn flow offload off, and see that --wan and --lan leave no interface out",
            )),
            _ => None,
        }
    }
}

/// Hardware forwards past every hook. A software flowtable takes a frame from the lowest device
/// that it lists, after that device's own hook, and so past those of a bridge or VLAN above it.
fn offload(table: &Flowtable, lan: &[&Interface], all: &[Interface]) -> Option<Bypass> {
    let listed = all
        .iter()
        .filter(|it| table.devices.iter().any(|name| it.is_named(name)));
    let above = listed.flat_map(|it| interfaces::with_uppers(all, vec![it.index]).split_off(1));
    let above = BTreeSet::from_iter(above);
    let mut skipped = lan.to_vec();
    skipped.retain(|it| table.hardware || above.contains(&it.index));
    let Flowtable {
        name, table: of, ..
    } = table;
    let (how, or_else) = match table.hardware {
        true => ("hardware", ""),
        false => ("software", ", or give --lan the devices that it lists"),
    };
    (!skipped.is_empty()).then(|| {
        Bypass::new(
            &skipped,
            &format!("flowtable {name} of table {of} offloads flows in {how}"),
            &format!("turn flow offload off{or_else}"),
        )
    })
}

fn ports_of(bridge: u32, all: &[Interface]) -> impl Iterator<Item = &Interface> {
    all.iter().filter(move |it| it.master == Some(bridge))
}

/// What a bridge forwards between its ports passes none of its own hooks. That matters if the
/// internet is behind one of them: the bridge has the default route then, or none at all.
fn bridging(bridge: &Interface, all: &[Interface], routing: &Routing) -> Option<Bypass> {
    let above = interfaces::with_uppers(all, vec![bridge.index]);
    let is_transparent = routing.internet.contains(&bridge.index)
        || !above.iter().any(|index| routing.routed.contains(index));
    let forwards = bridge.medium == Medium::Bridge && ports_of(bridge.index, all).count() > 1;
    (forwards && is_transparent).then(|| {
        let cause = format!("{} bridges them past its own hooks", bridge.name);
        Bypass::new(&[bridge], &cause, "give --lan the ports that face the home")
    })
}

/// What passes between two bridged ports of one hardware switch never reaches the CPU. That
/// matters unless the way to the internet is routed.
fn switching(
    interface: &Interface,
    lan: &[&Interface],
    all: &[Interface],
    internet: &BTreeSet<u32>,
) -> Option<Bypass> {
    let name = &interface.name;
    let (bridge, switch) = (interface.master?, interface.switch.as_ref()?);
    let above = interfaces::with_uppers(all, vec![bridge]);
    let is_routed = !internet.is_empty() && !above.iter().any(|it| internet.contains(it));
    let is_lan = |port: &Interface| lan.iter().any(|it| it.index == port.index);
    let other =
        ports_of(bridge, all).find(|it| it.switch.as_ref() == Some(switch) && !is_lan(it))?;
    (!is_routed).then(|| {
        let cause = format!("the switch bridges {name} and {} in hardware", other.name);
        let fix = "route between them, or run the gateway on the router";
        Bypass::new(&[interface], &cause, fix)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const BRIDGE: u32 = 1;
    const ELSEWHERE: u32 = 9;

    /// Whether `lan1` is bypassed. It shares a bridge with `wan`, and each may be on a switch.
    fn is_bypassed(switches: [Option<u8>; 2], internet: &[u32]) -> bool {
        let port = |index, name: &str, switch: Option<u8>| Interface {
            index,
            name: name.into(),
            master: Some(BRIDGE),
            switch: switch.map(|id| vec![id]),
            ..Interface::default()
        };
        let all = [port(2, "lan1", switches[0]), port(3, "wan", switches[1])];
        let internet = internet.iter().copied().collect();
        switching(&all[0], &[&all[0]], &all, &internet).is_some()
    }

    #[test]
    fn a_switch_that_bridges_the_lan_to_the_internet_is_a_bypass() {
        assert!(is_bypassed([Some(0); 2], &[BRIDGE]));
        assert!(is_bypassed([Some(0); 2], &[]));
    }

    #[test]
    fn a_switch_is_no_bypass_for_frames_that_reach_the_cpu() {
        assert!(!is_bypassed([Some(0); 2], &[ELSEWHERE]));
        assert!(!is_bypassed([Some(0), Some(1)], &[BRIDGE]));
        assert!(!is_bypassed([None, Some(0)], &[BRIDGE]));
    }
}
