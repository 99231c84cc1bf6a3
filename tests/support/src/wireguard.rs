//! A WireGuard tunnel between two hosts, whose interface is `wg0` on both.

use std::fs;
use std::net::Ipv4Addr;

use anyhow::Result;
use fairlag_lab::{Host, Node, command};

use crate::PATIENCE;

/// The server's address within the tunnel.
pub const FAR_END: Ipv4Addr = Ipv4Addr::new(10, 9, 0, 1);

/// Makes the host's end, and gives its public key.
fn end(host: &Host, address: &str) -> Result<String> {
    let key = host.scratch("wireguard.key");
    fs::write(&key, host.run("wg genkey")?)?;
    host.ip(&format!(
        "link add wg0 up type wireguard\naddress add {address}/24 dev wg0"
    ))?;
    let mut set = command("wg set wg0 listen-port 51820 private-key");
    set.arg(&key);
    host.spawn(set)?.finish(PATIENCE)?;
    host.run("wg show wg0 public-key")
}

/// Makes the tunnel. The client hides whatever it forwards into it behind its own address.
pub fn connect(client: &Host, server: &Node) -> Result<()> {
    let near = end(client, "10.9.0.2")?;
    let far = end(server, &FAR_END.to_string())?;
    server.run(&format!("wg set wg0 peer {near} allowed-ips 10.9.0.2"))?;
    client.run(&format!(
        "wg set wg0 peer {far} allowed-ips {FAR_END} endpoint {}:51820",
        server.ipv4
    ))?;
    client.masquerade("wg0")
}
