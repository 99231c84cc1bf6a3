//! For the benchmark: what a program costs that does nothing, or nothing but what the gateway
//! cannot do without.

#![no_std]
#![no_main]

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::{classifier, map, xdp};
use aya_ebpf::maps::{Array, HashMap};
use aya_ebpf::programs::{TcContext, XdpContext};
use fairlag_common::frame::Frame;
use fairlag_common::gateway::{Flow, FlowKey};
use fairlag_ebpf::{Skb, XdpFrame};

fairlag_ebpf::kernel_object!();

/// Behind Ethernet and IPv4 with no options.
const PORTS_AT: u32 = 34;

// The loader sets these, and the verifier removes the code that they turn off.
#[unsafe(no_mangle)]
static READS_CLOCK: u8 = 0;
#[unsafe(no_mangle)]
static FINDS_FLOW: u8 = 0;

/// A table like the gateway's.
#[map]
static FLOWS: HashMap<FlowKey, Flow> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
static BLANK_FLOW: Array<Flow> = Array::with_max_entries(1, 0);

#[xdp]
fn floor_xdp(context: XdpContext) -> u32 {
    touch(&XdpFrame(context.ctx));
    xdp_action::XDP_PASS
}

#[classifier]
fn floor_tc(context: TcContext) -> i32 {
    touch(&Skb(context.skb.skb));
    TC_ACT_UNSPEC
}

#[inline(always)]
fn is_set(switch: &u8) -> bool {
    // SAFETY: a reference is valid to read. Volatile, because the loader changes the value.
    unsafe { core::ptr::read_volatile(switch) != 0 }
}

#[inline(always)]
fn touch(frame: &impl Frame) {
    if is_set(&FINDS_FLOW)
        && let Some(ports) = frame.be32(PORTS_AT)
    {
        let (source, destination) = ((ports >> 16) as u16, ports as u16);
        let key = FlowKey {
            client_port: source.max(destination),
            server_port: source.min(destination),
            ..FlowKey::default()
        };
        if FLOWS.get_ptr(key).is_none() {
            let _ = BLANK_FLOW.get(0).map(|blank| FLOWS.insert(key, blank, 0));
        }
    }
    if is_set(&READS_CLOCK) {
        // SAFETY: the helper takes no arguments.
        unsafe { bpf_ktime_get_ns() };
    }
}
