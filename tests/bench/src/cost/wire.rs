//! A router between two hosts that only send made-up frames, and count what arrives.

use std::io::IoSlice;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use fairlag_common::gateway::Direction;
use fairlag_test_support::Host;
use nix::sys::socket::{
    AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, bind, sendmmsg, socket,
};

use super::frames::{CLIENT, Exchange, Progress, ROUTER_MAC, SERVER, Template, Traffic};

/// Frames in one system call.
const BATCH: usize = 32;

pub(super) struct Wire {
    /// It has the interfaces `lan` and `wan`.
    pub(super) router: Host,
    /// By the direction in which they send.
    ends: [Host; 2],
}

/// Downloads that move a round at a time, whatever the router does to them.
pub(super) struct Downloads {
    /// By the direction in which they send.
    senders: [OwnedFd; 2],
    /// A batch of copies of each frame of a round.
    round: Vec<Vec<Template>>,
    progress: Progress,
    flows: Range<u32>,
    /// The first flow of the next batch.
    next: u32,
}

impl Wire {
    pub(super) fn new() -> Result<Self> {
        let router = Host::new("router")?;
        router.forward()?;
        let mac = ROUTER_MAC.map(|byte| format!("{byte:02x}")).join(":");
        let end = |port: &str, address: std::net::Ipv4Addr| {
            let host = Host::new(port)?;
            router.cable(port, &host, "eth0")?;
            let [a, b, c, _] = address.octets();
            // The host drops frames for this other MAC address before it looks into them.
            router.ip(&format!(
                "link set {port} address {mac}
                 address add {a}.{b}.{c}.1/24 dev {port}
                 neighbour add {address} lladdr 02:02:02:02:02:02 dev {port}"
            ))?;
            anyhow::Ok(host)
        };
        let ends = [end("lan", CLIENT)?, end("wan", SERVER)?];
        router.ip(&format!("route add default via {SERVER}"))?;
        Ok(Self { router, ends })
    }

    /// The frames that have reached either end.
    pub(super) fn delivered(&self) -> Result<u64> {
        let received = |host: &Host| {
            let count = host.run("cat /sys/class/net/eth0/statistics/rx_packets")?;
            Ok(count.trim().parse::<u64>()?)
        };
        self.ends.iter().map(received).sum()
    }

    /// Opens the connections with these numbers.
    pub(super) fn downloads(&self, flows: Range<u32>) -> Result<Downloads> {
        let senders = [self.ends[0].enter(sender)?, self.ends[1].enter(sender)?];
        let mut exchange = Exchange::new(Traffic::Tcp(Direction::Down))?;
        let progress = Progress::start();
        for flow in flows.clone() {
            for template in &mut exchange.opening {
                template.fill(flow, &progress);
                send(&senders, std::slice::from_ref(template))?;
            }
        }
        let copies = |template| vec![template; BATCH];
        Ok(Downloads {
            senders,
            round: exchange.round.into_iter().map(copies).collect(),
            progress,
            next: flows.start,
            flows,
        })
    }
}

/// Sends frames that all go the same way.
fn send(senders: &[OwnedFd; 2], frames: &[Template]) -> Result<()> {
    let direction = frames.first().context("no frames")?.direction;
    let slices = Vec::from_iter(frames.iter().map(|frame| [IoSlice::new(frame.bytes())]));
    sendmmsg(
        senders[direction as usize].as_raw_fd(),
        &mut MultiHeaders::<()>::preallocate(frames.len(), None),
        &slices,
        [None; BATCH],
        [],
        MsgFlags::empty(),
    )?;
    Ok(())
}

/// A packet socket on `eth0` that receives nothing.
fn sender() -> std::io::Result<OwnedFd> {
    let sender = socket(
        AddressFamily::Packet,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        None,
    )?;
    let mut links = nix::ifaddrs::getifaddrs()?.filter(|link| link.interface_name == "eth0");
    let address = links.find_map(|link| link.address?.as_link_addr().copied());
    bind(
        sender.as_raw_fd(),
        &address.ok_or(std::io::ErrorKind::NotFound)?,
    )?;
    Ok(sender)
}

impl Downloads {
    /// Moves the next flows on by a round, at `most` so many, and says how many that were.
    pub(super) fn advance(&mut self, most: u32) -> Result<u32> {
        let count = (self.flows.end - self.next).min(most).min(BATCH as u32);
        for copies in &mut self.round {
            let frames = &mut copies[..count as usize];
            for (frame, flow) in frames.iter_mut().zip(self.next..) {
                frame.fill(flow, &self.progress);
            }
            send(&self.senders, frames)?;
        }
        self.next += count;
        if self.next == self.flows.end {
            self.next = self.flows.start;
            self.progress.next_round();
        }
        Ok(count)
    }
}
