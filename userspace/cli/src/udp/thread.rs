//! A thread that owns ports and what is served on them. Others reach it only by sending it jobs.

use std::sync::mpsc;
use std::{io, process, thread};

use anyhow::anyhow;
use fairlag_net::io::Waker;

type Job<W> = Box<dyn FnOnce(&mut W) + Send>;

/// Other threads' way to a worker.
pub(crate) struct Handle<W> {
    jobs: mpsc::Sender<Job<W>>,
    waker: Waker,
}

impl<W: Send + 'static> Handle<W> {
    /// Gives `worker` one `turn` after another until the process ends. `waker` cuts a turn short.
    pub(crate) fn spawn(
        name: String,
        mut worker: W,
        waker: Waker,
        turn: fn(&mut W) -> io::Result<()>,
    ) -> io::Result<Self> {
        let (jobs, inbox) = mpsc::channel::<Job<W>>();
        thread::Builder::new().name(name).spawn(move || {
            // Better to end, and be restarted, than to keep ports that nobody serves.
            let _fatal = ExitOnDrop;
            loop {
                if let Err(error) = turn(&mut worker) {
                    return tracing::error!("cannot wait for datagrams: {error}");
                }
                inbox.try_iter().for_each(|job| job(&mut worker));
            }
        })?;
        Ok(Self { jobs, waker })
    }

    /// Runs `job` on the worker's thread, between two turns.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut W) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, answer) = mpsc::sync_channel(1);
        let _ = self
            .jobs
            .send(Box::new(move |worker| drop(reply.send(job(worker)))));
        self.waker.wake();
        answer
            .recv()
            .map_err(|_| anyhow!("a worker thread has ended"))
    }
}

struct ExitOnDrop;

impl Drop for ExitOnDrop {
    fn drop(&mut self) {
        process::exit(1);
    }
}
