//! The thread that keeps the uplinks' schedulers at their rates. Each change takes the kernel's
//! lock on the network's configuration, which held frames must not wait for.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fairlag_net::gateway::internal::{Order, Scheduler, Uplinks};

use super::faults::{Faults, Task};

/// A rate is passed on only when it has moved by more than one part in so many.
const PRECISION: u64 = 200;

/// Dropped acknowledgements are counted over this time: several frames of a slow link.
const COUNT_INTERVAL: Duration = Duration::from_millis(50);

/// What the run loop and the thread tell each other.
#[derive(Default)]
struct Mailbox {
    orders: Vec<Order>,
    /// Set to the internet links when others may have changed their qdiscs.
    review: Option<Vec<u32>>,
    has_news: bool,
    is_stopping: bool,
    states: BTreeMap<u32, Scheduler>,
    /// The acknowledgements that each interface's scheduler drops in a second.
    thinned: BTreeMap<u32, f64>,
}

/// The schedulers' last counts of dropped acknowledgements, and their time.
#[derive(Default)]
struct DropCounts(Option<(Instant, BTreeMap<u32, u32>)>);

impl DropCounts {
    /// The drops in each second since the last counts, unless those are too recent.
    fn rates(&mut self, uplinks: &Uplinks) -> Option<BTreeMap<u32, f64>> {
        let now = Instant::now();
        if self
            .0
            .as_ref()
            .is_some_and(|(then, _)| now - *then < COUNT_INTERVAL)
        {
            return None;
        }
        // A failure counts as no drops, which only makes the load seem higher.
        let counts = uplinks.dropped_acks().unwrap_or_default();
        let (then, before) = self.0.replace((now, counts.clone()))?;
        let rate = |(interface, count): (u32, u32)| {
            let added = count.saturating_sub(*before.get(&interface)?);
            Some((interface, f64::from(added) / (now - then).as_secs_f64()))
        };
        Some(counts.into_iter().filter_map(rate).collect())
    }
}

#[derive(Default)]
struct Shared {
    mailbox: Mutex<Mailbox>,
    news: Condvar,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Mailbox> {
        self.mailbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn post(&self, change: impl FnOnce(&mut Mailbox)) {
        let mut mailbox = self.lock();
        change(&mut mailbox);
        mailbox.has_news = true;
        self.news.notify_one();
    }

    /// Does what the mailbox asks for.
    fn work(&self, uplinks: &mut Uplinks, faults: &Faults) {
        let (orders, review) = {
            let mut mailbox = self.lock();
            mailbox.has_news = false;
            (mailbox.orders.clone(), mailbox.review.take())
        };
        if let Some(links) = review {
            let outcome = uplinks.review(&links);
            faults.check(
                Task::Schedule,
                outcome.map_err(|it| format!("cannot read the qdiscs: {it}")),
            );
        }
        uplinks.follow(&orders);
        self.lock().states.clone_from(uplinks.states());
    }

    /// Counts dropped acknowledgements while an order asks for that. Gives when to come back.
    fn count(&self, uplinks: &Uplinks, counts: &mut DropCounts) -> Duration {
        if !self.lock().orders.iter().any(|it| it.counts_acks) {
            *counts = DropCounts::default();
            self.lock().thinned.clear();
            return Duration::MAX;
        }
        if let Some(rates) = counts.rates(uplinks) {
            self.lock().thinned = rates;
        }
        COUNT_INTERVAL
    }
}

/// Dropping this restores the uplinks' qdiscs.
#[derive(Default)]
pub(super) struct UplinkThread {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl UplinkThread {
    /// Does what has been asked so far, and then starts the thread.
    pub(super) fn start(&mut self, mut uplinks: Uplinks, faults: Faults) -> io::Result<()> {
        let shared = self.shared.clone();
        shared.work(&mut uplinks, &faults);
        let run = move || {
            let mut counts = DropCounts::default();
            loop {
                let wait = shared.count(&uplinks, &mut counts);
                let woken =
                    (shared.news).wait_timeout_while(shared.lock(), wait, |it| !it.has_news);
                if woken.unwrap_or_else(PoisonError::into_inner).0.is_stopping {
                    return;
                }
                shared.work(&mut uplinks, &faults);
            }
        };
        self.thread = Some(thread::Builder::new().name("uplinks".into()).spawn(run)?);
        Ok(())
    }

    pub(super) fn order(&self, orders: Vec<Order>) {
        let is_alike = |(new, old): (&Order, &Order)| {
            let rate = old.rate;
            Order { rate, ..*new } == *old
                && new.rate.bits().abs_diff(rate.bits()) <= rate.bits() / PRECISION
        };
        let known = &self.shared.lock().orders.clone();
        if known.len() != orders.len() || !orders.iter().zip(known).all(is_alike) {
            self.shared.post(|mailbox| mailbox.orders = orders);
        }
    }

    pub(super) fn review(&self, links: Vec<u32>) {
        self.shared.post(|mailbox| mailbox.review = Some(links));
    }

    /// The acknowledgements that an interface's scheduler drops in a second, if they are counted.
    pub(super) fn thinned(&self, interface: u32) -> f64 {
        (self.shared.lock().thinned.get(&interface).copied()).unwrap_or_default()
    }

    pub(super) fn state(&self, interface: u32) -> Option<Scheduler> {
        self.shared.lock().states.get(&interface).cloned()
    }
}

impl Drop for UplinkThread {
    fn drop(&mut self) {
        self.shared.post(|mailbox| mailbox.is_stopping = true);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
