//! The gateway's maps. The daemon sets the sizes of the tables when it loads them.

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, PerCpuArray, RingBuf};
use fairlag_common::gateway::{Calendar, Counters, Flow, FlowKey, Packet, Settings, Work};
use fairlag_common::ip::Address;

#[map]
static SETTINGS: Array<Settings> = Array::with_max_entries(1, 0);

/// Not an LRU table: a flood must not evict live flows. Entries take memory only while in use.
#[map]
static FLOWS: HashMap<FlowKey, Flow> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// One entry of zeros. A flow is too large to be built on the stack.
#[map]
static BLANK_FLOW: Array<Flow> = Array::with_max_entries(1, 0);

/// The longest prefix says whether an address is in the home.
#[map]
static LOCAL: LpmTrie<Address, u8> = LpmTrie::with_max_entries(1, 0);

#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

#[map]
static CALENDARS: Array<[Calendar; 2]> = Array::with_max_entries(1, 0);

/// The packet in hand. The verifier would track it on the stack, path by path. The hooks run
/// with softirqs off, so one program uses it at a time.
#[map]
static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);

/// The same for the frame that the daemon puts back, which it does from one thread.
#[map]
static REPLAYED: Array<Packet> = Array::with_max_entries(1, 0);

/// Room for 7,700 reports between two ticks.
#[map]
pub static REPORTS: RingBuf = RingBuf::with_byte_size(1 << 20, 0);

/// Room for 1,300 frames before the daemon wakes up.
#[map]
pub static HELD: RingBuf = RingBuf::with_byte_size(1 << 18, 0);

#[inline(always)]
pub fn settings() -> Option<&'static mut Settings> {
    // SAFETY: map values outlive the program's run, and any bytes are valid for these types.
    SETTINGS
        .get_ptr_mut(0)
        .map(|settings| unsafe { &mut *settings })
}

#[inline(always)]
pub fn calendars() -> Option<&'static mut [Calendar; 2]> {
    // SAFETY: as in `settings`.
    CALENDARS
        .get_ptr_mut(0)
        .map(|calendars| unsafe { &mut *calendars })
}

#[inline(always)]
pub fn work() -> Option<&'static mut Work> {
    // SAFETY: the value belongs to this CPU, starts as zeros, and is only written as a `Work`.
    WORK.get_ptr_mut(0).map(|work| unsafe { &mut *work })
}

#[inline(always)]
pub fn replayed() -> Option<&'static mut Packet> {
    // SAFETY: the value starts as zeros, and is only written as a `Packet`.
    REPLAYED
        .get_ptr_mut(0)
        .map(|packet| unsafe { &mut *packet })
}

#[inline(always)]
pub fn flow(key: &FlowKey) -> Option<&'static mut Flow> {
    // SAFETY: as in `settings`; RCU keeps an entry alive even if the daemon deletes it.
    FLOWS.get_ptr_mut(key).map(|flow| unsafe { &mut *flow })
}

/// Makes the flow's entry, unless the table is full.
#[inline(never)]
pub fn insert_flow(key: &FlowKey) {
    // The other direction may win the race to insert it, which is as good.
    let _ = BLANK_FLOW
        .get(0)
        .map(|blank| FLOWS.insert(key, blank, BPF_NOEXIST.into()));
    let Some(new) = flow(key) else { return };
    new.local = LOCAL.get(Key::new(128, key.server)).copied().unwrap_or(0);
    // A flow between two LAN ports shows up once from each end.
    if let Some(twin) = flow(&key.reversed()) {
        (new.local, twin.local) = (1, 1);
    }
}

#[inline(always)]
pub fn counters() -> Option<&'static mut Counters> {
    // SAFETY: the value belongs to this CPU.
    COUNTERS
        .get_ptr_mut(0)
        .map(|counters| unsafe { &mut *counters })
}
