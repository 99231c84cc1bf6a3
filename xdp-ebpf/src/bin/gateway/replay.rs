//! A held frame's way back, on which it gets its metadata again.
//!
//! The daemon sets the mark, the priority and the ingress interface itself, and passes the rest in
//! the control block. From there on the control block tells our hook that it has seen the frame
//! before. Unlike the mark, it is nobody else's.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::helpers::generated::bpf_set_hash;
use aya_ebpf::programs::TcContext;
use fairlag_common::gateway::{Direction, REPLAY_MARK};
use fairlag_ebpf::Skb;

use crate::maps;
use crate::process::parse;

/// Sends the frame to its interface, unless a later acknowledgement has made it useless. The
/// control block holds the interface, the way, the hash, the class and the queue. The way's low bit
/// is the direction, and the next is set for a frame that was taken on an internet link.
#[inline(always)]
pub fn start(context: &TcContext) -> Option<()> {
    let skb = Skb(context.skb.skb);
    let [interface, way] = [0, 1].map(|index| skb.control(index));
    let (down, on_internet_link) = (way & 1, way >> 1);
    let direction = if down != 0 {
        Direction::Down
    } else {
        Direction::Up
    };
    if let Some(packet) = maps::replayed()
        && parse(&skb, direction, true, packet)
        && maps::flow(&packet.key).is_some_and(|flow| flow.has_superseded(packet, direction))
    {
        return Some(());
    }
    let [hash, tc_index] = [2, 3].map(|index| skb.control(index));
    // SAFETY: the kernel gave the program this context.
    let priority = unsafe {
        if hash != 0 {
            bpf_set_hash(skb.0, hash);
        }
        (*skb.0).tc_index = tc_index;
        (*skb.0).priority
    };
    skb.set_control(0, REPLAY_MARK);
    skb.set_control(1, !REPLAY_MARK);
    skb.set_control(2, priority);
    let flags = if down == on_internet_link {
        BPF_F_INGRESS
    } else {
        0
    };
    context.clone_redirect(interface, flags.into()).ok()
}

/// Tells whether the frame is on its way back, and if so gives it the rest of its metadata. A
/// redirect to ingress clears the priority, and RPS warns of a queue that the interface lacks.
#[inline(always)]
pub fn finish(skb: Skb) -> bool {
    if skb.control(0) != REPLAY_MARK || skb.control(1) != !REPLAY_MARK {
        return false;
    }
    skb.set_control(0, 0);
    skb.set_control(1, 0);
    // SAFETY: the kernel gave the program this context.
    unsafe {
        (*skb.0).priority = skb.control(2);
        (*skb.0).queue_mapping = skb.control(4);
    }
    true
}
