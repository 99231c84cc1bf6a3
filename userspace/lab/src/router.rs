//! Routed networks: a router, and the hosts that hang off it by a cable or at a distance.
//!
//! Router `n` owns 198.18.`n`.0/24 and 2001:db8:`n`::/48, from the ranges set aside for benchmarks
//! and examples. Routes lead only to other throw-away hosts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Deref;
use std::sync::atomic::{AtomicU8, Ordering};

use anyhow::{Context, Result, bail};

use crate::delay_line::{CAPACITY, DelayLine};
use crate::{Host, Path};

/// Each link takes a /30 of the router's /24.
const MAX_LINKS: u8 = 64;

/// What makes distance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Emulator {
    /// The lab's own delay line, which needs only TUN.
    #[default]
    DelayLine,
    /// The kernel's netem, which costs less CPU.
    Netem,
}

impl Emulator {
    /// Netem if this kernel has it, or else the delay line.
    pub fn cheapest() -> Result<Self> {
        let tried = Host::new("probe")?.run("tc qdisc add dev lo root netem");
        Ok(tried.map_or(Self::DelayLine, |_| Self::Netem))
    }
}

/// A [`Host`] with an address of each family, and a default route.
pub struct Node {
    /// Its IPv4 address.
    pub ipv4: Ipv4Addr,
    /// Its IPv6 address.
    pub ipv6: Ipv6Addr,
    link: Link,
    host: Host,
}

enum Link {
    Cable,
    DelayLine(DelayLine),
    Netem([(Host, String); 2]),
}

impl Node {
    /// Gives `interface` of `host` the addresses, and routes all else to the first of their subnets.
    pub(crate) fn join(
        host: Host,
        interface: &str,
        ipv4: (Ipv4Addr, u8),
        ipv6: Ipv6Addr,
    ) -> Result<Self> {
        let (ipv4, prefix) = ipv4;
        let via4 = Ipv4Addr::from_bits(ipv4.to_bits() & (!0 << (32 - prefix)) | 1);
        let via6 = Ipv6Addr::from_bits(ipv6.to_bits() & (!0 << 64) | 1);
        host.ip(&format!(
            "link set {interface} txqueuelen 10000 up
             address add {ipv4}/{prefix} dev {interface}
             address add {ipv6}/64 dev {interface}
             route add default via {via4}
             route add ::/0 via {via6}"
        ))?;
        Ok(Self {
            ipv4,
            ipv6,
            link: Link::Cable,
            host,
        })
    }

    /// Its IPv4 and its IPv6 address.
    pub fn addresses(&self) -> [IpAddr; 2] {
        [self.ipv4.into(), self.ipv6.into()]
    }

    /// Chooses the congestion control of its new TCP connections, whatever the machine's default.
    pub fn set_congestion_control(&self, name: &str) -> Result<()> {
        // A namespace's sysctl takes only the algorithms that the machine lists; a route takes any.
        for family in ["-4", "-6"] {
            let route = self.run(&format!("ip {family} route show default"))?;
            let route = route.split(" congctl").next().unwrap_or_default();
            self.run(&format!("ip {family} route change {route} congctl {name}"))?;
        }
        Ok(())
    }

    /// Changes the path to its router, for packets sent from now on. A loss of 1 unplugs it.
    pub fn set_path(&self, path: Path) -> Result<()> {
        match &self.link {
            Link::Cable => bail!("a host on a plain cable has no path to change"),
            Link::DelayLine(line) => line.set(path),
            Link::Netem(ends) => {
                let spread = path.jitter.as_micros() / 2;
                let delay = path.rtt.as_micros() / 2 + spread;
                let loss = path.loss * 100.0;
                // With a rate, however high, netem keeps packets in order.
                let order = if path.reorders { "0" } else { "1tbit" };
                for (host, interface) in ends {
                    host.run(&format!(
                        "tc qdisc replace dev {interface} root netem limit {CAPACITY} \
                         delay {delay}us {spread}us loss {loss}% rate {order}"
                    ))?;
                }
            }
        }
        Ok(())
    }

