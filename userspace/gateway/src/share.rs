//! Weighted max-min fair shares: among groups and devices, then among a group's devices, and then
//! among each device's flows.
//!
//! A claimant that wants little leaves the rest to the others, but its limit is what it would get
//! if it wanted everything. So it can speed up at once, and the next round makes room for it.

use std::cell::Cell;

use fairlag_common::ip::Address;

/// Guarantees together take at most this part of a budget, so that the other devices' connections
/// stay alive on a link that has become too slow for them.
const GUARANTEED_PART: f64 = 0.9;

/// A device in the home. Its IPv6 addresses come and go, so they count as its MAC address. IPv4
/// addresses count by themselves, because a repeater shows many devices under one MAC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Device {
    pub(crate) mac: [u8; 6],
    pub(crate) address: Option<Address>,
}

/// What a device or a group is due in one direction. Rates are in bytes per second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Due {
    pub(crate) weight: f32,
    pub(crate) guarantee: f32,
    pub(crate) cap: f32,
}

impl Default for Due {
    fn default() -> Self {
        Self {
            weight: 1.0,
            guarantee: 0.0,
            cap: f32::INFINITY,
        }
    }
}

/// What the user has set for a flow's device and for its group, in one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Terms {
    pub(crate) device: Due,
    /// The group's number, and what its devices are due together.
    pub(crate) group: Option<(u32, Due)>,
}

impl Terms {
    pub(crate) fn has_cap(&self) -> bool {
        self.device.cap.is_finite() || self.group.is_some_and(|(_, due)| due.cap.is_finite())
    }

    /// The terms on a link where each byte takes `cost` bytes of capacity. A cap counts as a
    /// bottleneck of its own, so it is no part of them.
    pub(crate) fn on_link(self, cost: f64) -> Self {
        let convert = |due: Due| Due {
            guarantee: due.guarantee * cost as f32,
            cap: f32::INFINITY,
            ..due
        };
        Self {
            device: convert(self.device),
            group: self.group.map(|(number, due)| (number, convert(due))),
        }
    }
}

/// One direction of one flow, asking for a share.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub(crate) device: Device,
    pub(crate) terms: Terms,
    /// Lets the caller find the flow again.
    pub(crate) index: usize,
    pub(crate) demand: f64,
    /// The result: the most that it may take.
    pub(crate) limit: f64,
}

impl Claim {
    fn group(&self) -> Option<u32> {
        self.terms.group.map(|(number, _)| number)
    }

    /// IPv6 flows sort first under their MAC, and join the IPv4 address that follows them.
    fn has_device_of(&self, next: &Self) -> bool {
        let (a, b) = (self.device, next.device);
        self.group() == next.group() && (a == b || (a.mac == b.mac && a.address.is_none()))
    }

    fn has_group_or_device_of(&self, next: &Self) -> bool {
        (self.group().is_some() && self.group() == next.group()) || self.has_device_of(next)
    }
}

/// A flow, a device or a group, among its equals.
#[derive(Clone, Copy)]
struct Claimant {
    weight: f64,
    guarantee: f64,
    cap: f64,
    /// At most the cap.
    demand: f64,
}

impl Claimant {
    fn new(due: Due, demand: f64) -> Self {
        Self {
            weight: due.weight.into(),
            guarantee: due.guarantee.into(),
            cap: due.cap.into(),
            demand: demand.min(due.cap.into()),
        }
    }

    fn flow(claim: &Claim) -> Self {
        Self::new(Due::default(), claim.demand)
    }

    fn device(flows: &[Claim]) -> Self {
        let demand = flows.iter().map(|claim| claim.demand).sum();
        Self::new(highest(flows.iter().map(|it| it.terms.device)), demand)
    }

    fn group_or_device(flows: &[Claim]) -> Self {
        if flows[0].group().is_none() {
            return Self::device(flows);
        }
        let devices = || flows.chunk_by(Claim::has_device_of).map(Self::device);
        let due = highest(flows.iter().filter_map(|it| Some(it.terms.group?.1)));
        let mut group = Self::new(due, devices().map(|it| it.demand).sum());
        let promised = devices().map(|it| it.floor()).sum::<f64>() / GUARANTEED_PART;
        group.guarantee = group.guarantee.max(promised);
        group
    }

    /// The part of its guarantee that it wants.
    fn floor(&self) -> f64 {
        self.guarantee.min(self.demand)
    }

    /// What it gets while the level gives so much to each unit of weight.
    fn at(&self, level: f64) -> f64 {
        (self.weight * level).max(self.guarantee).min(self.demand)
    }

    /// The levels between which that grows.
    fn growth(&self) -> (f64, f64) {
        (self.floor() / self.weight, self.demand / self.weight)
    }
}

/// A shared medium carries both directions, whose guarantees may differ.
fn highest(dues: impl Iterator<Item = Due>) -> Due {
    dues.max_by(|a, b| a.guarantee.total_cmp(&b.guarantee))
        .unwrap_or_default()
}

