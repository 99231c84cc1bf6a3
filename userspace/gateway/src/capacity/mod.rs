//! Estimates a link's capacity from the traffic that crosses it, with no probes of its own.
//!
//! While a queue stands the link is full, so what it delivers is its capacity. The estimator takes
//! that, drains the queue, rests, and then offers more until a queue forms again. A queue that
//! does not drain when the load is cut is not ours, and what was concluded from it is undone.
//!
//! An *offer* is the part of the estimated capacity that the flows are allowed. It is below one
//! at rest and while a queue drains, and above one during a probe.

mod episode;
mod estimator;
mod observation;
mod saturation;
mod tuning;

pub(crate) use estimator::CapacityEstimator;
pub(crate) use observation::Observation;
pub(crate) use tuning::SCHEDULED;
