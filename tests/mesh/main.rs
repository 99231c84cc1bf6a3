//! Real relays in namespaces. Their clocks, and those of their clients, are seconds apart.

mod commands;
mod play;
mod rig;