    /// How many packets its delay line refused, because 100,000 were in flight.
    pub fn overflows(&self) -> u64 {
        match &self.link {
            Link::DelayLine(line) => line.overflows(),
            Link::Cable | Link::Netem(_) => 0,
        }
    }
}

impl Deref for Node {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}

/// A [`Host`] that forwards between up to 64 others.
pub struct Router {
    host: Host,
    number: u8,
    links: AtomicU8,
    emulator: Emulator,
}

impl Router {
    /// Makes the core of a new network.
    pub fn new(emulator: Emulator) -> Result<Self> {
        Self::on(Host::new("core")?, 0, emulator)
    }

    fn on(host: Host, number: u8, emulator: Emulator) -> Result<Self> {
        host.forward()?;
        Ok(Self {
            host,
            number,
            links: AtomicU8::new(0),
            emulator,
        })
    }

    /// Adds a host whose interface is `eth0`: a bare veth without a path, or else at that distance.
    /// This router's end of the link is named `port0`, `port1` and so on.
    pub fn attach(&self, name: &str, path: Option<Path>) -> Result<Node> {
        self.connect(Host::new(name)?, "eth0", path)
    }

    /// Adds a router to the core. It is also a node of the core, by which its path can be changed.
    pub(crate) fn branch(&self, name: &str, path: Option<Path>) -> Result<(Self, Node)> {
        let node = self.attach(name, path)?;
        let number = node.ipv4.octets()[3] / 4 + 1;
        self.ip(&format!(
            "route add 198.18.{number}.0/24 via {}\nroute add 2001:db8:{number:x}::/48 via {}",
            node.ipv4, node.ipv6
        ))?;
        Ok((Self::on(node.host.clone(), number, self.emulator)?, node))
    }

    pub(crate) fn connect(&self, host: Host, interface: &str, path: Option<Path>) -> Result<Node> {
        let next = |links| (links < MAX_LINKS).then_some(links + 1);
        let index = (self.links)
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, next)
            .ok()
            .with_context(|| format!("a router has room for {MAX_LINKS} links"))?;
        let port = format!("port{index}");
        let link = match (path, self.emulator) {
            (None, _) => {
                self.cable(&port, &host, interface)?;
                Link::Cable
            }
            (Some(path), Emulator::DelayLine) => {
                let seed = u64::from(self.number) << 8 | u64::from(index);
                Link::DelayLine(DelayLine::new(
                    [(self, &port), (&host, interface)],
                    path,
                    seed,
                )?)
            }
            (Some(_), Emulator::Netem) => {
                self.cable(&port, &host, interface)?;
                let ends = [
                    (self.host.clone(), port.clone()),
                    (host.clone(), interface.to_owned()),
                ];
                for (host, interface) in &ends {
                    // Without this, the first packet would wait a round trip for ARP.
                    host.ip(&format!(
                        "link set {interface} address 02:00:00:00:00:01 arp off"
                    ))?;
                }
                Link::Netem(ends)
            }
        };
        let ipv4 = |end| Ipv4Addr::new(198, 18, self.number, index * 4 + end);
        let ipv6 = |end| {
            Ipv6Addr::new(
                0x2001,
                0xdb8,
                self.number.into(),
                index.into(),
                0,
                0,
                0,
                end,
            )
        };
        self.ip(&format!(
            "link set {port} txqueuelen 10000 up
             address add {}/30 dev {port}
             address add {}/64 dev {port}",
            ipv4(1),
            ipv6(1)
        ))?;
        let node = Node {
            link,
            ..Node::join(host, interface, (ipv4(2), 30), ipv6(2))?
        };
        if let Some(path) = path {
            node.set_path(path)?;
        }
        Ok(node)
    }
}

impl Deref for Router {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}
