//! The signals that stop or reload a daemon, as a descriptor that a run loop can wait on.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::signal::{self, SigSet};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// What a signal asks of a daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// SIGINT or SIGTERM.
    Stop,
    /// SIGHUP.
    Reload,
}

/// Readable while a signal waits.
pub struct Signals(SignalFd);

impl Signals {
    /// Takes over SIGINT, SIGTERM and SIGHUP. Call it before starting any thread: threads
    /// inherit the mask, and one without it would let the signal kill the process.
    pub fn install() -> io::Result<Self> {
        let set = SigSet::from_iter([signal::SIGINT, signal::SIGTERM, signal::SIGHUP]);
        set.thread_block()?;
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        Ok(Self(SignalFd::with_flags(&set, flags)?))
    }

    /// The next waiting signal. Never blocks.
    pub fn take(&self) -> Option<Signal> {
        let info = self.0.read_signal().ok()??;
        Some(if info.ssi_signo == signal::SIGHUP as u32 {
            Signal::Reload
        } else {
            Signal::Stop
        })
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
