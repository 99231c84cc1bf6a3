//! nftables' flowtables, which forward packets past the usual path.

use std::io;

use netlink_sys::protocols::NETLINK_NETFILTER;

use super::{Module, module};
use crate::netlink::Netlink;
use crate::netlink::generic::{Message, find};

// From linux/netfilter/nf_tables.h.
const GET_FLOWTABLE: u16 = (libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | 23;
const ATTR_TABLE: u16 = 1;
const ATTR_NAME: u16 = 2;
const ATTR_FLAGS: u16 = 7;
const FLAG_HARDWARE: u32 = 1;

/// A flowtable.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Flowtable {
    /// The table that holds it.
    pub table: String,
    /// Its name.
    pub name: String,
    /// Whether it hands flows to the hardware.
    pub hardware: bool,
}

/// Lists the flowtables. That takes `CAP_NET_ADMIN`.
pub fn flowtables() -> io::Result<Vec<Flowtable>> {
    // There are none without the module, and asking would load it.
    if module("nf_tables") == Module::Installed {
        return Ok(Vec::new());
    }
    let question = Message::new(GET_FLOWTABLE, libc::AF_UNSPEC as u8, &[]);
    let answers = match Netlink::open(NETLINK_NETFILTER).and_then(|it| it.dump(question)) {
        // A kernel without nftables.
        Err(error)
            if matches!(
                error.raw_os_error(),
                Some(libc::EPROTONOSUPPORT | libc::EINVAL)
            ) =>
        {
            Vec::new()
        }
        answers => answers?,
    };
    let flowtable = |answer: &Message| {
        let text = |kind| {
            let bytes = find(&answer.attributes, kind).unwrap_or_default();
            String::from_utf8_lossy(bytes)
                .trim_end_matches('\0')
                .to_owned()
        };
        Flowtable {
            table: text(ATTR_TABLE),
            name: text(ATTR_NAME),
            hardware: u32::from_be(answer.number(ATTR_FLAGS).unwrap_or(0)) & FLAG_HARDWARE != 0,
        }
    };
    Ok(answers.iter().map(flowtable).collect())
}
