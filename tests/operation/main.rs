//! Running fairlag as an operator does: configuring it, watching it, and limiting its privileges.

mod config;
mod control;
mod devices;
mod doctor;
mod manuals;
mod metrics;
mod page;
mod privileges;
mod scene;
mod top;
mod uci;
mod web;
