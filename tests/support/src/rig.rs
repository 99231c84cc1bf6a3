//! The home of the gateway's tests: a laptop, a server, and a link with room to spare. The gateway
//! is told a lower rate, so whatever holds a flow back is the gateway.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use fairlag_lab::{Daemon, Home, HomePlan, Host, Mbit, Node, Path, command, wait_until};
use serde_json::Value;

use crate::offloads::Offloads;
use crate::tap::{Port, Watch};
use crate::tcp::{Pair, Protocol, Sender, Transfer};
use crate::web::Site;
use crate::{PATIENCE, counter, start};

/// The rates that the gateway is told.
pub const RATES: &str = "--down 10mbit --up 10mbit";
/// Enough for a flow to leave slow start and be held back, in half a second.
pub const STRETCH: u64 = 600_000;
/// The way to the server.
pub const RTT_MS: u64 = 20;
/// With two segments in flight each, so many flows would send twice the gateway's rates.
const CROWD: usize = 16;
/// A few segments, which such a flow gets through only once the first flights have gone.
const FIRST_FLIGHTS: u64 = 3000;
/// Held acknowledgements enough to judge by.
const HELD: u64 = 200;

/// The network.
pub struct Rig {
    /// The home.
    pub home: Home,
    /// Its first device, on the switch's `port2`.
    pub laptop: Node,
    /// The first server, on the core's `port1`.
    pub server: Node,
}

impl Rig {
    /// Builds the network, with the offloads that `FAIRLAG_OFFLOADS` names.
    pub fn new() -> Result<Self> {
        Self::with(Offloads::from_env()?)
    }

    /// Builds the network.
    pub fn with(offloads: Offloads) -> Result<Self> {
        let home = Home::new(HomePlan {
            down: Mbit(40.0),
            up: Mbit(40.0),
            ..HomePlan::default()
        })?;
        offloads.apply(&home)?;
        let (laptop, server) = (
            home.device("laptop")?,
            home.server("server", Path::rtt_ms(RTT_MS))?,
        );
        laptop.set_congestion_control("cubic")?;
        server.set_congestion_control("cubic")?;
        Ok(Self {
            home,
            laptop,
            server,
        })
    }

    /// Starts a gateway on the router's `lan`, with [`RATES`] and more flags.
    pub fn gateway(&self, flags: &str) -> Result<Daemon> {
        start(
            &self.home.router,
            &format!("gateway --lan lan {RATES} {flags}"),
        )
    }

    /// Makes the router's `lan` a port of a bridge `br0`, which takes over its IPv4 address.
    pub fn bridge_lan(&self) -> Result<()> {
        self.home.router.ip(&format!(
            "link add br0 address 02:00:00:00:01:01 up type bridge
             address flush dev lan
             link set lan master br0
             address add {}/24 dev br0",
            Home::ROUTER_IPV4
        ))
    }

    /// A NIC keeps a flow on one CPU. A veth lets two acknowledgements race, and each then rounds
    /// its edge up without knowing of the other.
    pub fn keep_flows_on_one_cpu(&self) -> Result<()> {
        let mut steer = command("sh -c");
        steer.arg("echo 1 | tee /sys/class/net/[lw]an/queues/rx-0/rps_cpus");
        self.home.router.spawn(steer)?.finish(PATIENCE).map(drop)
    }

    /// Has the router answer each segment that conntrack finds invalid with a reset, and count it.
    pub fn reject_invalid_packets(&self) -> Result<()> {
        let router = &self.home.router;
        router.nft(
            "table inet strict { chain in {
                type filter hook prerouting priority filter
                meta l4proto tcp ct state invalid counter reject with tcp reset
            }; }",
        )?;
        router.sysctl("net.netfilter.nf_conntrack_tcp_be_liberal", "0")?;
        router.sysctl("net.netfilter.nf_conntrack_tcp_loose", "0")
    }

    /// An error unless that rule has found nothing.
    pub fn expect_no_invalid_packets(&self) -> Result<()> {
        let rules = self.home.router.run("nft list table inet strict")?;
        ensure!(rules.contains("packets 0 "), "{rules}");
        Ok(())
    }

    /// Sockets from the laptop to the server's IPv4 address.
    pub fn pair(&self) -> Result<Pair> {
        Pair::new(&self.laptop, &self.server, self.server.ipv4, Protocol::TCP)
    }

    /// Starts an endless download, and lets it get going.
    pub fn download(&self) -> Result<Transfer> {
        let mut download = self.pair()?.transfer(Sender::Server)?;
        download.advance(STRETCH / 3)?;
        Ok(download)
    }

    /// Has curl download and upload a file, by IPv4 and IPv6. Each copy must be right, with
    /// windows that were lowered by the rules, and with no bad checksum.
    pub fn expect_control(&self) -> Result<()> {
        self.expect_control_of(&self.laptop, &self.server.addresses())
    }

    /// The same for any client, and some of the server's addresses.
    pub fn expect_control_of(&self, client: &Host, addresses: &[IpAddr]) -> Result<()> {
        let site = Site::start(&self.server, STRETCH)?;
        for &address in addresses {
            let watch = Watch::start(&self.server, client, Port::Sender(80))?;
            site.download(client, address, "")?.finish()?;
            expect_lowered(watch).with_context(|| format!("the download from {address}"))?;
            let watch = Watch::start(client, &self.server, Port::Receiver(80))?;
            site.upload(client, address)?.finish()?;
            expect_lowered(watch).with_context(|| format!("the upload to {address}"))?;
        }
        for host in [client, &self.server] {
            ensure!(
                counter(host, "TcpInCsumErrors")? == 0,
                "checksums were wrong"
            );
        }
        Ok(())
    }

    /// Runs more flows than windows alone can slow, first down and then up, so that the gateway
    /// holds acknowledgements back. Each must get back on the wire, or its sender would time out.
    pub fn expect_held_acks_to_return(&self, gateway: &Daemon) -> Result<()> {
        self.expect_held_acks_of(&self.laptop, gateway)
    }

    /// The same for any client.
    pub fn expect_held_acks_of(&self, client: &Host, gateway: &Daemon) -> Result<()> {
        let pair = || Pair::new(client, &self.server, self.server.ipv4, Protocol::TCP);
        for (sender, host) in [(Sender::Server, &*self.server), (Sender::Client, client)] {
            let crowd = (0..CROWD).map(|_| pair()?.transfer(sender));
            let mut crowd = crowd.collect::<Result<Vec<_>>>()?;
            // While their first flights queue on the uplink, senders probe for losses.
            (crowd.iter_mut()).try_for_each(|transfer| transfer.advance(FIRST_FLIGHTS))?;
            let (held, resent) = (
                count(gateway, "acks_held")?,
                counter(host, "TcpRetransSegs")?,
            );
            wait_for_status(gateway, |status| {
                status["counters"]["acks_held"].as_u64() > Some(held + HELD)
            })?;
            let resent = counter(host, "TcpRetransSegs")? - resent;
            let held = count(gateway, "acks_held")? - held;
            ensure!(
                resent < held / 4,
                "the {sender:?} sent {resent} segments again, for {held} held"
            );
            crowd
                .iter_mut()
                .try_for_each(|transfer| transfer.advance(1))?;
            ensure!(
                counter(host, "TcpInCsumErrors")? == 0,
                "checksums were wrong"
            );
        }
        ensure!(
            count(gateway, "releases_failed")? == 0,
            "{}",
            status(gateway)?
        );
        Ok(())
    }
}

