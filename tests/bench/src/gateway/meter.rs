//! What hosts have received, by their kernels' counts. These can be read at one instant on every
//! host, whereas each iperf3 keeps its own time.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result};
use fairlag_test_support::Host;

/// The bytes of all frames that a host's interface has received, and has sent.
pub(crate) fn interface_bytes(host: &Host) -> Result<[u64; 2]> {
    /// A row of the table has so many counts for each direction, and the first is the bytes.
    const COUNTS: usize = 8;
    let table = host.enter(|| fs::read_to_string("/proc/thread-self/net/dev"))?;
    let row = table.split_once("eth0:").context("the host has no eth0")?.1;
    let count = |index| {
        row.split_whitespace()
            .nth(index)
            .unwrap_or_default()
            .parse()
    };
    Ok([count(0)?, count(COUNTS)?])
}

/// The bytes of all frames that the hosts' interfaces have received.
pub(super) fn frame_bytes(hosts: &[&Host]) -> Result<u64> {
    hosts.iter().map(|host| Ok(interface_bytes(host)?[0])).sum()
}

/// The payload that each TCP connection of the hosts has received in order, by its addresses.
pub(crate) fn tcp_payloads(hosts: &[&Host]) -> Result<BTreeMap<String, u64>> {
    let mut payloads = BTreeMap::new();
    for host in hosts {
        for socket in host.run("ss -tinHO state established")?.lines() {
            let words: Vec<_> = socket.split_whitespace().collect();
            let bytes = words
                .iter()
                .find_map(|word| word.strip_prefix("bytes_received:"));
            let ends = words.get(2..4).context("cannot read what ss printed")?;
            payloads.insert(ends.join(" from "), bytes.map_or(Ok(0), str::parse)?);
        }
    }
    Ok(payloads)
}
