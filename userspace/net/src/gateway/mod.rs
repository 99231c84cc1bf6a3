//! The gateway's kernel side: its programs and maps, and their places on the interfaces.

mod attach;
mod bypass;
mod datapath;
mod flow_table;
mod holder;
mod home;
mod interfaces;
mod internet;
mod object;
mod offloads;
mod plain;
mod ports;
mod replay;
mod ring;
mod routes;
mod snapshot;
mod sys;
mod uplink;
mod wifi;

use std::error::Error;
use std::io;

pub use attach::{Hook, HookInUse};
pub use bypass::{Bypass, BypassWatch};
pub use datapath::Datapath;
pub use flow_table::FlowTable;
pub use ports::{PortState, Ports};
pub use snapshot::{Snapshot, SnapshotRequest};
pub use wifi::{MacLimit, Radio, Wifi, Wireless};

/// What the daemon needs besides. It is not a supported interface.
#[doc(hidden)]
pub mod internal {
    pub use super::ports::{InternetLink, Place};
    pub use super::uplink::{Order, Scheduler, Uplinks};
}

/// Why the gateway cannot do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum GatewayError {
    /// The process lacks a capability.
    #[error(
        "not permitted to {0}: run as root (sudo), or with CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON"
    )]
    Privileges(String),
    /// A call into the kernel failed.
    #[error("cannot {action}: {cause}")]
    Kernel {
        /// What was attempted.
        action: String,
        /// The innermost error.
        cause: String,
    },
    /// Something else is in the way. The text names it, and the fix.
    #[error("{0}")]
    Conflict(String),
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The `errno` behind an error, however deep a library has buried it.
fn errno(error: &(dyn Error + 'static)) -> Option<i32> {
    causes(error).find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
}

/// Makes the error for a failed attempt to do `action`.
fn failed<E: Error + 'static>(action: impl Into<String>) -> impl FnOnce(E) -> GatewayError {
    |error| {
        let action = action.into();
        // A verifier's log is too long for the one line that the user gets.
        tracing::debug!("cannot {action}: {error}");
        match errno(&error) {
            Some(libc::EPERM) => GatewayError::Privileges(action),
            // Without it, the verifier forbids what the programs do with pointers.
            Some(libc::EACCES) if crate::survey::lacked_capabilities().contains(&"CAP_PERFMON") => {
                GatewayError::Privileges(action)
            }
            _ => {
                let cause = causes(&error)
                    .last()
                    .map(ToString::to_string)
                    .unwrap_or_default();
                GatewayError::Kernel { action, cause }
            }
        }
    }
}

/// The same for an action that the kernel cannot do without a module.
fn failed_without<E: Error + 'static>(
    module: &'static str,
    action: String,
) -> impl FnOnce(E) -> GatewayError {
    move |error| match crate::survey::module(module) {
        crate::survey::Module::Unseen if errno(&error) != Some(libc::EPERM) => {
            GatewayError::Kernel {
                action,
                cause: crate::survey::missing_module(module),
            }
        }
        _ => failed(action)(error),
    }
}
