//! Stamps the datagrams for a daemon's own UDP ports with their arrival time, and steers each to
//! the AF_XDP socket of the thread that owns the port. Everything else goes on to the stack.

#![no_std]
#![no_main]

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{HashMap, PerCpuArray, XskMap};
use aya_ebpf::programs::XdpContext;
use fairlag_common::frame::Frame;
use fairlag_common::ip::{Address, ETHERNET_HEADER, UDP, V4_MAPPED};
use fairlag_common::steer::{
    Endpoint, FIRST_OF_LEASE, FIRST_OF_LEASE_AT, Lease, PathKey, Target, Udp, Verdict,
};
use fairlag_ebpf::XdpFrame;

fairlag_ebpf::kernel_object!();

/// A port that does not fit is served by its kernel socket.
#[map]
static ENDPOINTS: HashMap<Endpoint, Target> = HashMap::with_max_entries(65536, BPF_F_NO_PREALLOC);

/// So is a path that does not fit.
#[map]
static LEASES: HashMap<PathKey, Lease> = HashMap::with_max_entries(65536, BPF_F_NO_PREALLOC);

/// Frames steered, for each worker on each interface. The loader sets the size.
#[map]
static STEERED: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(16384, 0);

/// For kernels before 5.18, which know only frames of one buffer.
#[xdp]
fn fairlag_steer_1(context: XdpContext) -> u32 {
    steer(&context).unwrap_or(XDP_PASS)
}

/// The same for kernels that have multi-buffer XDP, without which drivers refuse a jumbo MTU. A
/// datagram that goes beyond the first buffer looks cut off, and so is left to the stack.
#[xdp(frags)]
fn fairlag_steer(context: XdpContext) -> u32 {
    steer(&context).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn steer(context: &XdpContext) -> Option<u32> {
    let frame = XdpFrame(context.ctx);
    let Some(udp) = Udp::parse(&frame) else {
        end_lease(context);
        return None;
    };
    // SAFETY: the kernel gave the program this context.
    let (interface, queue) = unsafe {
        (
            (*context.ctx).ingress_ifindex,
            (*context.ctx).rx_queue_index,
        )
    };
    let endpoint = Endpoint {
        address: udp.ip.destination,
        port: udp.destination_port.into(),
        interface,
    };
    // SAFETY: entries are replaced whole, and freed only after running programs have ended.
    let target = *unsafe { ENDPOINTS.get(endpoint) }?;
    if queue >= target.sockets.queues {
        return None;
    }
    // SAFETY: the helper has no preconditions.
    let now = unsafe { bpf_ktime_get_ns() };
    let mut verdict = Verdict::Steer;
    if target.leased_on != 0 {
        let local = Endpoint {
            interface: target.leased_on,
            ..endpoint
        };
        let lease = LEASES.get_ptr_mut(PathKey::new(local, udp.ip.source, udp.source_port))?;
        // SAFETY: as above. A path arrives on one queue, and a race would only move a switch.
        verdict = unsafe { (*lease).admit(now) };
    }
    if verdict == Verdict::Pass {
        return None;
    }
    // The stamp replaces the Ethernet addresses, which have served their purpose. Metadata in
    // front of the frame would need support from the driver and the kernel.
    let start = frame.pointer(0, FIRST_OF_LEASE_AT as usize + FIRST_OF_LEASE.len())?;
    let steered = STEERED.get_ptr_mut(target.counter)?;
    let action = SOCKETS
        .redirect(target.sockets.first + queue, XDP_PASS.into())
        .ok()?;
    // SAFETY: `pointer` checked the bounds, and BPF stores to a packet need no alignment. The
    // counter is this CPU's own.
    unsafe {
        start.cast::<u64>().write_volatile(now);
        if verdict == Verdict::SteerFirst {
            let mark = start.add(FIRST_OF_LEASE_AT as usize).cast::<u32>();
            mark.write_volatile(u32::from_ne_bytes(FIRST_OF_LEASE));
        }
        *steered += 1;
    }
    Some(action)
}

/// Ends the lease of the path, if any, whose datagram begins in a frame that cannot be steered.
/// Otherwise the path's next datagrams would overtake that one, which is on its way up the stack.
#[inline(always)]
fn end_lease(context: &XdpContext) -> Option<()> {
    let frame = XdpFrame(context.ctx);
    let (source, destination, ports) = addresses_and_ports(&frame)?;
    let mut local = Endpoint {
        address: destination,
        port: ports & 0xffff,
        // SAFETY: the kernel gave the program this context.
        interface: unsafe { (*context.ctx).ingress_ifindex },
    };
    // SAFETY: entries are replaced whole, and freed only after running programs have ended.
    local.interface = unsafe { ENDPOINTS.get(local) }?.leased_on;
    let lease = LEASES.get_ptr_mut(PathKey::new(local, source, (ports >> 16) as u16))?;
    // SAFETY: as above.
    unsafe { *lease = Lease::new(0, 0) };
    Some(())
}

/// The source, the destination and the two ports of a UDP datagram that begins in this frame. It
/// may go on in further fragments, or in further buffers of a jumbo frame.
#[inline(always)]
fn addresses_and_ports(frame: &XdpFrame) -> Option<(Address, Address, u32)> {
    const ETHER_IPV4: u32 = 0x0800;
    const ETHER_IPV6: u32 = 0x86dd;
    const IPV4_HEADER: u32 = 20;
    const IPV6_HEADER: u32 = 40;
    /// The number and the length of IPv6's fragment header.
    const FRAGMENT: u8 = 44;
    const FRAGMENT_HEADER: u32 = 8;
    /// The bits of a fragment's offset, which is zero in the first.
    const IPV4_OFFSET: u32 = 0x1fff;
    const IPV6_OFFSET: u32 = 0xfff8;

    match frame.be32(ETHERNET_HEADER - 2)? >> 16 {
        ETHER_IPV4 => {
            let [_, fragment, protocol, source, destination] = frame.words(ETHERNET_HEADER)?;
            let protocol = (u32::from_be(protocol) >> 16) as u8;
            if protocol != UDP || u32::from_be(fragment) & IPV4_OFFSET != 0 {
                return None;
            }
            let ports = frame.be32(ETHERNET_HEADER + IPV4_HEADER)?;
            let mapped = |address| [0, 0, V4_MAPPED, address];
            Some((mapped(source), mapped(destination), ports))
        }
        ETHER_IPV6 => {
            let [_, next, s0, s1, s2, s3, d0, d1, d2, d3] = frame.words(ETHERNET_HEADER)?;
            let first_word = frame.be32(ETHERNET_HEADER + IPV6_HEADER)?;
            let ports = match (u32::from_be(next) >> 8) as u8 {
                UDP => first_word,
                FRAGMENT if (first_word >> 24) as u8 == UDP && first_word & IPV6_OFFSET == 0 => {
                    frame.be32(ETHERNET_HEADER + IPV6_HEADER + FRAGMENT_HEADER)?
                }
                _ => return None,
            };
            Some(([s0, s1, s2, s3], [d0, d1, d2, d3], ports))
        }
        _ => None,
    }
}
