//! A program that runs on a [`Host`], and is killed when its handle is dropped.

use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::Host;

/// A running or finished program.
pub struct Process {
    title: String,
    child: Child,
    log: PathBuf,
    host: Host,
}

/// Polls `condition` until it holds. `what` completes "waited in vain until ...".
pub fn wait_until(
    what: &str,
    timeout: Duration,
    mut condition: impl FnMut() -> Result<bool>,
) -> Result<()> {
    // A guest whose clock skips idle time runs through minutes while it waits for one file.
    let racing = std::env::var_os("FAIRLAG_CLOCK_SKIPS_IDLE").is_some();
    let timeout = timeout * if racing { 100 } else { 1 };
    let start = Instant::now();
    while !condition()? {
        let waited = start.elapsed();
        if waited > timeout {
            bail!("waited {timeout:?} in vain until {what}");
        }
        // Short waits end promptly, and long ones cost little.
        thread::sleep((waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
    Ok(())
}

impl Process {
    pub(crate) fn new(host: Host, title: String, child: Child, log: PathBuf) -> Self {
        Self {
            title,
            child,
            log,
            host,
        }
    }

    /// The process ID, as seen from outside the host.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The host that it runs on.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// What it has written to standard output so far.
    pub fn stdout(&self) -> String {
        self.read("out")
    }

    /// What it has written to standard error so far.
    pub fn stderr(&self) -> String {
        self.read("err")
    }

    /// Whether it has not ended yet.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Sends it a signal. It is an error if it has ended.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.ensure_running()?;
        Ok(kill(Pid::from_raw(self.id().try_into()?), signal)?)
    }

    /// Waits for its end.
    pub fn wait(&mut self, timeout: Duration) -> Result<ExitStatus> {
        wait_until("it ends", timeout, || Ok(!self.is_running()))
            .with_context(|| format!("{}: {}", self.title, self.stderr().trim()))?;
        Ok(self.child.wait()?)
    }

    /// Waits for it to end in success, and returns its standard output.
    pub fn finish(mut self, timeout: Duration) -> Result<String> {
        let status = self.wait(timeout)?;
        ensure!(status.success(), self.obituary(status));
        Ok(self.stdout())
    }

    /// An error that holds its last words, if it has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!(self.obituary(status)),
            None => Ok(()),
        }
    }

    fn obituary(&self, status: ExitStatus) -> String {
        let words = Some(self.stderr()).filter(|words| !words.is_empty());
        let words = words.unwrap_or_else(|| self.stdout());
        format!("{} ended ({status}): {}", self.title, words.trim())
    }

    fn read(&self, stream: &str) -> String {
        let bytes = fs::read(self.log.with_extension(stream)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
