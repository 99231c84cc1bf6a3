//! A second internet link for a home: the router's `wan2`, with a modem of its own.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use fairlag_lab::{Home, Mbit, Node};

/// As much as the first line's modem may send at once.
const BURST_BYTES: u64 = 1600;
const TIMER_SLACK: Duration = Duration::from_micros(200);

/// The line. It carries only IPv4.
pub struct SecondLine {
    /// The host of its two queues.
    pub modem: Node,
}

impl SecondLine {
    /// The router's next hop on it.
    pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);

    /// Plugs it in, as the default route of table 2 and as the main table's second choice.
    pub fn new(home: &Home, down: Mbit, up: Mbit, buffer: Duration) -> Result<Self> {
        let modem = home.core.attach("second modem", None)?;
        modem.forward()?;
        modem.cable("port0", &home.router, "wan2")?;
        let gateway = Self::GATEWAY;
        modem.ip(&format!("address add {gateway}/30 dev port0"))?;
        (home.core).ip(&format!("route add 198.19.0.0/30 via {}", modem.ipv4))?;
        home.router.ip(&format!(
            "address add 198.19.0.2/30 dev wan2
             route add default via {gateway} metric 20
             route add default via {gateway} table 2"
        ))?;
        home.router.masquerade("wan2")?;
        for (port, rate) in [("port0", down), ("eth0", up)] {
            modem.run(&format!(
                "tc qdisc add dev {port} root tbf rate {rate} burst {} limit {}",
                BURST_BYTES + rate.bytes_in(TIMER_SLACK),
                rate.bytes_in(buffer)
            ))?;
        }
        Ok(Self { modem })
    }

    /// Sends all of a device's traffic by this line.
    pub fn carry(&self, home: &Home, device: &Node) -> Result<()> {
        (home.router).ip(&format!("rule add from {} lookup 2", device.ipv4))
    }
}
