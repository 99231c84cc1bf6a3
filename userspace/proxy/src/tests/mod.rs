//! The proxies in virtual time.

mod browsers;
mod conditions;
mod fairness;
mod hostile;
mod joining;
mod listeners;
mod mending;
mod network;
mod operation;
mod papers;
mod queries;
mod table;
mod waits;
mod world;

use std::time::Duration;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
