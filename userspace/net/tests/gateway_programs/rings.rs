//! The rings to the daemon, past the 4 GiB at which a 32-bit kernel's would stop for good.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use libbpf_rs::libbpf_sys;

use super::*;

/// What the pump takes of a ring in one run: half of the smaller ring.
const STROKE: i32 = 1 << 17;
const WRAP_MIB: i32 = 4096;

/// A program that wears out the ring in `slot`: it reserves room and discards it. It returns the
/// MiB that the ring has carried, or -1 if it was refused.
fn pump(slot: &MapHandle) -> Program {
    const LOOKUP: i32 = 1;
    const RESERVE: i32 = 131;
    const DISCARD: i32 = 133;
    const QUERY: i32 = 134;
    const PRODUCER_POSITION: i32 = 3;
    let code = [
        (0x62, 10, 0, -4, 0),                      // *(u32 *)(r10 - 4) = 0
        (0x18, 1, 1, 0, slot.as_fd().as_raw_fd()), // r1 = slot
        (0x00, 0, 0, 0, 0),
        (0xbf, 2, 10, 0, 0), // r2 = r10
        (0x07, 2, 0, 0, -4), // r2 += -4
        (0x85, 0, 0, 0, LOOKUP),
        (0x15, 0, 0, 14, 0), // if r0 == 0 goto refused
        (0xbf, 6, 0, 0, 0),  // r6 = r0
        (0xbf, 1, 6, 0, 0),  // r1 = r6
        (0xb7, 2, 0, 0, STROKE),
        (0xb7, 3, 0, 0, 0),
        (0x85, 0, 0, 0, RESERVE),
        (0x15, 0, 0, 8, 0), // if r0 == 0 goto refused
        (0xbf, 1, 0, 0, 0), // r1 = r0
        (0xb7, 2, 0, 0, 0),
        (0x85, 0, 0, 0, DISCARD),
        (0xbf, 1, 6, 0, 0), // r1 = r6
        (0xb7, 2, 0, 0, PRODUCER_POSITION),
        (0x85, 0, 0, 0, QUERY),
        (0x77, 0, 0, 0, 20), // r0 >>= 20
        (0x95, 0, 0, 0, 0),  // exit
        (0xb7, 0, 0, 0, -1), // refused: r0 = -1
        (0x95, 0, 0, 0, 0),
    ]
    .map(|(code, to, from, off, imm)| libbpf_sys::bpf_insn {
        code,
        off,
        imm,
        _bitfield_1: libbpf_sys::bpf_insn::new_bitfield_1(to, from),
        ..Default::default()
    });
    // SAFETY: the strings and the instructions outlive the call, which makes a new descriptor.
    unsafe {
        let fd = libbpf_sys::bpf_prog_load(
            libbpf_sys::BPF_PROG_TYPE_SCHED_CLS,
            c"pump".as_ptr(),
            c"GPL".as_ptr(),
            code.as_ptr(),
            code.len() as _,
            std::ptr::null_mut(),
        );
        assert!(fd >= 0, "the pump does not load: {fd}");
        Program(OwnedFd::from_raw_fd(fd))
    }
}

#[test]
fn rings_are_replaced_before_they_wrap_and_lose_nothing() {
    let [_, mut rig, ..] = Rig::all(64);
    rig.configure(|settings| settings.hold_lease_ns = u64::MAX);
    let pumps = ["HELD", "REPORTS"].map(|name| pump(&rig.map(name)));
    let shape = Shape::all().next().unwrap();
    rig.open(shape);
    let ack = |turn: u32, window| shape.up(segment(shape, Some(1 + 2560 * turn), window));
    run(&rig.up, &ack(0, 9000));
    run(&rig.up, &ack(1, 9000));

    let strokes = ((WRAP_MIB + 1024) * ((1 << 20) / STROKE)) as u32;
    let mut late_reports = 0;
    for turn in 2..strokes {
        for pump in &pumps {
            let carried = run(pump, &ack(0, 0)).0;
            assert!((0..WRAP_MIB).contains(&carried), "{carried} at {turn}");
        }
        assert_eq!(run(&rig.up, &ack(turn, 9000)).0, rig.taken, "{turn}");
        let held = rig.datapath.next_held().unwrap();
        assert_eq!(held.bytes[..held.length.into()], ack(turn, FLOOR));
        while rig.datapath.next_report().is_some() {
            late_reports += u32::from(turn > strokes / 8 * 7);
        }
        rig.datapath.apply(&[], rig.settings).unwrap();
    }
    assert!(late_reports > 0);
    assert_eq!(rig.count(Counter::ReportsLost), 0);
}
