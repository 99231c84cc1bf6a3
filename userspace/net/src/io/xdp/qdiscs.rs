//! Finds the interfaces on which the operator shapes traffic. AF_XDP bypasses every qdisc, and a
//! probe does not reveal one that happens to be idle.

use std::io;

use crate::netlink::{Netlink, tc};

/// The qdiscs that hosts have by default, and plain queues. `clsact` is only a hook for filters,
/// which container networks put on every interface. An `ingress` qdisc is not among these, since it
/// is there to police arrivals or to hand them to a shaper.
const PLAIN: [&str; 9] = [
    "bfifo",
    "clsact",
    "fq",
    "fq_codel",
    "mq",
    "noop",
    "noqueue",
    "pfifo",
    "pfifo_fast",
];

/// The indexes of the interfaces that have any other qdisc, at the root or below it.
pub(super) fn shaped_interfaces(netlink: &Netlink) -> io::Result<Vec<u32>> {
    let answers = match tc::qdiscs(netlink) {
        // The kernel was built without traffic control.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
        answers => answers?,
    };
    let shaped = answers.iter().filter(|it| !PLAIN.contains(&&*it.kind()));
    Ok(shaped.map(|it| it.header.interface).collect())
}
