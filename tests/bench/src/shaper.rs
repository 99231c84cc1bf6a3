//! The peers' place on a router: qdiscs on the WAN port, and on an ifb for what comes from there.

use anyhow::Result;
use fairlag_test_support::{Host, Mbit};

/// CAKE's part of each rate, as sqm's users are advised.
const CAKE_DOWN: f64 = 0.90;
const CAKE_UP: f64 = 0.97;

/// CAKE on a port whose line has these rates, as sqm's users set it up.
pub(crate) fn sqm(router: &Host, port: &str, down: Mbit, up: Mbit) -> Result<()> {
    let (down, up) = (Mbit(down.0 * CAKE_DOWN), Mbit(up.0 * CAKE_UP));
    let qdiscs = format!(
        "qdisc add dev {port} root cake bandwidth {up} besteffort nat dual-srchost ack-filter
         qdisc add dev {port}-in root cake bandwidth {down} besteffort ingress nat dual-dsthost"
    );
    shape_port(router, port, &qdiscs)
}

/// Leads what arrives on `wan` through `wan-in`, and runs tc's `commands` for the two.
pub(crate) fn shape(router: &Host, commands: &str) -> Result<()> {
    shape_port(router, "wan", commands)
}

/// The same for any port, whose ifb has its name and `-in`.
fn shape_port(router: &Host, port: &str, commands: &str) -> Result<()> {
    router.ip(&format!("link add {port}-in up type ifb"))?;
    let script = router.scratch("shaper");
    let redirect = format!(
        "qdisc add dev {port} ingress
         filter add dev {port} ingress u32 match u32 0 0 action mirred egress redirect dev {port}-in"
    );
    std::fs::write(&script, format!("{commands}\n{redirect}\n"))?;
    router.run(&format!("tc -batch {}", script.display()))?;
    Ok(())
}

/// tc's commands for one HTB class, 1:1, with more `flags`.
pub(crate) fn htb(port: &str, rate: Mbit, flags: &str) -> String {
    format!(
        "qdisc add dev {port} root handle 1: htb default 1
         class add dev {port} parent 1: classid 1:1 htb rate {rate} quantum 1514 {flags}\n"
    )
}