/// A level at which a claimant starts or stops growing.
#[derive(Clone, Copy)]
struct Knee {
    level: f64,
    /// What all claimants take at that level, and how fast that grows above it.
    taken: f64,
    slope: f64,
}

/// The division of one budget, by raising a common level until the budget is used up.
struct Division {
    budget: f64,
    claimants: Vec<Claimant>,
    knees: Vec<Knee>,
    last_within: Cell<usize>,
}

impl Division {
    fn new(budget: f64, claimants: impl Iterator<Item = Claimant>) -> Self {
        let mut claimants = Vec::from_iter(claimants);
        let promised: f64 = claimants.iter().map(Claimant::floor).sum();
        let guaranteed = budget * GUARANTEED_PART;
        let knee = |level, slope| Knee {
            level,
            taken: 0.0,
            slope,
        };
        let mut first = knee(0.0, 0.0);
        let mut knees = Vec::with_capacity(claimants.len() + 1);
        for claimant in &mut claimants {
            if promised > guaranteed {
                claimant.guarantee = claimant.floor() * guaranteed / promised;
            }
            claimant.guarantee = claimant.guarantee.min(guaranteed);
            claimant.demand = claimant.demand.min(budget);
            first.taken += claimant.floor();
            let (start, end) = claimant.growth();
            if start > 0.0 {
                knees.push(knee(start, claimant.weight));
            } else {
                first.slope += claimant.weight;
            }
            knees.push(knee(end, -claimant.weight));
        }
        knees.sort_unstable_by(|a, b| a.level.total_cmp(&b.level));
        let mut last = first;
        for knee in &mut knees {
            knee.taken = last.taken + last.slope * (knee.level - last.level);
            knee.slope += last.slope;
            last = *knee;
        }
        knees.insert(0, first);
        Self {
            budget,
            claimants,
            knees,
            last_within: Cell::new(0),
        }
    }

    /// What `greedy` would get if it wanted everything.
    fn limit(&self, greedy: &Claimant) -> f64 {
        let weight = greedy.weight;
        let taken = |knee: &Knee| knee.taken - greedy.at(knee.level) + weight * knee.level;
        let fits = |knee: &Knee| taken(knee) <= self.budget;
        // Most claimants end at the same knee as the one before.
        let (below, above) = self.knees.split_at(self.last_within.get());
        if !below.last().is_none_or(fits) || above.first().is_some_and(fits) {
            self.last_within.set(self.knees.partition_point(fits));
        }
        let within = self.last_within.get();
        let knee = &self.knees[within.saturating_sub(1)];
        let (start, end) = greedy.growth();
        let slope = match (start..end).contains(&knee.level) {
            true => knee.slope,
            false => knee.slope + weight,
        };
        let level = knee.level + (self.budget - taken(knee)).max(0.0) / slope.max(weight);
        (weight * level).max(greedy.guarantee).min(greedy.cap)
    }

    /// Each claimant's limit, in the order in which they were given.
    fn limits(&self) -> impl Iterator<Item = f64> {
        self.claimants.iter().map(|claimant| self.limit(claimant))
    }
}

/// Sets each claim's limit, and gives the limit of a device that has no claim yet. With a budget
/// without bound, only caps set limits.
pub(crate) fn share(budget: f64, claims: &mut [Claim]) -> f64 {
    claims.sort_by_key(|claim| (claim.group(), claim.device));
    let parts = claims.chunk_by(Claim::has_group_or_device_of);
    let division = Division::new(budget, parts.map(Claimant::group_or_device));
    let parts = claims.chunk_by_mut(Claim::has_group_or_device_of);
    for (part, limit) in parts.zip(division.limits()) {
        match part[0].group() {
            Some(_) => share_among_devices(limit, part),
            None => share_among_flows(limit, part),
        }
    }
    division.limit(&Claimant::new(Due::default(), 0.0))
}

fn share_among_devices(budget: f64, claims: &mut [Claim]) {
    let devices = claims.chunk_by(Claim::has_device_of).map(Claimant::device);
    let division = Division::new(budget, devices);
    let devices = claims.chunk_by_mut(Claim::has_device_of);
    for (flows, limit) in devices.zip(division.limits()) {
        share_among_flows(limit, flows);
    }
}

