//! `fairlag relay`, what `status` and `players` show of it, and the commands that make its tokens
//! and check its stamps.

mod daemon;
mod options;
mod plan;
pub(crate) mod report;
pub(crate) mod stamps;
pub(crate) mod token;
mod worker;

pub(crate) use self::daemon::{RelayArgs, run};
pub(crate) use self::options::RelayOptions;

pub(crate) const ROLE: &str = "relay";
