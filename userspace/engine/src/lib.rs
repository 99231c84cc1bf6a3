//! Every algorithm and wire format of fairlag. Time is an argument: nothing here reads a clock,
//! opens a socket or starts a thread.

#![forbid(unsafe_code)]

mod rate;
mod time;

pub use rate::{Rate, RateError};
pub use time::Instant;
