//! The two proxy daemons, and what `status` and `players` show of them.

mod agones;
mod busy_poll;
mod daemon;
mod filter;
mod listen_port;
mod names;
mod options;
mod ping;
mod plan;
mod player;
mod pool;
mod ports;
mod problems;
mod ranges;
pub(crate) mod report;
mod resolve;
mod role;
mod server;
mod settings;
mod tcp;
mod tokens;
mod worker;

pub(crate) use self::daemon::{ProxyArgs, run};
pub(crate) use self::options::{PlayerOptions, ServerOptions};
