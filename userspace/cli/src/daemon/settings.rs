//! The settings that every daemon has. They are read once, at its start.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use tracing::warn;

use super::WebHost;

/// Where a daemon answers, and how it ends.
#[derive(Clone, PartialEq)]
pub(crate) struct Settings {
    pub(super) role: &'static str,
    pub(super) control: PathBuf,
    pub(super) group: Option<Group>,
    pub(super) metrics: Option<HttpAddress>,
    pub(super) web: Option<HttpAddress>,
    pub(super) web_hosts: Vec<WebHost>,
    pub(super) drain: Duration,
}

impl Settings {
    /// The folder of the control socket, which is the one place that a daemon is sure to write to.
    #[cfg(has_gateway)]
    pub(crate) fn runtime_directory(&self) -> &std::path::Path {
        self.control.parent().unwrap_or(&self.control)
    }

    /// Says in the log if a reload has read other settings than these.
    pub(crate) fn warn_of_change(&self, new: &Self) {
        if self != new {
            warn!(
                "`control`, `control-group`, `metrics`, `web`, `web-host` and `drain` change only \
                 with a restart"
            );
        }
    }
}

/// A group of users, given by its name or its number.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Group(pub(super) u32);

impl FromStr for Group {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = nix::unistd::Group::from_name(text).ok().flatten();
        let id = named.map(|group| group.gid.as_raw()).or(text.parse().ok());
        // The largest number is no group: `chown` takes it to mean "leave the group unchanged".
        id.filter(|id| *id != u32::MAX)
            .map(Self)
            .ok_or("there is no such group: make it with `groupadd --system`")
    }
}

/// Where HTTP is served.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct HttpAddress(pub(super) SocketAddr);

impl FromStr for HttpAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = text.trim().replace("localhost:", "127.0.0.1:").parse();
        address.map(Self).map_err(|_| {
            "give an IP address and a port: 127.0.0.1:9464 for this host alone, [::]:9464 for all"
        })
    }
}
