//! Traffic control's messages, with their attributes as plain bytes. The crate that knows the rest
//! of rtnetlink lacks HTB and CAKE, and a qdisc that we put back must get the very bytes that it had.

use std::io;
use std::os::fd::RawFd;

use netlink_packet_core::{
    NLM_F_CREATE, NLM_F_REPLACE, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Netlink;
use super::generic::{emit, find};

/// The parent of a root qdisc, and that of `ingress` and `clsact`.
pub(crate) const ROOT: u32 = u32::MAX;
pub(crate) const INGRESS: u32 = 0xffff_fff1;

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
#[derive(Clone, Debug)]
pub(crate) struct Message {
    /// One of the `RTM_*` numbers.
    pub(crate) command: u16,
    pub(crate) header: Header,
    pub(crate) attributes: Vec<u8>,
}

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
        const BPF_FD: u16 = 6;
        const BPF_NAME: u16 = 7;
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
        let kind = find(&self.attributes, libc::TCA_KIND).unwrap_or_default();
        String::from_utf8_lossy(kind.strip_suffix(b"\0").unwrap_or(kind)).into_owned()
    }

    pub(crate) fn options(&self) -> &[u8] {
        find(&self.attributes, libc::TCA_OPTIONS).unwrap_or_default()
    }

    /// Its header and attributes, as they are sent.
    pub(crate) fn payload(&self) -> Vec<u8> {
        [self.header.as_bytes(), &self.attributes].concat()
    }

    pub(crate) fn parse(command: u16, payload: &[u8]) -> io::Result<Self> {
        let (header, attributes) =
            Header::read_from_prefix(payload).map_err(|_| io::ErrorKind::InvalidData)?;
        Ok(Self {
            command,
            header,
            attributes: attributes.to_vec(),
        })
    }
}

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        self.command
    }

    fn buffer_len(&self) -> usize {
        size_of::<Header>() + self.attributes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.payload());
    }
}

impl NetlinkDeserializable for Message {
    type Error = io::Error;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> io::Result<Self> {
        Self::parse(header.message_type, payload)
    }
}
