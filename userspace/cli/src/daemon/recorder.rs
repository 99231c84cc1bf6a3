//! The thread that samples a daemon's own status for its history.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::service::Role;
use crate::control::Query;
use crate::history::{History, PERIOD};
use crate::trends::{Snapshot, Trends};

/// Listing thousands of players must not keep the workers busy. So the pause after a sample is at
/// least this many times as long as the sample took.
const PAUSE_PER_WORK: u32 = 20;

/// Even then, each minute of the day gets a sample.
const LONGEST_PAUSE: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Recorder {
    trends: &'static Trends,
    history: Arc<Mutex<History>>,
}

impl Recorder {
    pub(super) fn new(role: &'static str, trends: &'static Trends) -> Self {
        let history = Arc::new(Mutex::new(History::new(role, trends)));
        Self { trends, history }
    }

    pub(super) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn start(self, role: Weak<Role>) -> io::Result<()> {
        let builder = thread::Builder::new().name("history".into());
        builder.spawn(move || self.run(&role)).map(drop)
    }

    fn run(&self, role: &Weak<Role>) {
        let started = Instant::now();
        let mut before: Option<Snapshot> = None;
        while let Some(role) = role.upgrade() {
            let asked = Instant::now();
            let now = snapshot(&role).ok();
            drop(role);
            let samples = self.trends.each_ref().map(|trend| {
                let now = now.as_ref()?;
                trend.read(now, before.as_ref().unwrap_or(now))
            });
            self.history().record(asked - started, samples);
            before = now.map(|now| Snapshot {
                rows: Vec::new(),
                ..now
            });
            // Waking just after each step begins gives every step one sample.
            let into_step = started.elapsed().as_nanos() % PERIOD.as_nanos();
            let until_next = PERIOD - Duration::from_nanos(into_step as u64);
            thread::sleep(until_next.max((asked.elapsed() * PAUSE_PER_WORK).min(LONGEST_PAUSE)));
        }
    }
}

fn snapshot(role: &Role) -> anyhow::Result<Snapshot> {
    let status = role.status()?;
    let time = Instant::now();
    let rows = match status["role"].as_str() {
        Some("server-proxy") => serde_json::from_str(&role.answer(Query::Players)?)?,
        _ => Vec::new(),
    };
    Ok(Snapshot { time, status, rows })
}
