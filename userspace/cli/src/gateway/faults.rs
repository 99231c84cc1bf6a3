//! What has gone wrong since the start. None of it ends the daemon: each task is tried again, and
//! its failure is counted, logged, and shown in `status` for as long as it lasts.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fairlag_core::Instant;
use fairlag_net::clock;
use tracing::{info, warn};

use crate::output::printable;

/// A task that keeps failing, or fails on and off, is logged no more often than this.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Something that the daemon does again and again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Task {
    Wait,
    Pace,
    Release,
    Sync,
    Schedule,
    Sweep,
    FindBypasses,
}

/// The record of faults. Its clones share it, so that any thread can add to it.
#[derive(Clone, Default)]
pub(super) struct Faults(Arc<Mutex<Record>>);

#[derive(Default)]
struct Record {
    total: u64,
    tasks: BTreeMap<Task, Failure>,
}

#[derive(Default)]
struct Failure {
    /// The last error, until the task succeeds again.
    message: Option<String>,
    quiet_until: Instant,
    /// Whether the log's latest line about this task says that it fails.
    logged: bool,
}

impl Faults {
    fn lock(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes note of how `task` went, and gives its result if it has one.
    pub(super) fn check<T>(&self, task: Task, outcome: Result<T, impl Display>) -> Option<T> {
        match &outcome {
            Ok(_) => self.clear(task),
            Err(error) => self.note(task, printable(&error.to_string())),
        }
        outcome.ok()
    }

    fn note(&self, task: Task, message: String) {
        let Record { total, tasks } = &mut *self.lock();
        let failure = tasks.entry(task).or_default();
        let now = clock::now();
        *total += 1;
        if now >= failure.quiet_until {
            warn!("{message}; trying again ({total} faults so far)");
            failure.quiet_until = now + LOG_INTERVAL;
            failure.logged = true;
        }
        failure.message = Some(message);
    }

    pub(super) fn clear(&self, task: Task) {
        if let Some(failure) = self.lock().tasks.get_mut(&task)
            && let Some(message) = failure.message.take()
            && std::mem::take(&mut failure.logged)
        {
            info!("this has passed: {message}");
        }
    }

    pub(super) fn total(&self) -> u64 {
        self.lock().total
    }

    /// The errors of the tasks whose last attempt failed.
    pub(super) fn current(&self) -> Vec<String> {
        let record = self.lock();
        let failures = record.tasks.values();
        failures.filter_map(|it| it.message.clone()).collect()
    }
}
