//! A thread that owns ports and what is served on them. Others reach it only by sending it jobs.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{io, process, thread};

use anyhow::anyhow;
use crossbeam_channel::{Sender, bounded};
use fairlag_core::Instant;
use fairlag_net::io::Waker;
use fairlag_net::wait;

/// The pause after a failed turn, so that a fault that lasts does not take a whole core.
const RETRY: Duration = Duration::from_millis(5);

/// Each caller waits for its answer, and so has only one job queued. This is room for the main thread
/// and all clients of the control socket. A further caller waits until the worker has taken a job.
const MAX_JOBS: usize = 64;

type Job<W> = Box<dyn FnOnce(&mut W) + Send>;

/// The handle through which other threads reach a worker.
pub(crate) struct WorkerHandle<W> {
    jobs: Sender<Job<W>>,
    waker: Waker,
    failures: Arc<AtomicUsize>,
}

impl<W: Send + 'static> WorkerHandle<W> {
    /// Gives `worker` one `turn` after another until the process ends. `waker` cuts a turn short.
    /// A turn that fails is counted and tried again.
    pub(crate) fn spawn(
        name: String,
        mut worker: W,
        waker: Waker,
        turn: fn(&mut W) -> io::Result<()>,
    ) -> io::Result<Self> {
        let (jobs, inbox) = bounded::<Job<W>>(MAX_JOBS);
        let failures = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&failures);
        thread::Builder::new().name(name).spawn(move || {
            // After a panic it is better to end, and be restarted, than to keep ports that nobody serves.
            let _fatal = ExitOnDrop;
            loop {
                if let Err(error) = turn(&mut worker) {
                    let count = counted.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
                    if count.is_power_of_two() {
                        tracing::warn!("cannot wait for datagrams, and will try again: {error} ({count} so far)");
                    }
                    thread::sleep(RETRY);
                }
                inbox.try_iter().for_each(|job| job(&mut worker));
            }
        })?;
        Ok(Self {
            jobs,
            waker,
            failures,
        })
    }

    /// How many turns have failed.
    pub(crate) fn failures(&self) -> u64 {
        self.failures.load(Ordering::Relaxed) as u64
    }

    /// Runs `job` on the worker's thread, between two turns.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut W) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, answer) = bounded(1);
        let _ = self
            .jobs
            .send(Box::new(move |worker| drop(reply.send(job(worker)))));
        self.waker.wake();
        answer
            .recv()
            .map_err(|_| anyhow!("a worker thread has ended"))
    }
}

/// Puts the main thread to sleep until a signal or the deadline. If that fails, the workers keep
/// running.
#[cfg(has_relay)]
pub(crate) fn wait_for_signal(signals: BorrowedFd, deadline: Option<Instant>) {
    wait_for_input([Some(signals)], deadline);
}

/// The same for a thread that has other sources besides its signals.
pub(crate) fn wait_for_input<const N: usize>(
    sources: [Option<BorrowedFd>; N],
    deadline: Option<Instant>,
) {
    /// Signals are still seen this often.
    const PAUSE: Duration = Duration::from_secs(1);
    if let Err(error) = wait::readable(sources, deadline) {
        tracing::warn!("cannot wait for signals, and will try again: {error}");
        thread::sleep(PAUSE);
    }
}

struct ExitOnDrop;

impl Drop for ExitOnDrop {
    fn drop(&mut self) {
        process::exit(1);
    }
}

#[cfg(test)]
mod tests {
    use fairlag_net::io::{Io, SocketIo};

    use super::*;

    #[test]
    fn failed_turns_are_counted_and_the_worker_goes_on() {
        let turn = |turns: &mut u32| {
            *turns += 1;
            if *turns <= 3 {
                return Err(io::ErrorKind::OutOfMemory.into());
            }
            thread::sleep(RETRY);
            Ok(())
        };
        let waker = SocketIo::new().unwrap().waker();
        let worker = WorkerHandle::spawn("worker".into(), 0, waker, turn).unwrap();
        while worker.call(|turns| *turns).unwrap() <= 3 {}
        assert_eq!(worker.failures(), 3);
    }
}
