//! A message of rtnetlink: a fixed header, and attributes that are read only when asked for.
//!
//! The gateway uses these in the place of the crate that knows all of rtnetlink. That crate parses
//! every kind of link and filter, which takes an eighth of a router's binary.

use std::io;

use netlink_packet_core::{NetlinkDeserializable, NetlinkHeader, NetlinkSerializable};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::generic::{find, number};

#[derive(Clone, Debug)]
pub(crate) struct Message<H> {
    /// One of the `RTM_*` numbers.
    pub(crate) command: u16,
    pub(crate) header: H,
    pub(crate) attributes: Vec<u8>,
}

impl<H: FromBytes + IntoBytes + Immutable> Message<H> {
    /// With a header of zeros, which in a dump asks for every object.
    pub(crate) fn blank(command: u16) -> Self {
        Self {
            command,
            header: H::new_zeroed(),
            attributes: Vec::new(),
        }
    }

    pub(crate) fn find(&self, kind: u16) -> Option<&[u8]> {
        find(&self.attributes, kind)
    }

    pub(crate) fn number(&self, kind: u16) -> Option<u32> {
        number(&self.attributes, kind)
    }

    /// Its header and attributes, as they are sent.
    pub(crate) fn payload(&self) -> Vec<u8> {
        [self.header.as_bytes(), &self.attributes].concat()
    }

    pub(crate) fn parse(command: u16, payload: &[u8]) -> io::Result<Self> {
        let (header, attributes) =
            H::read_from_prefix(payload).map_err(|_| io::ErrorKind::InvalidData)?;
        Ok(Self {
            command,
            header,
            attributes: attributes.to_vec(),
        })
    }
}

impl<H: FromBytes + IntoBytes + Immutable> NetlinkSerializable for Message<H> {
    fn message_type(&self) -> u16 {
        self.command
    }

    fn buffer_len(&self) -> usize {
        size_of::<H>() + self.attributes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.payload());
    }
}

impl<H: FromBytes + IntoBytes + Immutable> NetlinkDeserializable for Message<H> {
    type Error = io::Error;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> io::Result<Self> {
        Self::parse(header.message_type, payload)
    }
}
