//! A home and its way to the internet.
//!
//! ```text
//! devices ── switch ── lan [router, NAT] wan ── modem (both bottlenecks) ── core ~~ servers
//! ```

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::{Bottleneck, Emulator, Host, Mbit, Node, Path, Router};

/// The internet link of a [`Home`].
#[derive(Clone, Copy, Debug)]
pub struct HomePlan {
    /// The rate towards the home.
    pub down: Mbit,
    /// The rate from the home.
    pub up: Mbit,
    /// How long each direction's full FIFO takes to drain.
    pub buffer: Duration,
    /// What puts the servers at their distances.
    pub emulator: Emulator,
}

impl Default for HomePlan {
    /// 20 Mbit/s each way, with 100 ms of buffer.
    fn default() -> Self {
        Self {
            down: Mbit(20.0),
            up: Mbit(20.0),
            buffer: Duration::from_millis(100),
            emulator: Emulator::default(),
        }
    }
}

/// A home on 192.168.1.0/24, behind NAT, and on 2001:db8:1:100::/64.
pub struct Home {
    /// The router, with the veth interfaces `lan` and `wan`. Its addresses are those of `wan`.
    pub router: Node,
    /// The switch: the bridge `br0`, whose port `uplink` is the peer of the router's `lan`.
    pub switch: Host,
    /// The queue towards the home.
    pub down: Bottleneck,
    /// The queue from the home.
    pub up: Bottleneck,
    /// The host of both queues, between its `port0` to the router and its `eth0` to the core.
    pub modem: Router,
    /// The internet: `port0` leads to the modem, and the further ports to the servers.
    pub core: Router,
    last_device: AtomicU8,
}

impl Home {
    /// The router's IPv4 address in the home.
    pub const ROUTER_IPV4: Ipv4Addr = lan_ipv4(1);
    /// The router's IPv6 address in the home.
    pub const ROUTER_IPV6: Ipv6Addr = lan_ipv6(1);

    /// Builds the home, as yet with no devices and no servers.
    pub fn new(plan: HomePlan) -> Result<Self> {
        let core = Router::new(plan.emulator)?;
        let (modem, _) = core.branch("modem", None)?;
        let router = modem.connect(Host::new("router")?, "wan", None)?;
        modem.ip(&format!("route add {}/64 via {}", lan_ipv6(0), router.ipv6))?;
        router.forward()?;
        router.masquerade("wan")?;
        let switch = Host::new("switch")?;
        switch.ip("link add br0 up type bridge mcast_snooping 0")?;
        // Where bridges can look into IP packets at all, this one must not.
        for key in ["iptables", "ip6tables"] {
            switch
                .sysctl(&format!("net.bridge.bridge-nf-call-{key}"), "0")
                .ok();
        }
        let home = Self {
            down: Bottleneck::new(&modem, "port0", plan.down, plan.buffer)?,
            up: Bottleneck::new(&modem, "eth0", plan.up, plan.buffer)?,
            router,
            switch,
            modem,
            core,
            last_device: AtomicU8::new(1),
        };
        home.plug_lan()?;
        Ok(home)
    }

    /// Makes the router's `lan` interface. It is there from the start; call this after deleting it.
    pub fn plug_lan(&self) -> Result<()> {
        self.router.cable("lan", &self.switch, "uplink")?;
        self.switch.ip("link set uplink master br0")?;
        self.router.ip(&format!(
            "link set lan address 02:00:00:00:01:01
             address add {}/24 dev lan
             address add {}/64 dev lan",
            Self::ROUTER_IPV4,
            Self::ROUTER_IPV6
        ))
    }

    /// Makes all frames between the router and the devices take turns in one queue, as they do
    /// on Wi-Fi. There are no collisions, losses or slow stations.
    pub fn share_medium(&self, rate: Mbit, buffer: Duration) -> Result<Bottleneck> {
        self.switch.ip("link add air up type ifb")?;
        self.switch.run("tc qdisc add dev uplink clsact")?;
        for side in ["ingress", "egress"] {
            self.switch.run(&format!(
                "tc filter add dev uplink {side} u32 match u32 0 0 \
                 action mirred egress redirect dev air"
            ))?;
        }
        Bottleneck::new(&self.switch, "air", rate, buffer)
    }

    /// Plugs a device into the switch, by its veth interface `eth0`.
    pub fn device(&self, name: &str) -> Result<Node> {
        let next = |last| (last < 254).then_some(last + 1);
        let last = self
            .last_device
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, next);
        let number = last.ok().context("a home has room for 253 devices")? + 1;
        let host = Host::new(name)?;
        self.switch.cable(&format!("port{number}"), &host, "eth0")?;
        self.switch
            .ip(&format!("link set port{number} master br0"))?;
        Node::join(host, "eth0", (lan_ipv4(number), 24), lan_ipv6(number))
    }

    /// Puts a server on the internet, at the far end of `path`.
    pub fn server(&self, name: &str, path: Path) -> Result<Node> {
        self.core.attach(name, Some(path))
    }
}

const fn lan_ipv4(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 168, 1, number)
}

const fn lan_ipv6(number: u8) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 1, 0x100, 0, 0, 0, number as u16)
}
