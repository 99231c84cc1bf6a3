//! The gateway's section of the config file, and the values that it shares with the flags.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use fairlag_gateway::{Capacity, DeviceRules, Prefix, Rule};
use fairlag_net::gateway::Hook;
use serde::Deserialize;

use super::device_section::{CheckedDevice, CheckedGroup};
use super::rules::CheckedRule;
use crate::values::{Parsed, one_or_many};

/// The kernel's limit for an alternative name of an interface, which is the longer kind of name.
const MAX_NAME_BYTES: usize = 127;

/// A table of this many flows already takes gigabytes, so a larger number is a mistake.
const LARGEST_FLOW_TABLE: u32 = 1 << 24;

/// These cover all that CAKE takes, once its overhead is counted from the Ethernet frame.
const OVERHEADS: RangeInclusive<i16> = -78..=256;
const LARGEST_MPU: u16 = 256;

/// The `[gateway]` section.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct GatewaySection {
    #[serde(deserialize_with = "one_or_many")]
    pub(super) lan: Vec<Parsed<InterfaceName>>,
    #[serde(deserialize_with = "one_or_many")]
    pub(super) wan: Vec<Parsed<WanLink>>,
    pub(super) shape: Option<bool>,
    pub(super) down: Option<Parsed<Capacity>>,
    pub(super) up: Option<Parsed<Capacity>>,
    pub(super) shared: Option<Parsed<Capacity>>,
    pub(super) overhead: Option<Parsed<Overhead>>,
    pub(super) mpu: Option<Parsed<Mpu>>,
    pub(super) atm: bool,
    pub(super) ptm: bool,
    pub(super) wash: bool,
    pub(super) hook: Option<Parsed<Hook>>,
    pub(super) max_flows: Option<Parsed<MaxFlows>>,
    pub(super) mark: Option<bool>,
    pub(super) tune_wifi: bool,
    #[serde(deserialize_with = "one_or_many")]
    pub(super) local: Vec<Parsed<Prefix>>,
    #[serde(deserialize_with = "one_or_many")]
    pub(super) leases: Vec<PathBuf>,
    #[serde(deserialize_with = "one_or_many")]
    rule: Vec<CheckedRule>,
    #[serde(deserialize_with = "one_or_many")]
    device: Vec<CheckedDevice>,
    #[serde(deserialize_with = "one_or_many")]
    group: Vec<CheckedGroup>,
}

impl GatewaySection {
    pub(super) fn device_rules(&self) -> DeviceRules {
        let mut rules = DeviceRules::default();
        rules.devices = self.device.iter().map(|it| it.0.clone()).collect();
        rules.groups = self.group.iter().map(|it| it.0.clone()).collect();
        rules
    }

    pub(super) fn rules(&self) -> Vec<Rule> {
        self.rule.iter().map(|rule| rule.0.clone()).collect()
    }
}

/// A name that an interface could have. It need not exist yet.
#[derive(Clone)]
pub(super) struct InterfaceName(pub(super) String);

impl FromStr for InterfaceName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let forbidden =
            |c: char| c.is_whitespace() || c.is_control() || matches!(c, '/' | ':' | ',');
        if text.is_empty() || text.len() > MAX_NAME_BYTES || text.contains(forbidden) {
            return Err(
                "no interface can have this name: give each by itself, as `ip link` lists them",
            );
        }
        Ok(Self(text.to_owned()))
    }
}

/// An internet link: `eth1`, or `eth1:30mbit:5mbit` with its rates down and up.
#[derive(Clone, PartialEq)]
pub(super) struct WanLink {
    pub(super) name: String,
    /// By direction.
    pub(super) rates: Option<[Capacity; 2]>,
}

impl FromStr for WanLink {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rate = |text: &str| text.parse::<Capacity>().map_err(|it| it.to_string());
        let (name, rates) = match Vec::from_iter(text.split(':'))[..] {
            [name] => (name, None),
            [name, down, up] => (name, Some([rate(up)?, rate(down)?])),
            _ => {
                return Err(
                    "give an interface, or one with its rates, as in eth1:30mbit:5mbit".into(),
                );
            }
        };
        let InterfaceName(name) = name.parse()?;
        Ok(Self { name, rates })
    }
}

/// The size of the flow table.
#[derive(Clone, Copy)]
pub(super) struct MaxFlows(pub(super) u32);

impl FromStr for MaxFlows {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count = text
            .parse()
            .ok()
            .filter(|count| (1..=LARGEST_FLOW_TABLE).contains(count));
        count
            .map(Self)
            .ok_or("the flow table holds from 1 to 16777216 entries")
    }
}

/// The bytes that the link adds to each Ethernet frame, or takes off.
#[derive(Clone, Copy)]
pub(super) struct Overhead(pub(super) i16);

impl FromStr for Overhead {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = text.trim().parse().ok().filter(|it| OVERHEADS.contains(it));
        bytes
            .map(Self)
            .ok_or("give bytes from -78 to 256: sqm's overhead, less 14")
    }
}

/// The minimum packet unit: the least that a frame takes on the link.
#[derive(Clone, Copy)]
pub(super) struct Mpu(pub(super) u16);

impl FromStr for Mpu {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = text.trim().parse().ok().filter(|it| *it <= LARGEST_MPU);
        bytes
            .map(Self)
            .ok_or("give bytes from 0 to 256, such as 64 on cable")
    }
}
