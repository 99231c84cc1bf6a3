//! Keeps off the two kinds of GRO under which the gateway would damage traffic, and turns them on
//! again at the end.
//!
//! Plain GRO does no harm: the kernel splits a merged TCP packet with copies of the one header
//! that the programs saw. Packets are merged on the interface by which they enter the host, and
//! any interface may forward to the LAN, so all are concerned.

use std::collections::BTreeSet;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::{fs, io};

use socket2::{Domain, Socket, Type};
use tracing::{info, warn};

use super::interfaces::{self, Interface};
use super::{GatewayError, failed};
use crate::ethtool::Feature;
use crate::netlink::Netlink;

const HARMFUL: [&str; 2] = [
    // Each packet of a list keeps its own header, so only the first would get a window or a mark.
    "rx-gro-list",
    // Merged acknowledgements cannot be held, and one drop would take a whole run of datagrams.
    "rx-udp-gro-forwarding",
];

/// From asm-generic/socket.h.
const SO_NETNS_COOKIE: libc::c_int = 71;

/// Dropping this restores the features.
pub(super) struct Offloads {
    features: Vec<Feature>,
    /// What was turned off, by the interface's index.
    turned_off: BTreeSet<(u32, Feature)>,
    /// A file with a line for each of those, which outlives a daemon that is killed.
    record: Option<PathBuf>,
}

impl Offloads {
    pub(super) fn new() -> Result<Self, GatewayError> {
        Ok(Self {
            features: Feature::find(&HARMFUL).map_err(failed("list the offload features"))?,
            turned_off: BTreeSet::new(),
            record: None,
        })
    }

    pub(super) fn record_in(&mut self, directory: &Path) -> Result<(), GatewayError> {
        let namespace = namespace_cookie().map_err(failed("identify the network namespace"))?;
        let path = directory.join(format!("gateway-{namespace}.offloads"));
        let entry = |line: &str| {
            let (index, name) = line.split_once(' ')?;
            let feature = self.features.iter().find(|it| it.name == name)?;
            Some((index.parse().ok()?, *feature))
        };
        let left = fs::read_to_string(&path).unwrap_or_default();
        self.turned_off.extend(left.lines().filter_map(entry));
        self.record = Some(path);
        Ok(())
    }

    fn write_record(&self) -> io::Result<()> {
        let line = |(index, feature): &(u32, Feature)| format!("{index} {}\n", feature.name);
        let text = String::from_iter(self.turned_off.iter().map(line));
        self.record
            .iter()
            .try_for_each(|path| fs::write(path, &text))
    }

    /// Turns the features off wherever they are on. One failure does not stop the rest.
    pub(super) fn turn_off(&mut self, all: &[Interface]) -> Result<(), GatewayError> {
        let exists = |index| all.iter().any(|interface| interface.index == index);
        self.turned_off.retain(|&(index, _)| exists(index));
        let recorded = self.turned_off.len();
        let mut outcome = Ok(());
        // One that is still down may be on its way into a container.
        for Interface { index, name, .. } in all.iter().filter(|it| it.is_up) {
            for feature in &self.features {
                match turn_off(*feature, name) {
                    Ok(true) if self.turned_off.insert((*index, *feature)) => info!(
                        "{}: {} is off until the gateway stops",
                        name.escape_debug(),
                        feature.name
                    ),
                    Err(error) if error.raw_os_error() != Some(libc::ENODEV) => {
                        let action = format!("turn {} off on {name}", feature.name);
                        outcome = Err(failed(action)(error));
                    }
                    _ => {}
                }
            }
        }
        if self.turned_off.len() > recorded
            && let Err(error) = self.write_record()
        {
            warn!("cannot record which offloads are off, so a crash would leave them so: {error}");
        }
        outcome
    }

    fn restore(&self) -> io::Result<()> {
        let mut outcome = Ok(());
        for interface in interfaces::list(&Netlink::route()?)? {
            let changed = self.turned_off.iter();
            for (_, feature) in changed.filter(|(index, _)| *index == interface.index) {
                outcome = outcome.and(feature.set(&interface.name, true));
            }
        }
        if let (Ok(()), Some(path)) = (&outcome, &self.record) {
            let _ = fs::remove_file(path);
        }
        outcome
    }
}

/// A number that no other network namespace has had since the machine started.
pub(super) fn namespace_cookie() -> io::Result<u64> {
    let socket = Socket::new(Domain::UNIX, Type::DGRAM, None)?;
    let mut cookie = 0_u64;
    let mut size = size_of_val(&cookie) as libc::socklen_t;
    let (fd, place) = (socket.as_raw_fd(), (&raw mut cookie).cast());
    // SAFETY: the kernel writes at most `size` bytes.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, SO_NETNS_COOKIE, place, &mut size) };
    nix::errno::Errno::result(result)?;
    Ok(cookie)
}

/// Tells whether the feature was on.
fn turn_off(feature: Feature, interface: &str) -> io::Result<bool> {
    let was_on = feature.is_on(interface)?;
    if was_on {
        feature.set(interface, false)?;
    }
    Ok(was_on)
}

impl Drop for Offloads {
    fn drop(&mut self) {
        if let Err(error) = self.restore() {
            warn!("cannot turn {} on again: {error}", HARMFUL.join(" and "));
        }
    }
}
