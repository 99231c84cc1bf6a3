//! Authenticated, replay-proof links over UDP that carry opaque messages: several to a frame when
//! they are small, in fragments when they are large. Nothing is retransmitted or encrypted.
//!
//! A [`Dialer`] keeps one link up to a [`Listener`], which accepts many. Neither makes any state
//! for a datagram before its tag is checked.

mod dialer;
mod frame;
mod key;
mod link;
mod listener;
mod records;
mod replay;
mod round_trip;
mod tagger;

pub(crate) use dialer::{Dialer, Heard};
pub(crate) use frame::MAX_FRAME;
pub use key::{Key, KeyFileError, Keyring, Seed};
pub(crate) use link::{Link, clock, since};
pub(crate) use listener::{LinkId, Listener};
