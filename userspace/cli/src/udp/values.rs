//! Times and addresses, as flags and config files spell them.

use std::fmt::Display;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Deserializer};

use crate::config::Parsed;

/// Reads a value that the file spells as the command line does.
pub(crate) fn parsed<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    Parsed::deserialize(deserializer).map(|parsed| Some(parsed.0))
}

/// A length of time, with its unit.
#[derive(Clone, Copy)]
pub(crate) struct Time(pub(crate) Duration);

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = humantime::parse_duration(text).map(Self);
        time.map_err(|_| "give a time with its unit, such as 250ms or 30s")
    }
}

/// An address of this host, and a port.
#[derive(Clone, Copy)]
pub(crate) struct Listen(pub(crate) SocketAddr);

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = text.trim().parse().map(|address| Self(canonical(address)));
        address.map_err(|_| "give an IP address and a port, such as 0.0.0.0:7000 or [::]:7000")
    }
}

/// The address or name of a server, and its port.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Remote(String);

impl FromStr for Remote {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let complete = text.rsplit_once(':').is_some_and(|(host, port)| {
            let bare_ipv6 = host.contains(':') && !host.starts_with('[');
            !host.is_empty() && !bare_ipv6 && port.parse::<u16>().is_ok_and(|port| port > 0)
        });
        match text.parse::<SocketAddr>() {
            Ok(address) if address.ip().is_unspecified() => {
                Err("give the server's own address, such as 127.0.0.1, not a wildcard")
            }
            _ if complete => Ok(Self(text.to_owned())),
            _ => Err(
                "give an address or a name, and a port, such as 192.0.2.1:7000 or [2001:db8::1]:7000",
            ),
        }
    }
}

impl Remote {
    /// The lowest address of the name, so that reloading does not hop between several.
    pub(crate) fn resolve(&self) -> anyhow::Result<SocketAddr> {
        let lowest = self.resolve_all()?.into_iter().min();
        lowest.with_context(|| {
            format!(
                "{} has no address: check the name, or give an IP address",
                self.0
            )
        })
    }

    pub(crate) fn resolve_all(&self) -> anyhow::Result<Vec<SocketAddr>> {
        let addresses = self.0.to_socket_addrs().with_context(|| {
            format!(
                "cannot find {} (check the name, or give an IP address)",
                self.0
            )
        })?;
        Ok(addresses.map(canonical).collect())
    }
}

fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
