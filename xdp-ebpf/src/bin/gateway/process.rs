//! One packet's way through the gateway, the same on every hook.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_log_ebpf::debug;
use fairlag_common::gateway::{
    Counter, Direction, Fate, Flow, FlowKey, HeldFrame, Packet, Report, Settings, Verdict,
};
use fairlag_common::ip::behind_ethernet;

use crate::hook::Hook;
use crate::maps::{self, HELD, REPORTS, count};

#[inline(always)]
pub fn process<H: Hook>(frame: &H, direction: Direction, ethernet: bool) -> Fate {
    let (Some(work), Some(settings), Some(calendars)) =
        (maps::work(), maps::settings(), maps::calendars())
    else {
        return Fate::Pass;
    };
    if !parse(frame, direction, ethernet, &mut work.packet) {
        count(Counter::Unparsed);
        return Fate::Pass;
    }
    let key = &work.packet.key;
    let Some(flow) = maps::flow(key).or_else(|| {
        maps::insert_flow(key);
        log_new_flow(key);
        maps::flow(key)
    }) else {
        count(Counter::TableFull);
        return Fate::Pass;
    };
    if flow.is_stale(settings) {
        flow.refresh(settings, maps::allowance(key));
        if ethernet {
            note_mac(frame, flow, direction);
        }
    }
    if direction == Direction::Down {
        (flow.tag, flow.down_ip_at) = (frame.tag(flow, &work.packet), work.packet.ip_at);
    }
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_ns() };
    flow.handle(work, direction, now, settings, calendars);
    if let Some(counters) = maps::counters() {
        work.count_delivery(flow, direction, counters);
    }
    if work.verdict.report {
        report(flow, &work.packet.key, now, settings);
    }
    carry_out(frame, flow, &work.packet, &work.verdict, direction)
}

// The steps are functions of their own so that the verifier's paths through one have merged
// before the next.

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

#[inline(never)]
fn report(flow: &mut Flow, key: &FlowKey, now: u64, settings: &Settings) {
    let Some(mut entry) = REPORTS.reserve::<Report>(0) else {
        return count(Counter::ReportsLost);
    };
    // SAFETY: any bytes are a valid report.
    flow.report(key, now, unsafe { entry.assume_init_mut() });
    entry.submit(if settings.wake == 0 {
        BPF_RB_NO_WAKEUP.into()
    } else {
        0
    });
}

#[inline(never)]
fn carry_out<H: Hook>(
    frame: &H,
    flow: &mut Flow,
    packet: &Packet,
    verdict: &Verdict,
    direction: Direction,
) -> Fate {
    if verdict.fate == Fate::Drop {
        count(Counter::Dropped);
        return Fate::Drop;
    }
    if frame.set_window(flow, packet, verdict.window).is_some() {
        count(Counter::Rewritten);
    }
    if verdict.traffic_class != packet.traffic_class {
        frame.set_traffic_class(packet, verdict.traffic_class);
    }
    if verdict.priority != 0 {
        frame.set_priority(verdict.priority);
    }
    if verdict.fate == Fate::Mark {
        count(Counter::Marked);
    }
    if verdict.fate != Fate::Hold {
        return Fate::Pass;
    }
    let Some(mut entry) = HELD.reserve::<HeldFrame>(0) else {
        count(Counter::HoldRefused);
        return Fate::Pass;
    };
    // SAFETY: any bytes are a valid held frame.
    let held = unsafe { entry.assume_init_mut() };
    held.release_ns = verdict.release_ns;
    held.tag = frame.tag(flow, packet);
    held.ip_at = packet.ip_at as u16;
    held.down = direction as u16;
    if frame.copy_to(held).is_none() {
        entry.discard(0);
        return Fate::Pass;
    }
    entry.submit(0);
    count(Counter::Held);
    Fate::Hold
}

#[inline(never)]
fn log_new_flow(key: &FlowKey) {
    debug!(
        &(),
        "new flow: protocol {}, client port {}, server port {}",
        key.protocol,
        key.client_port,
        key.server_port
    );
}
