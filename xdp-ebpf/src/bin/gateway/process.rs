//! One packet's way through the gateway, the same on every hook.

use core::hint::black_box;

use aya_ebpf::bindings::{BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_ns};
use fairlag_common::gateway::internal::{OWN_PACKETS, RoutedReport, Totals};
use fairlag_common::gateway::{
    Counter, Counters, Direction, Fate, Flow, HeldPacket, Packet, Settings, Work,
};
use fairlag_common::ip::{ETHERNET_HEADER, behind_ethernet};

use crate::hook::Hook;
use crate::log;
use crate::maps::{self, HELD, REPORTS};

const CACHE_LINE: usize = 64;

/// Where a program runs.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Lan { ethernet: bool },
    Internet,
}

/// A packet's whole way on the LAN.
#[inline(always)]
pub fn process<H: Hook>(frame: H, direction: Direction, ethernet: bool) -> Fate {
    let (Some(work), Some(totals)) = (maps::work(), maps::totals()) else {
        return Fate::Pass;
    };
    if !read(frame, direction, ethernet, &mut work.packet) {
        totals.counters[Counter::Unparsed as usize] += 1;
        return Fate::Pass;
    }
    black_box(());
    let Some(flow) = maps::flow_or_new(&work.packet.key) else {
        totals.counters[Counter::TableFull as usize] += 1;
        return Fate::Pass;
    };
    control(frame, flow, work, totals, direction, Side::Lan { ethernet })
}

/// Tells whether the frame could be parsed.
#[inline(always)]
pub fn read<H: Hook>(frame: H, direction: Direction, ethernet: bool, packet: &mut Packet) -> bool {
    (ethernet && (packet.parse_usual(&frame.linear(), direction, frame.merged())).is_some())
        || parse(&{ frame }, direction, ethernet, packet)
}

/// Keeps the packet's flow to its share.
#[inline(always)]
pub fn control<H: Hook>(
    frame: H,
    flow: &mut Flow,
    work: &mut Work,
    totals: &mut Totals,
    direction: Direction,
    side: Side,
) -> Fate {
    prefetch(flow);
    if direction == Direction::Down {
        note_origin(frame, flow, work);
    }
    let Some(entry) = maps::settings(flow.route.line()) else {
        return Fate::Pass;
    };
    let settings = &mut entry.settings;
    work.link = entry.link;
    // SAFETY: the helper takes no arguments. The kernel turns the call into a load.
    let tick = unsafe { bpf_jiffies64() } as u32;
    if flow.pass_quickly(work, direction, tick, settings.overhead) {
        black_box(());
        work.count_in_flow(flow, direction, totals);
        edit(frame, flow, work, &mut totals.counters);
        return Fate::Pass;
    }
    black_box(());
    decide(frame, flow, work, settings, direction, side);
    black_box(());
    work.count_in_flow(flow, direction, totals);
    work.count_bookings(flow, totals);
    black_box(());
    log::verdict(flow, &work.packet.key, &work.verdict);
    black_box(());
    if direction == Direction::Up {
        note_band(flow, work);
    }
    black_box(());
    let counters = &mut totals.counters;
    if work.verdict.report {
        counters[Counter::ReportsLost as usize] += u64::from(!report(flow, work, settings));
    }
    carry_out(frame, flow, work, counters, direction, side)
}

/// Follows the interface by which the flow's packets from the far end enter the host.
#[inline(always)]
fn note_origin<H: Hook>(frame: H, flow: &mut Flow, work: &Work) {
    let entered_by = match frame.ingress_ifindex() {
        0 => OWN_PACKETS,
        interface => interface,
    };
    if flow.ingress_ifindex != entered_by {
        flow.ingress_ifindex = entered_by;
        maps::locate(flow, &work.packet.key);
    }
}

#[inline(always)]
fn note_band(flow: &Flow, work: &Work) {
    let class = flow.class(&work.packet.key);
    if class.is_real_time()
        && let Some(notes) = maps::band_notes()
    {
        notes.write(&work.packet, class, work.time());
    }
}

/// Among many flows this one is not in the cache. Its lines load side by side if all are asked for
/// at once, and one after the other if each waits for its step.
#[inline(always)]
fn prefetch(flow: &Flow) {
    for line in 0..size_of::<Flow>().div_ceil(CACHE_LINE) + 1 {
        let at = (line * CACHE_LINE).min(size_of::<Flow>() - 1);
        // SAFETY: the offset lies within the flow.
        unsafe { (&raw const *flow).cast::<u8>().add(at).read_volatile() };
    }
}

#[inline(always)]
fn decide<H: Hook>(
    frame: H,
    flow: &mut Flow,
    work: &mut Work,
    settings: &mut Settings,
    direction: Direction,
    side: Side,
) {
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_ns() };
    if let Side::Lan { ethernet } = side {
        // Without NAT, the flow of an interface that has only now joined the LAN keeps its entry.
        flow.route.own = 0;
        if ethernet && flow.first_seen_ns == 0 {
            note_mac(&{ frame }, flow, direction);
        }
    }
    if direction == Direction::Down {
        (flow.tag, flow.down_ip_at) = (frame.tag(flow, &work.packet), work.packet.ip_at);
    }
    if let Some(calendars) = maps::calendars(flow.route.line()) {
        black_box(());
        flow.handle(work, direction, now, settings, calendars);
    }
}

