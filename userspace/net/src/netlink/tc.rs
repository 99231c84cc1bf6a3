//! Traffic control's messages. A qdisc that we put back gets the very bytes that it had.

use std::io;
use std::os::fd::RawFd;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Netlink;
use super::generic::{emit, find, text};

/// The parent of a root qdisc, and that of `ingress` and `clsact`.
pub(crate) const ROOT: u32 = u32::MAX;
pub(crate) const INGRESS: u32 = 0xffff_fff1;

/// The parents of the filters on each side of a clsact qdisc.
pub(crate) const INGRESS_HOOK: u32 = 0xffff_fff2;
pub(crate) const EGRESS_HOOK: u32 = 0xffff_fff3;

/// From linux/pkt_cls.h.
const BPF_FD: u16 = 6;
const BPF_NAME: u16 = 7;

/// The offset of `drops` in `struct tc_stats`.
const STATS_DROPS: usize = 12;

/// `struct tcmsg`.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    family: u32,
    pub(crate) interface: u32,
    pub(crate) handle: u32,
    pub(crate) parent: u32,
    /// A filter's priority and protocol.
    pub(crate) info: u32,
}

/// A qdisc, a class or a filter.
pub(crate) type Message = super::message::Message<Header>;

impl Message {
    pub(crate) fn new(command: u16, interface: u32, parent: u32, handle: u32) -> Self {
        Self {
            command,
            header: Header {
                interface,
                parent,
                handle,
                ..Header::default()
            },
            attributes: Vec::new(),
        }
    }

    /// Gives it a kind, and that kind's options unless they are empty.
    pub(crate) fn with(mut self, kind: &str, options: &[u8]) -> Self {
        let kind = [kind.as_bytes(), b"\0"].concat();
        let list = [(libc::TCA_KIND, &kind[..]), (libc::TCA_OPTIONS, options)];
        self.attributes = emit(&list[..1 + usize::from(!options.is_empty())]);
        self
    }

    /// A filter for all protocols that runs a program of this descriptor and name. `more` are further
    /// options.
    pub(crate) fn bpf_filter(
        interface: u32,
        parent: u32,
        priority: u16,
        (fd, name): (RawFd, &str),
        more: &[u8],
    ) -> Self {
        let name = [name.as_bytes(), b"\0"].concat();
        let options = [&emit(&[(BPF_FD, fd.as_bytes()), (BPF_NAME, &name)]), more].concat();
        let mut filter =
            Self::new(libc::RTM_NEWTFILTER, interface, parent, 0).with("bpf", &options);
        filter.header.info =
            u32::from(priority) << u16::BITS | u32::from((libc::ETH_P_ALL as u16).to_be());
        filter
    }

    /// Makes the object, or changes it.
    pub(crate) fn set(self, netlink: &Netlink) -> io::Result<()> {
        netlink
            .request(self, NLM_F_CREATE | NLM_F_REPLACE)
            .map(drop)
    }

    pub(crate) fn kind(&self) -> String {
        text(self.find(libc::TCA_KIND).unwrap_or_default())
    }

    pub(crate) fn options(&self) -> &[u8] {
        self.find(libc::TCA_OPTIONS).unwrap_or_default()
    }

    /// A qdisc's count of dropped packets, which wraps.
    pub(crate) fn drops(&self) -> Option<u32> {
        let field = self.find(libc::TCA_STATS)?.get(STATS_DROPS..)?;
        field.first_chunk().copied().map(u32::from_ne_bytes)
    }

    /// The name of a BPF filter's program.
    pub(crate) fn program(&self) -> Option<String> {
        find(self.options(), BPF_NAME)
            .filter(|_| self.kind() == "bpf")
            .map(text)
    }
}

/// The qdiscs of all interfaces.
pub(crate) fn qdiscs(netlink: &Netlink) -> io::Result<Vec<Message>> {
    netlink.dump(Message::blank(libc::RTM_GETQDISC))
}

/// The filters of an interface under this parent.
pub(crate) fn filters(netlink: &Netlink, interface: u32, parent: u32) -> io::Result<Vec<Message>> {
    netlink.dump(Message::new(libc::RTM_GETTFILTER, interface, parent, 0))
}
