//! Holds a frame in the kernel.
//!
//! The program that decides on a hold writes the time of release beside the frame. A filter behind
//! it makes that the frame's departure time, and has `mirred` send it to an ifb whose qdisc is fq.
//! When it is due, the ifb gives it back to its interface.

use aya_ebpf::Global;
use aya_ebpf::helpers::generated::{bpf_ktime_get_ns, bpf_skb_set_tstamp, bpf_xdp_adjust_meta};
use fairlag_ebpf::{Skb, XdpFrame};

use crate::hook::Hook;
use crate::maps;

/// Whether the kernel lets XDP write metadata. If not, the verifier removes the attempt.
#[unsafe(no_mangle)]
static XDP_HAS_METADATA: Global<u8> = Global::new(0);

/// A [`Ticket`] starts with this, which nothing else is likely to leave in its place.
const TICKET_MARK: u32 = 0xfa17_de7a;

/// `BPF_SKB_TSTAMP_DELIVERY_MONO`: a time of departure, which the kernel does not clear.
const DEPARTURE: u32 = 1;

/// What a BPF filter returns to have its actions run, or not.
const MATCH: i32 = -1;
const NO_MATCH: i32 = 0;

/// The mark, and the high and the low half of the time. tc has it in the control block, and XDP in
/// the metadata in front of the frame.
type Ticket = [u32; 3];

#[inline(always)]
fn ticket(release_ns: u64) -> Ticket {
    [
        TICKET_MARK,
        (release_ns >> u32::BITS) as u32,
        release_ns as u32,
    ]
}

#[inline(always)]
pub fn issue_in_tc(skb: Skb, release_ns: u64) {
    let [mark, high, low] = ticket(release_ns);
    skb.set_control(0, mark);
    skb.set_control(1, high);
    skb.set_control(2, low);
}

/// Gives `None` if the driver has no room for metadata.
#[inline(always)]
pub fn issue_in_xdp(frame: XdpFrame, release_ns: u64) -> Option<()> {
    (XDP_HAS_METADATA.load() != 0).then_some(())?;
    // SAFETY: the kernel gave the program this context.
    (unsafe { bpf_xdp_adjust_meta(frame.0, -(size_of::<Ticket>() as i32)) } == 0).then_some(())?;
    let place = frame.metadata(size_of::<Ticket>())?.cast::<u16>();
    for (index, half) in ticket(release_ns).into_iter().flat_map(halves).enumerate() {
        // SAFETY: `metadata` checked the bounds. A frame is aligned to two bytes.
        unsafe { place.add(index).write_volatile(half) };
    }
    Some(())
}

#[inline(always)]
fn halves(word: u32) -> [u16; 2] {
    [(word >> u16::BITS) as u16, word as u16]
}

#[inline(always)]
fn take_ticket(skb: Skb) -> Option<Ticket> {
    if skb.control(0) == TICKET_MARK {
        skb.set_control(0, 0);
        return Some([TICKET_MARK, skb.control(1), skb.control(2)]);
    }
    let place = skb.metadata(size_of::<Ticket>())?.cast::<u16>();
    // SAFETY: as in `issue_in_xdp`.
    let half = |index| u32::from(unsafe { place.add(index).read_volatile() });
    let ticket = [0, 2, 4].map(|at| half(at) << u16::BITS | half(at + 1));
    (ticket[0] == TICKET_MARK).then_some(ticket)
}

/// Whether the ifb has just given the frame back. One for ingress passes no hook again.
#[inline(always)]
pub fn has_returned(skb: Skb) -> bool {
    maps::holder().is_some_and(|ifb| ifb == skb.ingress_ifindex())
}

/// The filter's verdict.
#[inline(always)]
pub fn filter(skb: Skb) -> i32 {
    // The ifb has told the kernel to skip the next action. That must be ours, and not another's.
    if has_returned(skb) {
        return MATCH;
    }
    let Some([_, high, low]) = take_ticket(skb) else {
        return NO_MATCH;
    };
    let release_ns = u64::from(high) << u32::BITS | u64::from(low);
    // SAFETY: the kernel gave the program this context.
    let waits = unsafe {
        bpf_ktime_get_ns() < release_ns && bpf_skb_set_tstamp(skb.0, release_ns, DEPARTURE) == 0
    };
    if waits { MATCH } else { NO_MATCH }
}
