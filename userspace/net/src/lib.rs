//! fairlag's access to Linux: eBPF loading, AF_XDP, UDP sockets and netlink. All of the host's
//! unsafe code lives here.

pub mod clock;
pub mod emulation;
pub mod gateway;
mod netlink;
pub mod signals;
pub mod wait;
