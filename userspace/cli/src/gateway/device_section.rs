//! The config file's `[[gateway.device]]` and `[[gateway.group]]`.

use std::ops::RangeInclusive;
use std::str::FromStr;

use fairlag_core::Rate;
use fairlag_gateway::{DeviceRule, Mac, Prefix};
use serde::Deserialize;

use crate::values::{Parsed, one_or_many};

/// Beyond these, the lighter device's share is too small to keep its connections alive.
const WEIGHTS: RangeInclusive<f32> = 0.01..=100.0;

#[derive(Clone)]
struct Weight(f32);

impl FromStr for Weight {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let weight = text.trim().parse().ok().filter(|it| WEIGHTS.contains(it));
        (weight.map(Self)).ok_or("a weight is a number from 0.01 to 100, and the usual one is 1")
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct DeviceSection {
    name: Option<String>,
    #[serde(default, deserialize_with = "one_or_many")]
    mac: Vec<Parsed<Mac>>,
    #[serde(default, deserialize_with = "one_or_many")]
    address: Vec<Parsed<Prefix>>,
    weight: Option<Parsed<Weight>>,
    cap_down: Option<Parsed<Rate>>,
    cap_up: Option<Parsed<Rate>>,
    guarantee_down: Option<Parsed<Rate>>,
    guarantee_up: Option<Parsed<Rate>>,
}

#[derive(Deserialize)]
#[serde(try_from = "DeviceSection")]
pub(super) struct CheckedDevice(pub(super) DeviceRule);

impl TryFrom<DeviceSection> for CheckedDevice {
    type Error = &'static str;

    fn try_from(section: DeviceSection) -> Result<Self, Self::Error> {
        if section.mac.is_empty() && section.address.is_empty() {
            return Err("this would cover no device: give it a mac or an address");
        }
        let mut rule = DeviceRule::default();
        rule.name = section.name;
        rule.macs = section.mac.into_iter().map(|it| it.0).collect();
        rule.addresses = section.address.into_iter().map(|it| it.0).collect();
        rule.weight = section.weight.map(|it| it.0.0);
        let rate = |rate: Option<Parsed<Rate>>| rate.map(|it| it.0);
        rule.cap = [section.cap_up, section.cap_down].map(rate);
        rule.guarantee = [section.guarantee_up, section.guarantee_down].map(rate);
        let mut pairs = rule.cap.iter().zip(rule.guarantee);
        if pairs.any(|(cap, guarantee)| cap.is_some() && guarantee > *cap) {
            return Err("the guaranteed rate is above the cap: lower the one or raise the other");
        }
        Ok(Self(rule))
    }
}

/// A group, which needs a name to be shown by.
#[derive(Deserialize)]
#[serde(try_from = "CheckedDevice")]
pub(super) struct CheckedGroup(pub(super) DeviceRule);

impl TryFrom<CheckedDevice> for CheckedGroup {
    type Error = &'static str;

    fn try_from(CheckedDevice(rule): CheckedDevice) -> Result<Self, Self::Error> {
        match rule.name {
            Some(_) => Ok(Self(rule)),
            None => Err("give this group a name"),
        }
    }
}
