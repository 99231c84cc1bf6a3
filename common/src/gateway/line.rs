//! The layouts that tell one internet line from another. A *line* is what has a capacity of its
//! own. It is usually one interface, but IPv4 and IPv6 may reach it by two.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::maps::{Counters, Report};

/// The most lines that are told apart. A power of two, so that a mask bounds an index.
pub const MAX_LINES: usize = 8;

/// Stands for the interface by which the host's own packets enter it.
pub const OWN_PACKETS: u32 = u32::MAX;

/// What an interface is to the gateway. One that is not listed has all of these at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C, align(8))]
pub struct InterfaceRole {
    /// All that enters by it comes from the home.
    pub home: u8,
    /// What enters by it is not for the programs on the internet links to control: those on the
    /// LAN have seen it, or it comes from the internet.
    pub covered: u8,
    /// The line that its packets cross.
    pub line: u8,
    /// Its packets cross that line wrapped in others.
    pub tunnel: u8,
    /// Its packets have no Ethernet header.
    pub raw_ip: u8,
    /// Some addresses behind it may be in the home, as on a router behind another.
    pub has_local: u8,
    /// It has the filters that hold frames in the kernel.
    pub diverts: u8,
    /// It is listed. Only the kernel's array of [low indices](LOW_INTERFACES) needs this.
    pub listed: u8,
}

/// The roles of interfaces with an index below this are in an array, which is quicker than a hash.
pub const LOW_INTERFACES: u32 = 1024;

/// How a flow reaches the internet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Route {
    /// As in the [`InterfaceRole`] by which its packets from the internet enter.
    pub line: u8,
    /// The same.
    pub tunnel: u8,
    /// It does not cross the LAN, so it is controlled on the internet link. The router's own flows
    /// are such, and those of its containers.
    pub own: u8,
    /// It is a tunnel whose inner flows are controlled. So it is left alone, and not counted again.
    pub carrier: u8,
}

impl Route {
    /// The index of its line.
    #[inline(always)]
    pub fn line(&self) -> usize {
        usize::from(self.line) % MAX_LINES
    }
}

/// The bit of an allowance's class that makes its flow a [carrier](Route::carrier).
pub const CARRIER: u32 = 1 << u8::BITS;

/// A record in the ring of reports.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RoutedReport {
    /// What the flow says.
    pub report: Report,
    /// The way that it takes.
    pub route: Route,
    unused: u32,
}

/// One line's running totals of bytes, each indexed by direction.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct LineTotals {
    /// What the flows are known to have got across it.
    pub delivered: [u64; 2],
    /// What they have passed to it, or taken from it.
    pub passed: [u64; 2],
    /// All that its interfaces have carried, if programs run on those.
    pub carried: [u64; 2],
    /// What has been booked in its calendars.
    pub booked: [u64; 2],
}

/// All that the programs count.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Totals {
    /// For the whole gateway.
    pub counters: Counters,
    /// For each line.
    pub lines: [LineTotals; MAX_LINES],
}
