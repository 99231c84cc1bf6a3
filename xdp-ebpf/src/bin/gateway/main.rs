//! The gateway's kernel programs: glue between the hooks, the maps and `fairlag_common::gateway`.

#![no_std]
#![no_main]

mod divert;
mod hook;
mod internet;
mod log;
mod maps;
mod process;
mod replay;

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use fairlag_common::gateway::{Direction, Fate, GRANTS_AT_ONCE, Grant, Note};
use fairlag_common::ip::ETHERNET_HEADER;
use fairlag_ebpf::{Skb, XdpFrame};

use crate::process::process;

fairlag_ebpf::kernel_object!();

/// Frames from the LAN, in the driver.
#[xdp]
fn fairlag_xdp(context: XdpContext) -> u32 {
    match process(XdpFrame(context.ctx), Direction::Up, true) {
        Fate::Pass | Fate::Mark => xdp_action::XDP_PASS,
        Fate::Hold | Fate::Drop => xdp_action::XDP_DROP,
    }
}

/// Frames from the LAN, where there is no native XDP.
#[classifier]
fn fairlag_up(context: TcContext) -> i32 {
    classify(&context, Direction::Up, true)
}

/// Frames to the LAN.
#[classifier]
fn fairlag_down(context: TcContext) -> i32 {
    classify(&context, Direction::Down, true)
}

/// Packets from an interface without Ethernet headers.
#[classifier]
fn fairlag_up_ip(context: TcContext) -> i32 {
    classify(&context, Direction::Up, false)
}

/// Packets to such an interface.
#[classifier]
fn fairlag_down_ip(context: TcContext) -> i32 {
    classify(&context, Direction::Down, false)
}

#[inline(always)]
fn classify(context: &TcContext, direction: Direction, ethernet: bool) -> i32 {
    let skb = Skb(context.skb.skb);
    if replay::finish(skb) || (direction == Direction::Down && divert::has_returned(skb)) {
        return TC_ACT_UNSPEC;
    }
    tc_action(process(skb, direction, ethernet))
}

/// Packets that leave by an internet link or a tunnel.
#[classifier]
fn fairlag_out(context: TcContext) -> i32 {
    tc_action(internet::process(Skb(context.skb.skb), Direction::Up))
}

/// Packets that come in by one.
#[classifier]
fn fairlag_in(context: TcContext) -> i32 {
    tc_action(internet::process(Skb(context.skb.skb), Direction::Down))
}

/// The filter of the uplink's scheduler, which gives a class id. It uses no map, so one that a killed
/// daemon has left keeps nothing alive.
#[classifier]
fn fairlag_band(context: TcContext) -> i32 {
    internet::chosen_class(Skb(context.skb.skb)).cast_signed()
}

#[inline(always)]
fn tc_action(fate: Fate) -> i32 {
    match fate {
        // "Unspecified" lets the filters behind this one run.
        Fate::Pass | Fate::Mark => TC_ACT_UNSPEC,
        // Not "stolen" for a held frame: TCX does not know that code, and lets the frame go on.
        Fate::Hold | Fate::Drop => TC_ACT_SHOT,
    }
}

/// The filter that sends frames to be held in the kernel. It needs Linux 5.18.
#[classifier]
fn fairlag_divert(context: TcContext) -> i32 {
    divert::filter(Skb(context.skb.skb))
}

/// Puts a held frame back where it was taken. It is attached nowhere: the daemon runs it on the
/// frame. Returns zero on success.
#[classifier]
fn fairlag_replay(context: TcContext) -> i32 {
    replay::start(&context).is_none().into()
}

/// Gives flows their allowances. It is attached nowhere either: the daemon runs it on a frame of
/// grants. That is one system call for many flows, and spares each packet a second lookup.
#[classifier]
fn fairlag_allow(context: TcContext) -> i32 {
    for index in 0..GRANTS_AT_ONCE {
        let at = ETHERNET_HEADER as usize + index * size_of::<Grant>();
        let Ok(grant) = context.load::<Grant>(at) else {
            break;
        };
        if let Some(flow) = maps::flow(&grant.key) {
            if flow.is_reclassified_by(&grant.allowance) {
                log::note(&grant.key, Note::Rule);
            }
            flow.allow(&grant.allowance);
        }
    }
    0
}