fn share_among_flows(budget: f64, claims: &mut [Claim]) {
    let division = Division::new(budget, claims.iter().map(Claimant::flow));
    for (claim, limit) in claims.iter_mut().zip(division.limits()) {
        claim.limit = limit;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const GREEDY: f64 = f64::INFINITY;

    /// Each flow is (MAC, IPv4 address or zero for IPv6, demand). `terms` are those of a MAC.
    fn limits_with(budget: f64, flows: &[(u8, u32, f64)], terms: impl Fn(u8) -> Terms) -> Vec<f64> {
        let claim = |(index, &(mac, address, demand)): (usize, &(u8, u32, f64))| Claim {
            device: Device {
                mac: [mac; 6],
                address: (address != 0).then_some([address; 4]),
            },
            terms: terms(mac),
            index,
            demand,
            limit: 0.0,
        };
        let mut claims: Vec<Claim> = flows.iter().enumerate().map(claim).collect();
        share(budget, &mut claims);
        claims.sort_by_key(|claim| claim.index);
        let rounded = |claim: &Claim| (claim.limit * 1e9).round() / 1e9;
        claims.iter().map(rounded).collect()
    }

    fn limits(budget: f64, flows: &[(u8, u32, f64)]) -> Vec<f64> {
        limits_with(budget, flows, |_| Terms::default())
    }

    /// The limits of devices with one flow each.
    fn device_limits(budget: f64, devices: &[(Terms, f64)]) -> Vec<f64> {
        let flows = Vec::from_iter((0..).zip(devices).map(|(mac, it)| (mac, 1, it.1)));
        limits_with(budget, &flows, |mac| devices[usize::from(mac)].0)
    }

    fn device(weight: f32, guarantee: f32, cap: f32) -> Terms {
        let device = Due {
            weight,
            guarantee,
            cap,
        };
        Terms {
            device,
            group: None,
        }
    }

    fn member(own: Terms, group: Terms) -> Terms {
        Terms {
            group: Some((0, group.device)),
            ..own
        }
    }

    #[test]
    fn greedy_flows_get_the_thesis_equal_shares() {
        assert_eq!(limits(90.0, &[(1, 1, GREEDY); 3]), [30.0; 3]);
    }

    #[test]
    fn a_slow_flow_leaves_its_share_but_may_take_it_back() {
        assert_eq!(
            limits(90.0, &[(1, 1, GREEDY), (1, 1, 10.0), (1, 1, GREEDY)]),
            [40.0, 30.0, 40.0]
        );
    }

    #[test]
    fn a_device_gains_nothing_by_more_flows_or_by_ipv6() {
        let flows = [
            (1, 1, GREEDY),
            (1, 0, GREEDY),
            (1, 0, GREEDY),
            (2, 2, GREEDY),
        ];
        assert_eq!(limits(60.0, &flows), [10.0, 10.0, 10.0, 30.0]);
    }

    #[test]
    fn weights_divide_and_a_guarantee_is_a_floor() {
        let plain = (Terms::default(), GREEDY);
        let limits = |terms, demand| device_limits(100.0, &[(terms, demand), plain, plain]);
        let free = f32::INFINITY;
        assert_eq!(limits(device(3.0, 0.0, free), GREEDY), [60.0, 20.0, 20.0]);
        assert_eq!(limits(device(1.0, 70.0, free), GREEDY), [70.0, 15.0, 15.0]);
        assert_eq!(limits(device(2.0, 10.0, free), GREEDY), [50.0, 25.0, 25.0]);
        // What it does not use of its guarantee goes to the others, until it wants it.
        assert_eq!(limits(device(1.0, 70.0, free), 10.0), [70.0, 45.0, 45.0]);
        assert_eq!(limits(device(1.0, 500.0, free), GREEDY), [90.0, 5.0, 5.0]);
    }

    #[test]
    fn a_group_competes_as_one_and_keeps_its_members_guarantees() {
        let plain = Terms::default();
        let limits = |first| {
            let devices = [member(first, plain), member(plain, plain), plain];
            device_limits(100.0, &devices.map(|terms| (terms, GREEDY)))
        };
        assert_eq!(limits(plain), [25.0, 25.0, 50.0]);
        assert_eq!(limits(device(1.0, 72.0, f32::INFINITY)), [72.0, 8.0, 20.0]);
    }

    #[test]
    fn caps_alone_limit_a_budget_without_bound() {
        let plain = Terms::default();
        let guests = device(1.0, 0.0, 30.0);
        let devices = [
            member(device(1.0, 0.0, 10.0), guests),
            member(plain, guests),
            plain,
        ];
        let limits = device_limits(f64::INFINITY, &devices.map(|terms| (terms, 500.0)));
        assert_eq!(limits, [10.0, 20.0, f64::INFINITY]);
    }

    proptest! {
        #![proptest_config(fairlag_property::seeded(256))]

        #[test]
        fn shares_fill_the_budget_and_never_exceed_it(
            flows in prop::collection::vec((0..4u8, 0..3u32, 0.0..60.0), 1..20),
            dues in prop::collection::vec((0.1..10f32, -80.0..80f32, any::<bool>()), 4),
        ) {
            let limits = limits_with(100.0, &flows, |mac| {
                let (weight, guarantee, is_member) = dues[usize::from(mac)];
                let own = device(weight, guarantee.max(0.0), f32::INFINITY);
                if is_member { member(own, device(2.0, 30.0, f32::INFINITY)) } else { own }
            });
            let taken: f64 = flows.iter().zip(&limits).map(|(flow, limit)| flow.2.min(*limit)).sum();
            let wanted: f64 = flows.iter().map(|flow| flow.2).sum();
            prop_assert!((taken - wanted.min(100.0)).abs() < 1e-6, "{taken} of {wanted}");
        }
    }
}
