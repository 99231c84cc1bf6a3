//! How many flows the table holds, unless the user says.

use std::fs;

/// A busy home has a few thousand flows. An entry takes memory only while it is in use.
const MOST: u64 = 65_536;
const LEAST: u64 = 1024;

/// What a flow takes in the kernel's table and the controller's together.
const KILOBYTES_PER_FLOW: u64 = 2;

/// A flood that fills the table takes one part in this many of the memory.
const MEMORY_PARTS: u64 = 8;

pub(super) fn default_max_flows() -> u32 {
    for_memory(&fs::read_to_string("/proc/meminfo").unwrap_or_default())
}

fn for_memory(meminfo: &str) -> u32 {
    let total = meminfo.lines().find_map(|it| it.strip_prefix("MemTotal:"));
    let kilobytes = total.and_then(|it| it.split_whitespace().next()?.parse::<u64>().ok());
    let flows = kilobytes.map_or(MOST, |it| it / MEMORY_PARTS / KILOBYTES_PER_FLOW);
    flows.clamp(LEAST, MOST) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_router_gets_a_small_table() {
        let flows = |kilobytes| for_memory(&format!("MemTotal:   {kilobytes} kB\nMemFree: 1 kB"));
        assert_eq!([8000, 120_000, 4_000_000].map(flows), [1024, 7500, 65_536]);
        assert_eq!(for_memory(""), 65_536);
    }
}
