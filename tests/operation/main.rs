//! Running fairlag as an operator does: configuring it, watching it, and limiting its privileges.

mod config;
mod control;
mod doctor;
mod manuals;
mod metrics;
mod privileges;
mod scene;
mod top;
mod uci;
