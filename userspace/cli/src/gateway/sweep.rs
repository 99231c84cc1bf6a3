//! The thread that removes ended flows from the kernel's table.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{io, thread};

use fairlag_net::clock;
use fairlag_net::gateway::FlowTable;
use tracing::warn;

const INTERVAL: Duration = Duration::from_secs(3);

/// Starts it, and gives the count of the flows that remain.
pub(super) fn start(table: FlowTable, max_flows: u32) -> io::Result<Arc<AtomicUsize>> {
    let size = Arc::new(AtomicUsize::new(0));
    let written = Arc::clone(&size);
    thread::Builder::new().name("sweep".into()).spawn(move || {
        loop {
            thread::sleep(INTERVAL);
            let crowded = written.load(Ordering::Relaxed) > max_flows as usize * 3 / 4;
            match table.sweep(clock::now(), crowded) {
                Ok(remaining) => written.store(remaining, Ordering::Relaxed),
                Err(error) => warn!("{error}"),
            }
        }
    })?;
    Ok(size)
}
