//! Real relays in namespaces. Their clocks, and those of their clients, are seconds apart.

mod commands;
mod languages;
mod play;
mod public;
mod rig;
