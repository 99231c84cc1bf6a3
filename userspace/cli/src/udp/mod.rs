//! What the UDP daemons share: the proxies and the relay.

mod backend;
mod counts;
pub(crate) mod keys;
mod thread;
mod values;

pub(crate) use self::backend::{Backend, IoChoice, cannot_listen};
pub(crate) use self::counts::{Advisor, Counts, add_datagrams, list};
pub(crate) use self::thread::Handle;
pub(crate) use self::values::{Listen, Remote, Time, parsed};
