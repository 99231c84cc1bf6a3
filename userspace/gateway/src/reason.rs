//! What the capacity estimator tells the user.

use std::fmt;

/// Why the estimate last moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// It is the rate that the user gave.
    Configured,
    /// The link has not been full yet.
    Guess,
    /// A queue formed at this rate.
    Queue,
    /// The link carried this rate without a queue.
    Carried,
    /// The delay stayed when the load was cut, so the estimate went back.
    LongerPath,
    /// Only one server saw the queue, so the estimate went back.
    DistantQueue,
    /// The user wants this direction left alone.
    Off,
    /// Flows that hide their round trips could go no faster.
    Saturated,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Configured => "configured",
            Self::Guess => "not measured yet: the link has not been full",
            Self::Queue => "a queue formed at this rate",
            Self::Carried => "the link carried this rate without a queue",
            Self::LongerPath => "restored: the delay did not come from the load",
            Self::DistantQueue => "restored: only one server saw the queue",
            Self::Saturated => "QUIC or a tunnel could go no faster",
            Self::Off => "off: its traffic is left alone",
        })
    }
}