/// Starts a transfer, and waits until a window holds its data to a share of the link, which is
/// `down` or `up`.
pub fn expect_share(gateway: &Daemon, pair: Pair, sender: Sender, way: &str) -> Result<()> {
    let port = pair
        .listener
        .local_addr()?
        .as_socket()
        .map(|it| format!(":{}\"", it.port()));
    let port = port.context("the listener has no port")?;
    let mut transfer = pair.transfer(sender)?;
    transfer.advance(STRETCH / 3)?;
    wait_for_flow(gateway, |flow| {
        let is_limited = flow[way]["control"] == "window" && flow[way]["share_bps"].is_number();
        is_limited && flow.to_string().contains(&port)
    })?;
    transfer.advance(1)
}

/// An error unless the windows kept the rules, and most were lowered.
pub fn expect_lowered(watch: Watch) -> Result<()> {
    let windows = watch.finish()?;
    ensure!(windows.lowered > windows.untouched, "{windows:?}");
    Ok(())
}

/// An error unless there were windows, and all arrived as they left.
pub fn expect_untouched(watch: Watch) -> Result<()> {
    let windows = watch.finish()?;
    ensure!(windows.lowered == 0 && windows.untouched > 0, "{windows:?}");
    Ok(())
}

/// A gateway's part of `status --json`.
pub fn status(gateway: &Daemon) -> Result<Value> {
    Ok(gateway.json("status")?["daemons"][0].take())
}

/// One of the counters in its status.
pub fn count(gateway: &Daemon, name: &str) -> Result<u64> {
    let status = status(gateway)?;
    status["counters"][name]
        .as_u64()
        .with_context(|| format!("no {name} in {status}"))
}

/// Waits until a gateway's status satisfies `condition`.
pub fn wait_for_status(gateway: &Daemon, condition: impl Fn(&Value) -> bool) -> Result<Value> {
    wait_for(
        || status(gateway),
        |status| condition(status).then(|| status.clone()),
    )
}

/// Waits until a gateway says that frames bypass it, in words that hold `cause`: in its log, and
/// in both forms of its status.
pub fn expect_bypass(gateway: &Daemon, cause: &str) -> Result<Value> {
    let status = wait_for_status(gateway, |it| it["problems"].to_string().contains(cause))?;
    for text in [gateway.stderr(), gateway.inspect("status")?] {
        ensure!(text.contains("bypass") && text.contains(cause), "{text}");
    }
    Ok(status)
}

/// Waits until one of a gateway's flows satisfies `condition`, and returns it.
pub fn wait_for_flow(gateway: &Daemon, condition: impl Fn(&Value) -> bool) -> Result<Value> {
    let find = |list: &Value| {
        list["flows"]
            .as_array()?
            .iter()
            .find(|flow| condition(flow))
            .cloned()
    };
    wait_for(|| gateway.json("flows"), find)
}

fn wait_for(
    ask: impl Fn() -> Result<Value>,
    find: impl Fn(&Value) -> Option<Value>,
) -> Result<Value> {
    let (mut answer, mut found) = (Value::Null, None);
    wait_until("the gateway said so", PATIENCE, || {
        answer = ask()?;
        found = find(&answer);
        Ok(found.is_some())
    })
    .with_context(|| format!("its last answer was {answer}"))?;
    Ok(found.unwrap_or_default())
}
