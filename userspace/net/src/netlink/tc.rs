//! Traffic control's messages, with their attributes as plain bytes. The crate that knows the rest
//! of rtnetlink lacks HTB and CAKE, and a qdisc that we put back must get the very bytes that it had.

use std::io;

use netlink_packet_core::{NetlinkDeserializable, NetlinkHeader, NetlinkSerializable};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::generic::find;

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
        self.attributes = super::generic::emit(&list[..1 + usize::from(!options.is_empty())]);
        self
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
