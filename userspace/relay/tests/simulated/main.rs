//! Whole relays and their clients, in virtual time.

mod convergence;
mod dropping;
mod floods;
mod gaps;
mod hostile;
mod interest;
mod multicast;
mod ordering;
mod rig;
mod roaming;
mod timing;
mod tokens;
mod vectors;
