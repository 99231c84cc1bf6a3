//! What tc says of the gateway's scheduler.

use anyhow::{Context, Result};
use fairlag_lab::{Host, wait_until};

use crate::PATIENCE;

/// The class of games.
pub const GAMES: &str = "fa17:2";
/// The class of elastic flows.
pub const ELASTIC: &str = "fa17:4";

/// An interface's qdiscs with their options, but for those of ingress.
pub fn qdiscs(router: &Host, interface: &str) -> Result<String> {
    let all = router.run(&format!("tc qdisc show dev {interface}"))?;
    let is_egress = |line: &&str| !line.contains("ffff:");
    Ok(Vec::from_iter(all.lines().filter(is_egress)).join("\n"))
}

/// Waits until the link's class has this rate, as tc prints it.
pub fn wait_for_rate(router: &Host, interface: &str, rate: &str) -> Result<()> {
    wait_until(&format!("{interface} has {rate}"), PATIENCE, || {
        let classes = router.run(&format!("tc class show dev {interface}"))?;
        Ok(classes.contains(&format!("fa17:1 root rate {rate}")))
    })
}

/// The packets that a class has sent.
pub fn packets(router: &Host, interface: &str, class: &str) -> Result<u64> {
    let text = router.run(&format!("tc -s class show dev {interface} classid {class}"))?;
    let count = text
        .split_once(" pkt")
        .and_then(|it| it.0.rsplit(' ').next());
    Ok(count
        .with_context(|| format!("no count in {text}"))?
        .parse()?)
}
