//! The gateway's maps. The daemon sets the sizes of the tables when it loads them.

use aya_ebpf::bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST};
use aya_ebpf::macros::map;
use aya_ebpf::maps::lpm_trie::Key;
use aya_ebpf::maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, RingBuf};
use fairlag_common::gateway::internal::{
    BandNotes, InterfaceRole, LOW_INTERFACES, MAX_LINES, OwnPorts, Totals,
};
use fairlag_common::gateway::{Calendar, Direction, Flow, FlowKey, Packet, SettingsEntry, Work};
use fairlag_common::ip::Address;

/// An entry for each line.
#[map]
static SETTINGS: Array<SettingsEntry> = Array::with_max_entries(MAX_LINES as u32, 0);

/// Not an LRU table: a flood must not evict live flows. Entries take memory only while in use.
#[map]
static FLOWS: HashMap<FlowKey, Flow> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// One entry of zeros. A flow is too large to be built on the stack.
#[map]
static BLANK_FLOW: Array<Flow> = Array::with_max_entries(1, 0);

/// The longest prefix says whether an address is in the home.
#[map]
static LOCAL: LpmTrie<Address, u8> = LpmTrie::with_max_entries(1, 0);

/// By the interface's index, if that is low or not.
#[map]
static LOW_ROLES: Array<InterfaceRole> = Array::with_max_entries(LOW_INTERFACES, 0);
#[map]
static ROLES: HashMap<u32, InterfaceRole> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The index of the ifb that holds frames, or zero.
#[map]
static HOLDER: Array<u32> = Array::with_max_entries(1, 0);

#[map]
static COUNTERS: PerCpuArray<Totals> = PerCpuArray::with_max_entries(1, 0);

#[map]
static CALENDARS: Array<[Calendar; 2]> = Array::with_max_entries(MAX_LINES as u32, 0);

#[map]
static BAND_NOTES: Array<BandNotes> = Array::with_max_entries(1, 0);

#[map]
static OWN_PORTS: Array<OwnPorts> = Array::with_max_entries(1, 0);

/// The latest SYNs from the internet. One gets an entry among the flows only once the router has
/// answered it, so a scan or a flood takes no room there. A router answers within microseconds.
#[map]
static SYNS: LruHashMap<FlowKey, Packet> = LruHashMap::with_max_entries(512, 0);

/// The packet in hand. The verifier would track it on the stack, path by path. The hooks run
/// with softirqs off, so one program uses it at a time.
#[map]
static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);

/// The same for the frame that the daemon puts back, which it does from one thread.
#[map]
static REPLAYED: Array<Packet> = Array::with_max_entries(1, 0);

/// Each of these stands for an array that holds one ring buffer. The daemon puts those in their
/// places before it loads a program, since an object without BTF cannot describe them.
#[map]
pub static REPORTS: Array<u32> = Array::with_max_entries(1, 0);
#[map]
pub static HELD: Array<u32> = Array::with_max_entries(1, 0);

/// The ring that is in `slot` now. The daemon replaces it from time to time.
#[inline(always)]
pub fn ring(slot: &Array<u32>) -> Option<&'static RingBuf> {
    // SAFETY: a lookup in an array of maps gives the inner map, and a `RingBuf` is used only for
    // its address. The kernel keeps a replaced map until running programs have ended.
    slot.get_ptr(0).map(|ring| unsafe { &*ring.cast() })
}

#[inline(always)]
pub fn settings(line: usize) -> Option<&'static mut SettingsEntry> {
    // SAFETY: map values outlive the program's run, and any bytes are valid for these types.
    SETTINGS
        .get_ptr_mut(line as u32)
        .map(|settings| unsafe { &mut *settings })
}

#[inline(always)]
pub fn calendars(line: usize) -> Option<&'static mut [Calendar; 2]> {
    // SAFETY: as in `settings`.
    CALENDARS
        .get_ptr_mut(line as u32)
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

/// The flow's entry, which is made if need be, unless the table is full.
#[inline(always)]
pub fn flow_or_new(key: &FlowKey) -> Option<&'static mut Flow> {
    flow(key).or_else(|| {
        insert_flow(key);
        flow(key)
    })
}

#[inline(never)]
fn insert_flow(key: &FlowKey) {
    // The other direction may win the race to insert it, which is as good.
    let _ = BLANK_FLOW
        .get(0)
        .map(|blank| FLOWS.insert(key, blank, BPF_NOEXIST.into()));
    let Some(new) = flow(key) else { return };
    // A flow between two LAN ports shows up once from each end.
    if let Some(twin) = flow(&key.reversed()) {
        (new.mirrored, twin.mirrored, twin.local) = (1, 1, 1);
    }
    locate(new, key);
}

/// Decides whether the flow stays in the home, and which line it takes if not. The routes say so
/// for most. Where NAT hides the far end, the interface that its packets come from does.
#[inline(never)]
pub fn locate(flow: &mut Flow, key: &FlowKey) {
    flow.local = flow.mirrored | u8::from(is_local(key));
    if let Some(role) = role(flow.ingress_ifindex) {
        flow.local |= role.home;
        (flow.route.line, flow.route.tunnel) = (role.line, role.tunnel);
    }
}

/// Whether the routes, or the user, say that the flow's far end is in the home.
#[inline(never)]
pub fn is_local(key: &FlowKey) -> bool {
    LOCAL
        .get(Key::new(128, key.server))
        .is_some_and(|local| *local != 0)
}

#[inline(always)]
pub fn role(interface: u32) -> Option<InterfaceRole> {
    // SAFETY: as in `flow`.
    let role = (LOW_ROLES.get(interface)).or_else(|| unsafe { ROLES.get(interface) });
    role.copied().filter(|role| role.listed != 0)
}

#[inline(always)]
pub fn own_ports() -> Option<&'static mut OwnPorts> {
    // SAFETY: as in `settings`.
    OWN_PORTS.get_ptr_mut(0).map(|ports| unsafe { &mut *ports })
}

#[inline(always)]
pub fn holder() -> Option<u32> {
    HOLDER.get(0).copied().filter(|index| *index != 0)
}

#[inline(always)]
pub fn band_notes() -> Option<&'static mut BandNotes> {
    // SAFETY: as in `settings`.
    BAND_NOTES
        .get_ptr_mut(0)
        .map(|notes| unsafe { &mut *notes })
}

#[inline(never)]
pub fn remember_syn(syn: &Packet) {
    let key = &syn.key;
    let _ = SYNS.insert(key, syn, 0);
}

/// Shows the flow the SYN that it began with.
#[inline(never)]
pub fn recall_syn(flow: &mut Flow, key: &FlowKey) {
    if let Some(syn) = SYNS.get_ptr(key) {
        // SAFETY: the value is only written as a `Packet`, and a preallocated one is never freed.
        flow.open(unsafe { &*syn }, Direction::Down);
    }
}

#[inline(always)]
pub fn totals() -> Option<&'static mut Totals> {
    // SAFETY: the value belongs to this CPU.
    COUNTERS
        .get_ptr_mut(0)
        .map(|totals| unsafe { &mut *totals })
}
