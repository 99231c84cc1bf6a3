//! The gateway, end to end. These tests assert what is on the wire and what the daemon says, never
//! delay or speed: those are for scripts/bench.

mod analyze;
mod commands;
mod elastic;
mod faults;
mod first_run;
mod frames;
mod internet;
mod link_layer;
mod neighbours;
mod offloads;
mod routing;
mod transfers;
mod uplink;
