//! Messages that are only a command and attributes. The crates that know these families in full
//! bring an async runtime along.

use std::convert::Infallible;
use std::ffi::CStr;
use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};

use super::Netlink;

/// The number of the generic family with this name. `NotFound` if the kernel lacks it.
pub(crate) fn family(generic: &Netlink, name: &CStr) -> io::Result<u16> {
    let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, name.to_bytes_with_nul());
    let question = Message::new(
        libc::GENL_ID_CTRL as u16,
        libc::CTRL_CMD_GETFAMILY as u8,
        &[name],
    );
    let answers = generic.request(question, 0)?;
    let family = answers
        .iter()
        .find_map(|answer| answer.number(libc::CTRL_ATTR_FAMILY_ID as u16));
    Ok(family.ok_or(io::ErrorKind::NotFound)? as u16)
}

/// A message of generic netlink, or of netfilter, whose header has the same length.
pub(crate) struct Message {
    family: u16,
    command: u8,
    pub(crate) attributes: Vec<u8>,
}

/// Length of `struct genlmsghdr`.
const HEADER: usize = 4;

impl Message {
    pub(crate) fn new(family: u16, command: u8, list: &[(u16, &[u8])]) -> Self {
        Self {
            family,
            command,
            attributes: emit(list),
        }
    }

    pub(crate) fn number(&self, kind: u16) -> Option<u32> {
        number(&self.attributes, kind)
    }
}

/// Attributes of these kinds and values, as they are sent.
pub(crate) fn emit(list: &[(u16, &[u8])]) -> Vec<u8> {
    let list = Vec::from_iter(
        list.iter()
            .map(|(kind, value)| DefaultNla::new(*kind, value.to_vec())),
    );
    let mut attributes = vec![0; list.as_slice().buffer_len()];
    list.as_slice().emit(&mut attributes);
    attributes
}

/// The values of the attributes of this kind.
pub(crate) fn all(attributes: &[u8], kind: u16) -> impl Iterator<Item = &[u8]> {
    let attributes = NlasIterator::new(attributes).map_while(Result::ok);
    attributes
        .filter(move |it| it.kind() == kind)
        .filter_map(|found| {
            let (end, length) = (usize::from(found.length()), found.value_length());
            found.into_inner().get(end - length..end)
        })
}

pub(crate) fn find(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    all(attributes, kind).next()
}

pub(crate) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.strip_suffix(b"\0").unwrap_or(value)).into_owned()
}

pub(crate) fn ip_address(value: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    v4.or(<[u8; 16]>::try_from(value).map(IpAddr::from)).ok()
}

pub(crate) fn number(attributes: &[u8], kind: u16) -> Option<u32> {
    match *find(attributes, kind)? {
        [a] => Some(a.into()),
        [a, b] => Some(u16::from_ne_bytes([a, b]).into()),
        [a, b, c, d] => Some(u32::from_ne_bytes([a, b, c, d])),
        _ => None,
    }
}

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        HEADER + self.attributes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer[..HEADER].copy_from_slice(&[self.command, 1, 0, 0]);
        buffer[HEADER..].copy_from_slice(&self.attributes);
    }
}

impl NetlinkDeserializable for Message {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self {
            family: header.message_type,
            command: payload.first().copied().unwrap_or(0),
            attributes: payload.get(HEADER..).unwrap_or_default().to_vec(),
        })
    }
}
