//! Reads the kernel's flow table in batches, and removes the flows that have ended.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use aya::maps::{HashMap, IterableMap, MapData};
use fairlag_common::gateway::{Flow, FlowKey};
use fairlag_engine::Instant;
use zerocopy::FromZeros;

use super::datapath::Plain;
use super::{GatewayError, failed};

/// Entries in one system call. A batch must hold at least one whole hash bucket.
const BATCH: usize = 256;

const BPF_MAP_DELETE_ELEM: libc::c_int = 3;
const BPF_MAP_LOOKUP_BATCH: libc::c_int = 24;

/// The `batch` member of `union bpf_attr`.
#[derive(Default)]
#[repr(C)]
struct BatchAttr {
    in_batch: u64,
    out_batch: u64,
    keys: u64,
    values: u64,
    count: u32,
    map_fd: u32,
    elem_flags: u64,
    flags: u64,
}

/// The member of `union bpf_attr` for single elements.
#[repr(C)]
struct ElementAttr {
    map_fd: u32,
    unused: u32,
    key: u64,
}

/// # Safety
/// `attr` must be what `command` expects, and its pointers valid for the map's sizes.
unsafe fn bpf<T>(command: libc::c_int, attr: &mut T) -> io::Result<()> {
    // SAFETY: the caller's promise.
    match unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command,
            std::ptr::from_mut(attr),
            size_of::<T>(),
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The kernel's flow table.
#[derive(Clone)]
pub struct FlowTable(Arc<HashMap<MapData, Plain<FlowKey>, Plain<Flow>>>);

impl FlowTable {
    pub(super) fn new(map: HashMap<MapData, Plain<FlowKey>, Plain<Flow>>) -> Self {
        Self(Arc::new(map))
    }

    fn fd(&self) -> u32 {
        self.0.map().fd().as_fd().as_raw_fd() as u32
    }

    /// Shows each flow to `visit`.
    pub fn for_each(&self, mut visit: impl FnMut(&FlowKey, &Flow)) -> Result<(), GatewayError> {
        let mut keys = vec![FlowKey::default(); BATCH];
        let mut flows = vec![Flow::new_zeroed(); BATCH];
        let mut position = 0_u64;
        let mut attr = BatchAttr {
            map_fd: self.fd(),
            ..BatchAttr::default()
        };
        loop {
            attr.out_batch = (&raw mut position) as u64;
            attr.keys = keys.as_mut_ptr() as u64;
            attr.values = flows.as_mut_ptr() as u64;
            attr.count = BATCH as u32;
            // SAFETY: both buffers hold `count` entries of the sizes that aya checked.
            let done = match unsafe { bpf(BPF_MAP_LOOKUP_BATCH, &mut attr) } {
                Ok(()) => false,
                Err(error) if error.raw_os_error() == Some(libc::ENOENT) => true,
                Err(error) => return Err(failed("read the flow table")(error)),
            };
            for (key, flow) in keys.iter().zip(&flows).take(attr.count as usize) {
                visit(key, flow);
            }
            if done {
                return Ok(());
            }
            attr.in_batch = attr.out_batch;
        }
    }

    /// Removes the flows that have ended, and gives the number that remain. In a `crowded`
    /// table, idle connections go sooner.
    pub fn sweep(&self, now: Instant, crowded: bool) -> Result<usize, GatewayError> {
        let mut remaining = 0;
        self.for_each(|key, flow| {
            if !flow.has_expired(key, now.as_nanos(), crowded) {
                remaining += 1;
                return;
            }
            let key = std::ptr::from_ref(key) as u64;
            let mut attr = ElementAttr {
                map_fd: self.fd(),
                unused: 0,
                key,
            };
            // SAFETY: `key` points to a whole key. Failure means that the entry has already gone.
            let _ = unsafe { bpf(BPF_MAP_DELETE_ELEM, &mut attr) };
        })?;
        Ok(remaining)
    }
}
