//! What is really on the wire.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, Read};

use anyhow::{Context, Result, ensure};
use etherparse::{SlicedPacket, TcpOptionElement, TransportSlice};
use fairlag_lab::Host;
use nix::sys::socket::{bind, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

/// The kernel keeps what a tap sees until it is read. No test sends as much as this.
const BUFFER: usize = 512 << 20;

/// The payload of a full segment on the lab's links.
const SEGMENT: i64 = 1448;

/// A packet socket on one interface, which sees both directions.
pub struct Tap(Socket);

/// What a TCP segment says about its sender's window.
#[derive(Clone, Copy, Debug)]
struct Advertisement {
    /// From which, and to which.
    ports: (u16, u16),
    /// The scale that a SYN offers.
    scale: Option<u8>,
    /// Its time stamp, or zero.
    stamp: u32,
    syn: bool,
    ack: u32,
    window: u16,
}

impl Tap {
    /// Starts to record whole Ethernet frames.
    pub fn frames(host: &Host, interface: &str) -> Result<Self> {
        Self::open(host, interface, Type::RAW)
    }

    fn open(host: &Host, interface: &str, kind: Type) -> Result<Self> {
        let all = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let socket = host.enter(|| {
            let socket = Socket::new(Domain::PACKET, kind, Some(all))?;
            let mut links =
                nix::ifaddrs::getifaddrs()?.filter(|link| link.interface_name == interface);
            // An interface without Ethernet headers has no address to bind to, and no sibling.
            if let Some(address) = links.find_map(|link| link.address?.as_link_addr().copied()) {
                bind(std::os::fd::AsRawFd::as_raw_fd(&socket), &address)?;
            }
            Ok(socket)
        })?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
        socket.set_nonblocking(true)?;
        // Binding left a gap in the record, so it starts after that.
        let tap = Self(socket);
        tap.take();
        Ok(tap)
    }

    /// Sends a frame as it is.
    pub fn send(&self, frame: &[u8]) -> io::Result<usize> {
        self.0.send(frame)
    }

    /// What has passed since the last call.
    pub fn take(&self) -> Vec<Vec<u8>> {
        let mut buffer = vec![0; 1 << 17];
        let next = || {
            (&self.0)
                .read(&mut buffer)
                .ok()
                .map(|length| buffer[..length].to_vec())
        };
        std::iter::from_fn(next).collect()
    }

    fn advertisements(&self) -> Vec<Advertisement> {
        let parse = |packet: &Vec<u8>| {
            let TransportSlice::Tcp(tcp) = SlicedPacket::from_ip(packet).ok()?.transport? else {
                return None;
            };
            let (mut scale, mut stamp) = (None, 0);
            for option in tcp.options_iterator().flatten() {
                match option {
                    TcpOptionElement::WindowScale(shift) => scale = Some(shift),
                    TcpOptionElement::Timestamp(value, _) => stamp = value,
                    _ => {}
                }
            }
            (!tcp.rst()).then(|| Advertisement {
                ports: (tcp.source_port(), tcp.destination_port()),
                scale,
                stamp,
                syn: tcp.syn(),
                ack: tcp.acknowledgment_number(),
                window: tcp.window_size(),
            })
        };
        self.take().iter().filter_map(parse).collect()
    }
}

/// The port that names a connection, and which end has it.
#[derive(Clone, Copy, Debug)]
pub enum Port {
    /// That of the end that sends the data.
    Sender(u16),
    /// That of the end that receives it.
    Receiver(u16),
}

/// Compares the windows that one connection's receiver sends with those that its sender gets.
pub struct Watch {
    sender: Tap,
    receiver: Tap,
    port: Port,
}

/// What became of the windows that a [`Watch`] saw at both ends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Windows {
    /// Those that arrived lower than they left.
    pub lowered: usize,
    /// Those that arrived as they left.
    pub untouched: usize,
    /// Those that arrived as zero.
    pub zero: usize,
}

impl Watch {
    /// Starts to watch.
    pub fn start(sender: &Host, receiver: &Host, port: Port) -> Result<Self> {
        Ok(Self {
            receiver: Tap::open(receiver, "eth0", Type::DGRAM)?,
            sender: Tap::open(sender, "eth0", Type::DGRAM)?,
            port,
        })
    }

