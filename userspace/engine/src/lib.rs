//! Every algorithm and wire format of fairlag. Time is an argument: nothing here reads a clock,
//! opens a socket or starts a thread.

#![forbid(unsafe_code)]

mod admission;
mod bucket;
mod event;
pub mod gateway;
mod host;
pub mod proxy;
mod rate;
pub mod relay;
#[cfg(test)]
mod testing;
mod time;
mod tunnel;

pub use event::Event;
pub use host::{Datagram, Host, Path, Port, Service};
pub use rate::{Rate, RateError};
pub use time::Instant;
pub use tunnel::{Key, KeyFileError, Keyring, Seed};
