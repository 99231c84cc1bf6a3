//! `fairlag devices`: the flows summed up by device, and how that is printed.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use fairlag_common::gateway::{Class, Direction, FlowKey};
use fairlag_core::Rate;
use fairlag_gateway::{DeviceRule, FlowRates, Mac};
use fairlag_net::clock;
use fairlag_net::gateway::FlowTable;
use serde::{Deserialize, Serialize};

use super::ROLE;
use super::directory::Directory;
use crate::control::Query;
use crate::inspect::InspectArgs;
use crate::output::{self, Table, or_dash, short, shorten};

/// A device changes its temporary IPv6 address about once a day, and plays one game at a time.
const MAX_ADDRESSES: usize = 16;
const MAX_GAMES: usize = 16;

/// A game that has been silent for this long is no longer being played.
const GAME_SILENCE: Duration = Duration::from_secs(10);

/// With names of this length and IPv4 addresses, the table fits 80 columns.
const NAME_WIDTH: usize = 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Row {
    name: String,
    mac: Option<String>,
    /// IPv4 first.
    addresses: Vec<IpAddr>,
    group: Option<String>,
    weight: Option<f32>,
    flows: usize,
    down: Half,
    up: Half,
    /// The servers of the games that it is playing.
    games: Vec<SocketAddr>,
}

#[derive(Serialize, Deserialize)]
struct Half {
    rate_bps: Rate,
    /// What it may carry, while it wants more.
    share_bps: Option<Rate>,
    cap_bps: Option<Rate>,
    guarantee_bps: Option<Rate>,
}

/// The sums over one device's flows. Arrays are indexed by direction.
#[derive(Default)]
struct Totals {
    addresses: BTreeSet<IpAddr>,
    games: BTreeSet<SocketAddr>,
    flows: usize,
    rate: [u64; 2],
    /// The shares of the flows that are held back, and the rates of the rest.
    allowed: [u64; 2],
    is_limited: [bool; 2],
}

impl Totals {
    fn add_address(&mut self, address: IpAddr) {
        self.addresses.insert(address);
        if self.addresses.len() > MAX_ADDRESSES {
            self.addresses.pop_last();
        }
    }

    fn add_rates(&mut self, rates: &FlowRates) {
        for way in 0..2 {
            self.rate[way] += rates.rate[way].bits();
            self.allowed[way] += rates.share[way].unwrap_or(rates.rate[way]).bits();
            self.is_limited[way] |= rates.share[way].is_some();
        }
    }

    fn absorb(&mut self, other: Self) {
        (other.addresses.into_iter()).for_each(|address| self.add_address(address));
        self.games.extend(other.games);
        self.flows += other.flows;
        for way in 0..2 {
            self.rate[way] += other.rate[way];
            self.allowed[way] += other.allowed[way];
            self.is_limited[way] |= other.is_limited[way];
        }
    }

    fn half(&self, direction: Direction, rule: Option<&DeviceRule>) -> Half {
        let way = direction as usize;
        Half {
            rate_bps: Rate::from_bits(self.rate[way]),
            share_bps: self.is_limited[way].then_some(Rate::from_bits(self.allowed[way])),
            cap_bps: rule.and_then(|rule| rule.cap[way]),
            guarantee_bps: rule.and_then(|rule| rule.guarantee[way]),
        }
    }
}

/// Devices as the shares count them: by IPv4 address, and by MAC address for IPv6.
#[derive(Default)]
struct Devices(BTreeMap<(Option<Mac>, Option<IpAddr>), Totals>);

impl Devices {
    fn entry(&mut self, mac: Option<Mac>, address: IpAddr) -> &mut Totals {
        let by_address = (mac.is_none() || address.is_ipv4()).then_some(address);
        let totals = self.0.entry((mac, by_address)).or_default();
        totals.add_address(address);
        totals
    }

