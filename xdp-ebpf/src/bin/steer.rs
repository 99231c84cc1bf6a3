//! Stamps the datagrams for a daemon's own UDP ports with their arrival time, and steers each to
//! the AF_XDP socket of the thread that owns the port. Everything else goes on to the stack.

#![no_std]
#![no_main]

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, xdp_action::XDP_PASS};
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{HashMap, XskMap};
use aya_ebpf::programs::XdpContext;
use fairlag_common::steer::{Endpoint, Sockets, Udp};
use fairlag_ebpf::XdpFrame;

fairlag_ebpf::kernel_object!();

/// A port that does not fit is served by its kernel socket.
#[map]
static ENDPOINTS: HashMap<Endpoint, Sockets> = HashMap::with_max_entries(65536, BPF_F_NO_PREALLOC);

#[map]
static SOCKETS: XskMap = XskMap::with_max_entries(16384, 0);

#[xdp]
fn fairlag_steer(context: XdpContext) -> u32 {
    steer(&context).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn steer(context: &XdpContext) -> Option<u32> {
    let frame = XdpFrame(context.ctx);
    let udp = Udp::parse(&frame)?;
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
    let sockets = *unsafe { ENDPOINTS.get(endpoint) }?;
    if queue >= sockets.queues {
        return None;
    }
    let action = SOCKETS
        .redirect(sockets.first + queue, XDP_PASS.into())
        .ok()?;
    // The stamp replaces the Ethernet addresses, which have served their purpose. Metadata in
    // front of the frame would need support from the driver and the kernel.
    let start = frame.pointer(0, size_of::<u64>())?;
    // SAFETY: `pointer` checked the bounds, and BPF stores to a packet need no alignment.
    unsafe { start.cast::<u64>().write_volatile(bpf_ktime_get_ns()) };
    Some(action)
}
