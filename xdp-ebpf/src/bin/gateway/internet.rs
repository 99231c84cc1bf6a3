//! A packet's way through the programs on an internet link, or on a tunnel.
//!
//! They count all that crosses the link, choose each packet's band in the uplink's scheduler, and
//! control the flows that do not cross the LAN. Which those are shows only on the way out: on the
//! way in, NAT has yet to tell the router's packets from the home's.

use core::hint::black_box;

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use fairlag_common::frame::Frame;
use fairlag_common::gateway::internal::{Band, InterfaceRole, MAX_LINES, SCHEDULER, Totals};
use fairlag_common::gateway::{Counter, Direction, Fate, Flow, SettingsEntry, Work};
use fairlag_ebpf::Skb;

use crate::hook::Hook;
use crate::process::{Side, control, read};
use crate::{maps, replay};

/// The word of the control block in which a packet takes its class to the scheduler's filter.
const CLASS_WORD: usize = 3;

#[inline(always)]
pub fn process(skb: Skb, direction: Direction) -> Fate {
    let is_replayed = replay::finish(skb);
    let Some(role) = maps::role(skb.interface()) else {
        return Fate::Pass;
    };
    let line = usize::from(role.line) % MAX_LINES;
    let (Some(work), Some(entry), Some(totals)) =
        (maps::work(), maps::settings(line), maps::totals())
    else {
        return Fate::Pass;
    };
    work.link = entry.link;
    let is_parsed = !is_replayed && read(skb, direction, role.raw_ip == 0, &mut work.packet);
    black_box(());
    if role.has_local != 0 && is_parsed && maps::is_local(&work.packet.key) {
        return Fate::Pass;
    }
    let mut fate = Fate::Pass;
    if !is_parsed {
        work.weigh_unparsed(if is_replayed { 0 } else { skb.length() });
    } else if let Some(flow) = own_flow(skb, direction, &role, work, totals, entry) {
        if let Some(ports) = maps::own_ports() {
            ports.note(&work.packet.key, rough_time(entry));
        }
        fate = control(skb, flow, work, totals, direction, Side::Internet);
    } else {
        work.weigh();
    }
    black_box(());
    if role.tunnel == 0 {
        work.count_on_interface(direction, &mut totals.lines[line]);
        if direction == Direction::Up {
            let goes_past = is_parsed && entry.link.lets_past(&work.packet);
            skb.set_control(CLASS_WORD, if goes_past { 0 } else { band(work, entry) });
        }
    }
    fate
}

/// The time to within a second while the daemon lives, for no read of a clock.
#[inline(always)]
fn rough_time(entry: &SettingsEntry) -> u64 {
    entry.settings.lease_ns
}

/// The packet's flow, if it is controlled here.
#[inline(always)]
fn own_flow(
    skb: Skb,
    direction: Direction,
    role: &InterfaceRole,
    work: &Work,
    totals: &mut Totals,
    entry: &SettingsEntry,
) -> Option<&'static mut Flow> {
    let key = &work.packet.key;
    if direction == Direction::Down {
        let ports = maps::own_ports().filter(|it| it.may_have(key, rough_time(entry)));
        let flow = ports.and_then(|_| maps::flow(key).filter(|flow| flow.route.own != 0));
        if flow.is_none() && work.packet.opens() {
            maps::remember_syn(&work.packet);
        }
        return flow;
    }
    if maps::role(skb.ingress_ifindex()).is_some_and(|entered_by| entered_by.covered != 0) {
        return None;
    }
    // The firewall's answers to a scan must not fill the table.
    if work.packet.resets() {
        return maps::flow(key);
    }
    let Some(flow) = maps::flow_or_new(key) else {
        totals.counters[Counter::TableFull as usize] += 1;
        return None;
    };
    (flow.route.own, flow.route.line, flow.route.tunnel) = (1, role.line, role.tunnel);
    if work.packet.accepts() {
        maps::recall_syn(flow, key);
    }
    Some(flow)
}

/// A packet that gets no class goes past the scheduler, so a dead daemon's rate caps nothing.
#[inline(always)]
fn band(work: &Work, entry: &SettingsEntry) -> u32 {
    // SAFETY: the helper takes no arguments.
    let now = unsafe { bpf_ktime_get_coarse_ns() };
    match maps::band_notes() {
        Some(notes) if now < entry.settings.lease_ns => notes.read(&work.packet, now).class_id(),
        _ => 0,
    }
}

/// The class that was chosen for the packet, or zero. The control block may hold anything if our
/// program has not seen it.
#[inline(always)]
pub fn chosen_class(skb: Skb) -> u32 {
    let class = skb.control(CLASS_WORD);
    let is_ours = class >> u16::BITS == SCHEDULER.into() && class <= Band::Elastic.class_id();
    if is_ours { class } else { 0 }
}
