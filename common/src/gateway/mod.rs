//! What the gateway does to one packet. The kernel programs, `fairlag analyze` and the simulator
//! all run this code: parse a [`Packet`], find its [`Flow`], and carry out the [`Verdict`].
//!
//! Times are plain integers here, because these types are map layouts: `_ns` and `now` are
//! nanoseconds of the monotonic clock, `_us` microseconds, and a pace is bytes per second.

mod ack_clock;
mod band;
mod barrier;
mod calendar;
pub mod checksum;
mod classify;
mod decide;
mod delivery;
mod enforce;
mod fast_lane;
mod flow;
mod forecast;
mod handshake;
mod line;
mod link_layer;
mod maps;
mod meter;
mod note;
mod options;
mod own_ports;
mod pacer;
mod packet;
mod rtt;
mod segment;
mod signature;
mod tcp;
mod units;
mod window;
mod work;

pub use calendar::{Calendar, Tempo};
pub use classify::Class;
pub use flow::{Control, Flow};
pub use link_layer::{Encoding, LinkLayer};
pub use maps::{
    Allowance, Counter, Counters, Direction, FlowKey, GRANTS_AT_ONCE, Grant, HeldFrame, HeldPacket,
    MAX_HELD_FRAME, Metadata, REPLAY_MARK, Report, RttReport, Settings, SettingsEntry, Traffic,
    UNLIMITED,
};
pub use note::Note;
pub use packet::{Merged, Packet};
pub use work::{Fate, Verdict, Work};

/// What the kernel programs and the daemon share besides. It is not a supported interface.
#[doc(hidden)]
pub mod internal {
    pub use super::band::{Band, BandNotes, SCHEDULER};
    pub use super::line::{
        CARRIER, InterfaceRole, LOW_INTERFACES, LineTotals, MAX_LINES, OWN_PACKETS, Route,
        RoutedReport, Totals,
    };
    pub use super::own_ports::OwnPorts;
}
