//! The peers' place on a router: qdiscs on the WAN port, and on an ifb for what comes from there.

use anyhow::Result;
use fairlag_test_support::{Host, Mbit};

/// Leads what arrives on `wan` through `wan-in`, and runs tc's `commands` for the two.
pub(crate) fn shape(router: &Host, commands: &str) -> Result<()> {
    router.ip("link add wan-in up type ifb")?;
    let script = router.scratch("shaper");
    let redirect = "qdisc add dev wan ingress
        filter add dev wan ingress u32 match u32 0 0 action mirred egress redirect dev wan-in";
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
