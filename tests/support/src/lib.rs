//! Runs the real binary and real traffic in the lab's networks, for tests and benchmarks.
//! Everything of the lab is exported here too.

#![deny(unsafe_code)]

mod binary;
mod inspect;
pub mod iperf;
pub mod irtt;
pub mod offloads;
pub mod program;
pub mod quic;
pub mod rig;
pub mod second_line;
pub mod tap;
pub mod tcp;
pub mod uplink;
pub mod utp;
pub mod web;
pub mod wireguard;

use std::time::Duration;

pub use anyhow::Result;
pub use binary::{binary, fairlag, refusal, start, unprivileged};
pub use fairlag_lab::*;
pub use inspect::{attached, counter, wait_for_port};
pub use nix::sys::signal::Signal;

/// How long to wait for what should happen at once. Only a failure ever takes this long.
pub const PATIENCE: Duration = Duration::from_secs(60);
