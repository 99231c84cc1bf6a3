//! What hosts have received, by their kernels' counts. These can be read at one instant on every
//! host, whereas each iperf3 keeps its own time.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Context, Result};
use fairlag_test_support::Host;

/// The bytes of all frames that the hosts' interfaces have received.
pub(super) fn frame_bytes(hosts: &[&Host]) -> Result<u64> {
    let read = |host: &&Host| {
        let table = host.enter(|| fs::read_to_string("/proc/thread-self/net/dev"))?;
        let row = table.split_once("eth0:").context("the host has no eth0")?.1;
        Ok(row
            .split_whitespace()
            .next()
            .unwrap_or_default()
            .parse::<u64>()?)
    };
    hosts.iter().map(read).sum()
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
