//! The logic of fairlag's gateway: it shares a home's internet link among the flows that cross it.
//!
//! The kernel programs report on each active flow. The [`Controller`] takes those reports, learns
//! the link's capacity where the [`Policy`] does not give it, and on each tick makes a [`Plan`] of
//! paces for the programs to keep. It reads no clock and makes no system call. The [`Analyzer`]
//! runs the programs' own classifier over a capture.
//!
//! ```
//! use fairlag_common::gateway::{Counters, Direction};
//! use fairlag_core::Instant;
//! use fairlag_gateway::{Controller, Policy};
//!
//! let policy = Policy {
//!     down: "20mbit".parse()?,
//!     ..Policy::default()
//! };
//! let mut controller = Controller::new(policy, 1024, Instant::ZERO);
//! let plan = controller.tick(Instant::ZERO, &Counters::default());
//!
//! // The first download may have 96% of the link. A pace is in bytes per second.
//! assert_eq!(plan.settings.default_pace[Direction::Down as usize], 2_400_000);
//! # Ok::<(), fairlag_gateway::CapacityError>(())
//! ```

#![forbid(unsafe_code)]

mod allowance;
mod analyze;
mod capacity;
mod carrier;
mod ceiling;
mod controller;
mod delay_tracker;
mod delivery;
mod device_rules;
mod flow;
mod games;
mod held;
mod line;
mod link;
mod medium;
mod overbooking;
mod policy;
mod queue_estimator;
mod reason;
mod rules;
mod share;
mod truncated;
mod units;

pub use analyze::{AnalyzedFlow, Analyzer};
pub use controller::{Controller, Plan};
pub use device_rules::{DeviceRule, DeviceRules};
pub use flow::FlowRates;
pub use games::{Cause, Client, GameJournal, GameSession, Grounds, Percentiles, Spike};
pub use held::{HeldQueue, ReleaseQueue};
pub use link::LinkStatus;
pub use policy::{Capacity, CapacityError, Policy};
pub use reason::Reason;
pub use rules::{Mac, Ports, Prefix, Protocol, Rule, RuleError};
