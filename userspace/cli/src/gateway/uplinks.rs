//! The thread that keeps the uplinks' schedulers at their rates. Each change takes the kernel's
//! lock on the network's configuration, which held frames must not wait for.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use fairlag_net::gateway::internal::{Order, Scheduler, Uplinks};

use super::faults::{Faults, Task};

/// A rate is passed on only when it has moved by more than one part in so many.
const PRECISION: u64 = 200;

/// What the run loop and the thread tell each other.
#[derive(Default)]
struct Mailbox {
    orders: Vec<Order>,
    /// Set to the internet links when others may have changed their qdiscs.
    review: Option<Vec<u32>>,
    has_news: bool,
    is_stopping: bool,
    states: BTreeMap<u32, Scheduler>,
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
            loop {
                let woken = shared.news.wait_while(shared.lock(), |it| !it.has_news);
                if woken.unwrap_or_else(PoisonError::into_inner).is_stopping {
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
