//! What the kernel says about a host, asked through other tools than fairlag.

use anyhow::{Context, Result};
use fairlag_lab::{Host, Process, wait_until};
use serde_json::Value;

use crate::PATIENCE;

/// The XDP programs, tc filters and ingress qdiscs on an interface, as `xdp`, `xdpgeneric`,
/// `clsact`, `ingress`, `ingress filter` and `egress filter`. TCX links are not listed: iproute2
/// cannot see them, and they end with the process that holds them.
pub fn attached(host: &Host, interface: &str) -> Result<Vec<String>> {
    let json =
        |line: String| -> Result<Vec<Value>> { Ok(serde_json::from_str(&host.run(&line)?)?) };
    let mut found = Vec::new();
    for link in json(format!("ip -json link show dev {interface}"))? {
        match link["xdp"]["mode"].as_u64() {
            Some(2) => found.push("xdpgeneric".to_owned()),
            Some(_) => found.push("xdp".to_owned()),
            None => {}
        }
    }
    for qdisc in json(format!("tc -json qdisc show dev {interface}"))? {
        let (kind, sides) = match qdisc["kind"].as_str() {
            Some(kind @ "clsact") => (kind, &["ingress", "egress"][..]),
            Some(kind @ "ingress") => (kind, &["ingress"][..]),
            _ => continue,
        };
        found.push(kind.to_owned());
        for side in sides {
            let filters = json(format!("tc -json filter show dev {interface} {side}"))?;
            // tc lists each priority once more, without options.
            let filters = filters
                .iter()
                .filter(|filter| filter["options"].is_object());
            found.extend(filters.map(|_| format!("{side} filter")));
        }
    }
    Ok(found)
}

/// One of the kernel's protocol counters, by nstat's name, such as `TcpInCsumErrors`.
pub fn counter(host: &Host, name: &str) -> Result<u64> {
    let text = host.run(&format!("nstat --ignore --noupdate --zeros --json {name}"))?;
    let value = serde_json::from_str::<Value>(&text)?["kernel"][name].as_u64();
    value.with_context(|| format!("the kernel has no counter {name}"))
}

/// Waits until `server` listens on a TCP or UDP port.
pub fn wait_for_port(server: &mut Process, port: u16) -> Result<()> {
    let local = format!(":{port:04X}");
    wait_until(&format!("port {port} is open"), PATIENCE, || {
        server.ensure_running()?;
        let is_open = |(table, state): (&str, &str)| {
            let sockets = std::fs::read_to_string(format!("/proc/{}/net/{table}", server.id()));
            sockets.unwrap_or_default().lines().any(|line| {
                let fields: Vec<_> = line.split_whitespace().collect();
                matches!(fields[..], [_, address, _, found, ..] if address.ends_with(&local) && found == state)
            })
        };
        let tables = [("tcp", "0A"), ("tcp6", "0A"), ("udp", "07"), ("udp6", "07")];
        Ok(tables.into_iter().any(is_open))
    })
}
