//! One TCP download, as fast as it will go.

use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::Node;

/// The download's progress is noted this often.
pub(super) const STEP: Duration = Duration::from_millis(250);
/// A download that stands still for this long is broken.
const STALL: Duration = Duration::from_secs(10);

/// Downloads for `duration`, and returns the bytes that came in each step.
pub(super) fn run(device: &Node, server: &Node, duration: Duration) -> Result<Vec<u64>> {
    let listener = server.enter(|| TcpListener::bind((server.ipv4, 0)))?;
    let address = listener.local_addr()?;
    let start = Instant::now();
    let mut receiver = device.enter(|| TcpStream::connect_timeout(&address, STALL))?;
    receiver.set_read_timeout(Some(STALL))?;
    let (mut sender, _) = listener.accept()?;
    sender.set_write_timeout(Some(STALL))?;
    // It ends when the receiver hangs up.
    thread::spawn(move || io::copy(&mut io::repeat(0), &mut sender));

    let mut steps = vec![0; duration.div_duration_f64(STEP) as usize];
    let mut buffer = vec![0; 1 << 16];
    loop {
        let bytes = receiver.read(&mut buffer).context("the download stalled")?;
        match steps.get_mut(start.elapsed().div_duration_f64(STEP) as usize) {
            Some(step) if bytes > 0 => *step += bytes as u64,
            _ => return Ok(steps),
        }
    }
}
