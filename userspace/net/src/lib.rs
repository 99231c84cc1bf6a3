//! fairlag's access to Linux: eBPF loading, AF_XDP, UDP sockets and netlink. All of the host's
//! unsafe code lives here.

pub mod clock;
pub mod emulation;
#[allow(dead_code, reason = "the roles that use it are not linked in yet")]
mod netlink;
pub mod signals;
pub mod wait;
