//! What the UDP daemons share: the proxies and the relay.

mod addresses;
mod backend;
mod closing;
mod counts;
pub(crate) mod keys;
mod thread;

pub(crate) use self::addresses::{Listen, Remote, cannot_listen};
pub(crate) use self::backend::{Backend, IoChoice};
#[cfg(has_proxy)]
pub(crate) use self::closing::close_all;
pub(crate) use self::closing::take_io;
pub(crate) use self::counts::{Counts, WarningLimiter, add_datagrams, list};
pub(crate) use self::thread::WorkerHandle;
#[cfg(has_proxy)]
pub(crate) use self::thread::wait_for_input;
#[cfg(has_relay)]
pub(crate) use self::thread::wait_for_signal;
