//! The ifb whose fq holds frames in the kernel, and the filters that send frames there.
//!
//! Both outlive a daemon that is killed. They then do nothing, since only our programs ask for a
//! hold, and the next daemon replaces them.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{io, thread};

use libc::{RTM_DELLINK, RTM_NEWLINK, RTM_NEWQDISC};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use zerocopy::IntoBytes;

use super::datapath::Datapath;
use super::interfaces::{self, Interface};
use super::{GatewayError, failed};
use crate::netlink::generic::{emit, find};
use crate::netlink::tc::{self, Message, ROOT};
use crate::netlink::{Netlink, link};
use crate::survey::{self, Module};

const NAME: &str = "fairlag-hold";

/// The filter's program.
pub(super) const PROGRAM: &str = "fairlag_divert";

/// The filter comes last, so that all others have seen a frame before it leaves.
pub(super) const PRIORITY: u16 = 0xfa17;

/// The frames that may wait, as in the daemon.
const LIMIT: u32 = 16_384;

/// No frame is held for longer than these take together.
const DRAIN_LOOKS: u32 = 100;
const DRAIN_INTERVAL: Duration = Duration::from_millis(10);

/// From linux/pkt_sched.h, linux/pkt_cls.h and linux/tc_act/tc_mirred.h.
mod uapi {
    pub(super) const FQ_PLIMIT: u16 = 1;
    pub(super) const FQ_FLOW_PLIMIT: u16 = 2;
    pub(super) const BPF_ACT: u16 = 1;
    pub(super) const ACT_KIND: u16 = 1;
    pub(super) const ACT_OPTIONS: u16 = 2;
    pub(super) const ACT_STOLEN: u32 = 4;
    pub(super) const MIRRED_PARMS: u16 = 2;
    pub(super) const EGRESS_REDIR: u32 = 1;
    /// Offsets in `struct tc_stats`.
    pub(super) const DROPS: usize = 12;
    pub(super) const QLEN: usize = 28;
}

/// Dropping this removes the ifb, once the frames that wait there have left.
pub(super) struct Holder {
    pub(super) index: u32,
    program: OwnedFd,
    _claim: UnixDatagram,
}

fn delete_link(netlink: &Netlink, index: u32) -> io::Result<()> {
    let mut message = link::Message::blank(RTM_DELLINK);
    message.header.index = index;
    netlink.request(message, 0).map(drop)
}

impl Holder {
    /// An error says why the daemon must hold the frames itself.
    pub(super) fn new(datapath: &mut Datapath, netlink: &Netlink) -> Result<Self, GatewayError> {
        let lacked = ["sch_fq", "ifb"]
            .into_iter()
            .find(|it| survey::module(it) == Module::Unseen);
        if let Some(module) = lacked {
            return Err(GatewayError::Conflict(format!(
                "the kernel lacks the module {module}"
            )));
        }
        let program = (datapath.descriptor(PROGRAM))
            .map_err(|_| GatewayError::Conflict("the kernel is older than 5.18".into()))?;
        let claim = SocketAddr::from_abstract_name("fairlag/gateway/holder")
            .and_then(|name| UnixDatagram::bind_addr(&name))
            .map_err(|_| GatewayError::Conflict(format!("another gateway has {NAME}")))?;
        let holder = Self {
            index: make_ifb(netlink).map_err(failed(format!("make the ifb {NAME}")))?,
            program,
            _claim: claim,
        };
        let options = emit(&[
            (uapi::FQ_PLIMIT, LIMIT.as_bytes()),
            (uapi::FQ_FLOW_PLIMIT, LIMIT.as_bytes()),
        ]);
        let qdisc = Message::new(RTM_NEWQDISC, holder.index, ROOT, 0).with("fq", &options);
        qdisc
            .set(netlink)
            .map_err(failed(format!("give {NAME} an fq qdisc")))?;
        Ok(holder)
    }

    fn qdisc(&self, netlink: &Netlink) -> Option<Message> {
        let qdiscs = tc::qdiscs(netlink).ok()?;
        (qdiscs.into_iter())
            .find(|it| it.header.interface == self.index && it.header.parent == ROOT)
    }

    /// Whether it would still give frames back on time.
    pub(super) fn is_intact(&self, netlink: &Netlink, all: &[Interface]) -> bool {
        // The list may be older than the ifb.
        let is_down = all.iter().any(|it| it.index == self.index && !it.is_up);
        !is_down && self.qdisc(netlink).is_some_and(|it| it.kind() == "fq")
    }

    /// The frames that it had no room for.
    pub(super) fn dropped(&self, netlink: &Netlink) -> Option<u32> {
        self.statistic(netlink, uapi::DROPS)
    }

    fn statistic(&self, netlink: &Netlink, offset: usize) -> Option<u32> {
        let qdisc = self.qdisc(netlink)?;
        let rest = find(&qdisc.attributes, libc::TCA_STATS)?.get(offset..)?;
        rest.first_chunk().copied().map(u32::from_ne_bytes)
    }

    /// Adds the filter to one side of an interface's clsact qdisc.
    pub(super) fn add_filter(
        &self,
        netlink: &Netlink,
        interface: u32,
        parent: u32,
    ) -> io::Result<()> {
        use uapi::*;
        // `struct tc_mirred`.
        let mirred = [0, 0, ACT_STOLEN, 0, 0, EGRESS_REDIR, self.index];
        let mirred = emit(&[(MIRRED_PARMS, mirred.as_bytes())]);
        let action = emit(&[
            (ACT_KIND, b"mirred\0"),
            (ACT_OPTIONS | libc::NLA_F_NESTED as u16, &mirred),
        ]);
        let actions = emit(&[(BPF_ACT, &emit(&[(1, &action)]))]);
        let program = (self.program.as_raw_fd(), PROGRAM);
        Message::bpf_filter(interface, parent, PRIORITY, program, &actions).set(netlink)
    }
}

/// Gives its index. One that a killed daemon left goes first.
fn make_ifb(netlink: &Netlink) -> io::Result<u32> {
    let existing = || {
        Ok::<_, io::Error>(
            interfaces::list(netlink)?
                .into_iter()
                .find(|it| it.name == NAME),
        )
    };
    if let Some(left) = existing()? {
        delete_link(netlink, left.index)?;
    }
    use link::uapi::{IFNAME, INFO_KIND, LINKINFO, UP};
    let mut message = link::Message::blank(RTM_NEWLINK);
    (message.header.flags, message.header.changed) = (UP, UP);
    message.attributes = emit(&[
        (IFNAME, &[NAME.as_bytes(), b"\0"].concat()),
        (LINKINFO, &emit(&[(INFO_KIND, b"ifb\0")])),
    ]);
    netlink.request(message, NLM_F_CREATE | NLM_F_EXCL)?;
    Ok(existing()?.ok_or(io::ErrorKind::NotFound)?.index)
}

impl Drop for Holder {
    fn drop(&mut self) {
        if let Ok(netlink) = Netlink::route() {
            for _ in 0..DRAIN_LOOKS {
                if self.statistic(&netlink, uapi::QLEN).unwrap_or(0) == 0 {
                    break;
                }
                thread::sleep(DRAIN_INTERVAL);
            }
            let _ = delete_link(&netlink, self.index);
        }
    }
}
