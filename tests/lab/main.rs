//! The lab itself: its networks carry real traffic as planned, and leave nothing behind.

mod command;
mod networks;