#[inline(never)]
pub fn parse<H: Hook>(
    frame: &H,
    direction: Direction,
    ethernet: bool,
    packet: &mut Packet,
) -> bool {
    let ip_at = if ethernet {
        behind_ethernet(frame)
    } else {
        Some(0)
    };
    ip_at
        .and_then(|at| packet.parse(frame, at, direction, frame.merged()))
        .is_some()
}

#[inline(never)]
fn note_mac<H: Hook>(frame: &H, flow: &mut Flow, direction: Direction) {
    let at = if direction == Direction::Up { 6 } else { 0 };
    if let Some([first, second]) = frame.words(at) {
        let ([a, b, c, d], [e, f, ..]) = (first.to_ne_bytes(), second.to_ne_bytes());
        flow.mac = [a, b, c, d, e, f];
    }
}

/// Tells whether the ring had room.
#[inline(never)]
fn report(flow: &mut Flow, work: &Work, settings: &Settings) -> bool {
    // Routes change, and a container's first flow may be older than the daemon's news of it.
    maps::locate(flow, &work.packet.key);
    let Some(mut entry) = maps::ring(&REPORTS).and_then(|ring| ring.reserve::<RoutedReport>(0))
    else {
        return false;
    };
    // SAFETY: any bytes are a valid report.
    let record = unsafe { entry.assume_init_mut() };
    flow.report(work, &mut record.report);
    record.route = flow.route;
    // Unforced, a report behind one that woke nobody would not do so either.
    let wakeup = match settings.wake {
        0 => BPF_RB_NO_WAKEUP,
        _ => BPF_RB_FORCE_WAKEUP,
    };
    entry.submit(wakeup.into());
    true
}

/// Writes the verdict's window and traffic class into the frame.
#[inline(always)]
fn edit<H: Hook>(frame: H, flow: &mut Flow, work: &Work, counters: &mut Counters) {
    let (packet, verdict) = (&work.packet, &work.verdict);
    if (frame.set_window(flow, packet, verdict.window)).is_some() {
        counters[Counter::Rewritten as usize] += 1;
    }
    black_box(());
    if verdict.traffic_class != packet.traffic_class {
        frame.set_traffic_class(packet, verdict.traffic_class);
    }
}

#[inline(always)]
fn carry_out<H: Hook>(
    frame: H,
    flow: &mut Flow,
    work: &Work,
    counters: &mut Counters,
    direction: Direction,
    side: Side,
) -> Fate {
    let verdict = &work.verdict;
    if verdict.fate == Fate::Drop {
        counters[Counter::Dropped as usize] += 1;
        return Fate::Drop;
    }
    edit(frame, flow, work, counters);
    black_box(());
    if verdict.priority != 0 {
        frame.set_priority(verdict.priority);
    }
    match verdict.fate {
        Fate::Mark => counters[Counter::Marked as usize] += 1,
        Fate::Hold if side != Side::Internet && divert(&{ frame }, work) => {
            counters[Counter::Held as usize] += 1;
        }
        Fate::Hold if hold(&{ frame }, flow, work, direction, side == Side::Internet) => {
            counters[Counter::Held as usize] += 1;
            return Fate::Hold;
        }
        Fate::Hold => {
            flow.note_refused_hold(direction);
            counters[Counter::HoldRefused as usize] += 1;
        }
        Fate::Pass | Fate::Drop => {}
    }
    Fate::Pass
}

/// Tells whether the kernel will hold the frame. It gives no departure time to one with a VLAN tag
/// inside.
#[inline(never)]
fn divert<H: Hook>(frame: &H, work: &Work) -> bool {
    work.packet.ip_at <= ETHERNET_HEADER
        && maps::role(frame.interface()).is_some_and(|role| role.diverts != 0)
        && frame.divert(work.verdict.release_ns).is_some()
}

/// Tells whether the daemon has got the frame.
#[inline(never)]
fn hold<H: Hook>(
    frame: &H,
    flow: &Flow,
    work: &Work,
    direction: Direction,
    on_internet_link: bool,
) -> bool {
    let Some(mut entry) = maps::ring(&HELD).and_then(|ring| ring.reserve::<HeldPacket>(0)) else {
        return false;
    };
    // SAFETY: any bytes are a valid held packet.
    let packet = unsafe { entry.assume_init_mut() };
    frame.save_metadata(&mut packet.metadata);
    packet.metadata.on_internet_link = on_internet_link.into();
    let held = &mut packet.frame;
    held.interface = frame.interface();
    held.release_ns = work.verdict.release_ns;
    held.tag = frame.tag(flow, &work.packet);
    held.ip_at = work.packet.ip_at as u16;
    held.down = direction as u16;
    if frame.copy_to(held).is_none() {
        entry.discard(0);
        return false;
    }
    entry.submit(0);
    true
}
