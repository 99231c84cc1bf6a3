//! A background thread that has ended by the time its handle is gone.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

/// A thread that keeps the lab's time: it runs ahead of ordinary ones, and must sleep when idle.
pub(crate) struct Worker<T> {
    running: Option<(UnixStream, JoinHandle<io::Result<T>>)>,
}

/// How a worker sleeps, and learns that it is to stop.
pub(crate) struct Sleeper(UnixStream);

impl<T: Send + 'static> Worker<T> {
    pub(crate) fn spawn(
        work: impl FnOnce(Sleeper) -> io::Result<T> + Send + 'static,
    ) -> Result<Self> {
        let (stop, stopped) = UnixStream::pair()?;
        let thread = thread::Builder::new().spawn(move || {
            fairlag_net::emulation::run_promptly();
            work(Sleeper(stopped))
        })?;
        Ok(Self {
            running: Some((stop, thread)),
        })
    }
}

impl<T> Worker<T> {
    /// Stops the thread and returns its result.
    pub(crate) fn finish(mut self) -> Result<T> {
        self.join()
    }

    fn join(&mut self) -> Result<T> {
        let (stop, thread) = self.running.take().ok_or(anyhow!("stopped twice"))?;
        drop(stop);
        let result = thread
            .join()
            .map_err(|_| anyhow!("a lab thread panicked"))?;
        Ok(result?)
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        if self.running.is_some() {
            self.join().ok();
        }
    }
}

impl Sleeper {
    /// Sleeps until `input` is readable or `timeout` has passed. False means: stop now.
    pub(crate) fn sleep(&self, input: BorrowedFd, timeout: Option<Duration>) -> io::Result<bool> {
        let mut watched = [self.0.as_fd(), input].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match ppoll(&mut watched, timeout.map(Into::into), None) {
            Ok(_) | Err(Errno::EINTR) => Ok(watched[0].any() == Some(false)),
            Err(error) => Err(error.into()),
        }
    }
}