    /// Counts the windows. It is an error if one rose above the receiver's own, was closed by
    /// anyone else, or, where the handshake showed the scale, took the right edge back. A scale
    /// whose unit is larger than a segment may take it back by less than that (RFC 7323, 2.4).
    pub fn finish(self) -> Result<Windows> {
        let is_receivers = |segment: &Advertisement| match self.port {
            Port::Sender(port) => segment.ports.1 == port,
            Port::Receiver(port) => segment.ports.0 == port,
        };
        let mut arrived = self.sender.advertisements();
        let mut sent = self.receiver.advertisements();
        // Windows are scaled only if both ends offer it.
        let unscaled = sent
            .iter()
            .any(|segment| segment.syn && segment.scale.is_none());
        arrived.retain(is_receivers);
        sent.retain(is_receivers);
        let mut own = HashMap::<u32, Vec<u16>>::new();
        for segment in &sent {
            own.entry(segment.ack).or_default().push(segment.window);
        }
        // The first to arrive may have left before the watch began, with the same number as a later one.
        let first = sent.first().context("the receiver sent nothing")?;
        let is_known =
            |segment: &&Advertisement| !segment.syn && (first.syn || segment.ack != first.ack);
        let mut windows = Windows::default();
        for segment in arrived.iter().filter(is_known) {
            let Some(own) = own.get(&segment.ack) else {
                continue;
            };
            if own.contains(&segment.window) {
                windows.untouched += 1;
            } else {
                ensure!(
                    own.iter().any(|&own| own > segment.window),
                    "{segment:?} left as {own:?}"
                );
                ensure!(segment.window > 0, "{segment:?} left as {own:?}");
                windows.lowered += 1;
            }
            windows.zero += usize::from(segment.window == 0);
        }
        if first.syn {
            let scale = first.scale.filter(|_| !unscaled).unwrap_or(0);
            let ((ours, at), (own, _)) =
                (worst_retreat(&arrived, scale), worst_retreat(&sent, scale));
            let rounding = Some((1 << scale) - 1).filter(|&bytes| bytes >= SEGMENT);
            ensure!(
                ours <= own.max(rounding.unwrap_or(0)),
                "the right edge moved left by {ours} bytes; the receiver's by {own}\nsent:{}\narrived:{}",
                around(&sent, at, scale),
                around(&arrived, at, scale)
            );
        }
        Ok(windows)
    }
}

/// The segments before and after the first that acknowledges `ack`, a line for each.
fn around(segments: &[Advertisement], ack: u32, scale: u8) -> String {
    const CONTEXT: usize = 8;
    let place = segments.iter().position(|it| it.ack == ack).unwrap_or(0);
    let line = |it: &Advertisement| {
        let acked = i64::from(it.ack.wrapping_sub(ack).cast_signed());
        let edge = acked + (i64::from(it.window) << scale);
        format!("\n  stamp {} ack {acked} edge {edge}", it.stamp)
    };
    let near = segments.iter().skip(place.saturating_sub(CONTEXT));
    near.take(2 * CONTEXT).map(line).collect()
}

/// How far the right edge ever fell behind its furthest, and at which acknowledgement. Segments count in the order in which the
/// receiver sent them, as far as that shows: one that was overtaken is stale, and no retreat.
fn worst_retreat(segments: &[Advertisement], scale: u8) -> (i64, u32) {
    let mut segments = segments.iter().filter(|segment| !segment.syn).peekable();
    let (first_ack, first_stamp) = segments
        .peek()
        .map_or((0, 0), |first| (first.ack, first.stamp));
    let since = |value: u32, origin| i64::from(value.wrapping_sub(origin).cast_signed());
    let place = |segment: &Advertisement| {
        (
            since(segment.ack, first_ack),
            since(segment.stamp, first_stamp),
            segment.window,
        )
    };
    let (mut furthest, mut worst) = (i64::MIN, (0, 0));
    // A sender ignores the window of an old acknowledgement. One that reached the gateway late
    // has its window rounded up past the newer one's edge.
    let mut highest = i64::MIN;
    let current = segments.map(place).filter(|&(ack, ..)| {
        highest = highest.max(ack);
        ack == highest
    });
    for (ack, _, window) in BTreeSet::from_iter(current) {
        let edge = ack + (i64::from(window) << scale);
        furthest = furthest.max(edge);
        worst = worst.max((furthest - edge, first_ack.wrapping_add(ack as u32)));
    }
    worst
}
