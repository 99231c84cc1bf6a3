//! Reads the kernel's flow table in batches, and removes the flows that have ended.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use aya::maps::{HashMap, IterableMap, MapData};
use fairlag_common::gateway::{Flow, FlowKey};
use fairlag_core::Instant;
use zerocopy::FromZeros;

use super::plain::Plain;
use super::{GatewayError, failed, sys};

/// Entries in one system call. A batch must hold at least one whole hash bucket.
const BATCH: usize = 256;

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

/// The kernel's flow table.
#[derive(Clone)]
pub struct FlowTable(Arc<HashMap<MapData, Plain<FlowKey>, Plain<Flow>>>);

impl FlowTable {
    pub(super) fn new(map: HashMap<MapData, Plain<FlowKey>, Plain<Flow>>) -> Self {
        Self(Arc::new(map))
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.0.map().fd().as_fd()
    }

    /// One flow, if it is in the table.
    pub fn get(&self, key: &FlowKey) -> Option<Flow> {
        self.0.get(&Plain(*key), 0).ok().map(|flow| flow.0)
    }

    /// Shows each flow to `visit`.
    pub fn for_each(&self, mut visit: impl FnMut(&FlowKey, &Flow)) -> Result<(), GatewayError> {
        let mut keys = vec![FlowKey::default(); BATCH];
        let mut flows = vec![Flow::new_zeroed(); BATCH];
        let mut position = 0_u64;
        let mut attr = BatchAttr {
            map_fd: self.fd().as_raw_fd() as u32,
            ..BatchAttr::default()
        };
        loop {
            attr.out_batch = (&raw mut position) as u64;
            attr.keys = keys.as_mut_ptr() as u64;
            attr.values = flows.as_mut_ptr() as u64;
            attr.count = BATCH as u32;
            // SAFETY: both buffers hold `count` entries of the sizes that aya checked.
            let done = match unsafe { sys::bpf(sys::MAP_LOOKUP_BATCH, &mut attr) } {
                Ok(_) => false,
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
            // SAFETY: this is the table's key. What cannot be deleted now goes at the next sweep.
            let _ = unsafe { sys::delete(self.fd(), key) };
        })?;
        Ok(remaining)
    }
}
