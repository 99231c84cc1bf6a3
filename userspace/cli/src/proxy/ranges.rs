//! An address option whose port may be a range, as in `0.0.0.0:2456-2458`.

use std::fmt::Display;
use std::str::FromStr;

/// One address for each port of the range, in order. There is at least one.
#[derive(Clone)]
pub(crate) struct PortRange<T>(Vec<T>);

/// Each port is a match of its own, and no game has nearly so many.
const MAX_PORTS: usize = 4096;

impl<T: Clone> PortRange<T> {
    pub(super) fn single(address: T) -> Self {
        Self(vec![address])
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn first(&self) -> &T {
        &self.0[0]
    }

    /// The address at `index`. A single address stands for every index.
    pub(super) fn nth(&self, index: usize) -> T {
        self.0.get(index).unwrap_or(self.first()).clone()
    }
}

impl<T: FromStr<Err: Display>> FromStr for PortRange<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |text: &str| text.parse().map_err(|error: T::Err| error.to_string());
        let parts = text.trim().rsplit_once(':');
        let range = parts.and_then(|(host, ports)| Some((host, ports.split_once('-')?)));
        let Some((host, (first, last))) = range else {
            return Ok(Self(vec![parse(text)?]));
        };
        let ports = match (first.parse::<u16>(), last.parse::<u16>()) {
            (Ok(first @ 1..), Ok(last)) if first <= last => first..=last,
            _ => {
                return Err("give a range of ports with the lower first, such as 2456-2458".into());
            }
        };
        if ports.len() > MAX_PORTS {
            return Err(format!("a range may have at most {MAX_PORTS} ports"));
        }
        let addresses = ports.map(|port| parse(&format!("{host}:{port}")));
        addresses.collect::<Result<_, _>>().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::udp::Remote;

    #[test]
    fn a_range_is_its_ports_and_a_hyphen_in_a_name_is_none() {
        let parse = |text: &str| {
            let range = text.parse::<PortRange<Remote>>().ok()?;
            Some(Vec::from_iter(range.0.iter().map(Remote::to_string)).join(" "))
        };
        assert_eq!(parse("eu-1:7").unwrap(), "eu-1:7");
        assert_eq!(parse(" [::1]:7-8 ").unwrap(), "[::1]:7 [::1]:8");
        for wrong in ["a:8-7", "a:0-1", "a:7-", "a:1-65536", "a:1-5000", ":1-2"] {
            assert_eq!(parse(wrong), None, "{wrong}");
        }
    }
}
