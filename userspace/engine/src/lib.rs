//! Every algorithm and wire format of fairlag. Time is an argument: nothing here reads a clock,
//! opens a socket or starts a thread.

#![forbid(unsafe_code)]

mod time;

pub use time::Instant;
