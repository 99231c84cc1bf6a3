//! The messages that describe interfaces.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::generic::{all, find, number, text};

/// From linux/if_link.h.
pub(crate) mod uapi {
    pub(crate) const IFNAME: u16 = 3;
    pub(crate) const MTU: u16 = 4;
    pub(crate) const LINK: u16 = 5;
    pub(crate) const MASTER: u16 = 10;
    pub(crate) const LINKINFO: u16 = 18;
    pub(crate) const STATS64: u16 = 23;
    pub(crate) const PHYS_SWITCH_ID: u16 = 36;
    pub(crate) const XDP: u16 = 43;
    pub(crate) const PROP_LIST: u16 = 52;
    pub(crate) const ALT_IFNAME: u16 = 53;
    pub(crate) const INFO_KIND: u16 = 1;
    pub(crate) const INFO_DATA: u16 = 2;
    pub(crate) const XDP_PROG_ID: u16 = 4;
    pub(crate) const UP: u32 = 1;
}

/// `struct ifinfomsg`.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    family: u16,
    /// One of the `ARPHRD_*` numbers.
    pub(crate) hardware: u16,
    pub(crate) index: u32,
    pub(crate) flags: u32,
    /// The flags that a request changes.
    pub(crate) changed: u32,
}

pub(crate) type Message = super::message::Message<Header>;

impl Message {
    pub(crate) fn name(&self) -> String {
        text(self.find(uapi::IFNAME).unwrap_or_default())
    }

    pub(crate) fn other_names(&self) -> Vec<String> {
        let properties = self.find(uapi::PROP_LIST).unwrap_or_default();
        all(properties, uapi::ALT_IFNAME).map(text).collect()
    }

    pub(crate) fn is_up(&self) -> bool {
        self.header.flags & uapi::UP != 0
    }

    /// `bridge`, `vlan` and the like. A real device has none.
    pub(crate) fn kind(&self) -> Option<String> {
        find(self.find(uapi::LINKINFO)?, uapi::INFO_KIND).map(text)
    }

    /// A number among the options of its kind.
    pub(crate) fn option(&self, option: u16) -> Option<u32> {
        number(find(self.find(uapi::LINKINFO)?, uapi::INFO_DATA)?, option)
    }

    pub(crate) fn xdp_program(&self) -> Option<u32> {
        number(self.find(uapi::XDP)?, uapi::XDP_PROG_ID)
    }

    /// What it has received and sent.
    pub(crate) fn bytes(&self) -> Option<u64> {
        // `struct rtnl_link_stats64` starts with the packets, and goes on with the bytes.
        let ([_, _, received, sent], _) =
            <[u64; 4]>::read_from_prefix(self.find(uapi::STATS64)?).ok()?;
        Some(received.wrapping_add(sent))
    }
}