    /// Joins what a MAC address has done by IPv6 to the first IPv4 address under it.
    fn joined(self) -> Vec<(Option<Mac>, Totals)> {
        let mut joined: Vec<(Option<Mac>, Totals)> = Vec::new();
        let mut awaits_ipv4 = false;
        for ((mac, address), totals) in self.0 {
            match joined.last_mut() {
                Some((last, ipv6)) if awaits_ipv4 && *last == mac => ipv6.absorb(totals),
                _ => joined.push((mac, totals)),
            }
            awaits_ipv4 = address.is_none();
        }
        joined
    }
}

/// The devices that have flows or are in the neighbour table, the busiest first. Traffic within the
/// home is not counted.
pub(super) fn collect(
    table: &FlowTable,
    rates: &BTreeMap<FlowKey, FlowRates>,
    directory: &Directory,
) -> anyhow::Result<Vec<Row>> {
    let now = clock::now().as_nanos();
    let mut devices = Devices::default();
    let is_routed =
        |address: &IpAddr| !matches!(address, IpAddr::V6(it) if it.is_unicast_link_local());
    for (address, mac) in directory.neighbours.iter().filter(|it| is_routed(it.0)) {
        devices.entry(Some(*mac), *address);
    }
    table.for_each(|key, flow| {
        let (client, server) = key.ends();
        // The lowest bit of a MAC address marks a broadcast or a multicast.
        if flow.local != 0
            || flow.mac[0] & 1 != 0
            || client.ip().is_unspecified()
            || !is_routed(&client.ip())
        {
            return;
        }
        let mac = (flow.mac != [0; 6]).then_some(Mac(flow.mac));
        let totals = devices.entry(mac, client.ip());
        totals.flows += 1;
        totals.add_rates(&rates.get(key).copied().unwrap_or_default());
        let silence = Duration::from_nanos(now.saturating_sub(flow.last_seen_ns()));
        let is_playing = flow.class(key) == Class::Game && silence < GAME_SILENCE;
        if is_playing && totals.games.len() < MAX_GAMES {
            totals.games.insert(server);
        }
    })?;
    let row = |(mac, totals): (Option<Mac>, Totals)| {
        let addresses = Vec::from_iter(totals.addresses.iter().copied());
        let [rule, group] = directory.rules(mac, &addresses);
        Row {
            name: directory.name(mac, &addresses),
            mac: mac.as_ref().map(Mac::to_string),
            addresses,
            group: group.and_then(|group| group.name.clone()),
            weight: rule.and_then(|rule| rule.weight),
            flows: totals.flows,
            down: totals.half(Direction::Down, rule),
            up: totals.half(Direction::Up, rule),
            games: totals.games.into_iter().collect(),
        }
    };
    let mut rows = Vec::from_iter(devices.joined().into_iter().map(row));
    rows.sort_by_key(|row| Reverse(row.down.rate_bps.bits() + row.up.rate_bps.bits()));
    Ok(rows)
}

/// `fairlag devices`.
pub(crate) fn devices(args: &InspectArgs) -> anyhow::Result<()> {
    let rows: Vec<Row> = args.rows(Query::Devices, ROLE)?;
    if args.json {
        return Ok(output::json(&BTreeMap::from([("devices", rows)]))?);
    }
    let rate = |rate: Rate| short(rate.bits() as f64);
    let mut table = Table::default();
    table.row(&[
        &"DEVICE", &"ADDRESS", &"DOWN", &"UP", &"SHARE", &"GAMES", &"GROUP",
    ]);
    for row in &rows {
        let [down, up] = [&row.down, &row.up].map(|half| or_dash(half.share_bps.map(rate)));
        let others = match row.addresses.len() {
            ..=1 => String::new(),
            count => format!(" +{}", count - 1),
        };
        table.row(&[
            &shorten(&row.name, NAME_WIDTH),
            &(or_dash(row.addresses.first()) + &others),
            &rate(row.down.rate_bps),
            &rate(row.up.rate_bps),
            &format!("{down}/{up}"),
            &row.games.len(),
            &shorten(&or_dash(row.group.as_ref()), NAME_WIDTH),
        ]);
    }
    Ok(table.print()?)
}
