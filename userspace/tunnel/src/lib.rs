//! Authenticated, replay-proof links over UDP that carry opaque messages: several to a frame when
//! they are small, in fragments when they are large. Nothing is retransmitted or encrypted.
//!
//! The proxies talk to each other over such links, and so do the relays. A dialer keeps one link up
//! to a listener, which accepts many. Neither makes any state for a datagram before its tag is
//! checked. Those two types serve only fairlag's own crates. What a program needs from here is the
//! [`Keyring`], which both ends read from the same key file.
//!
//! ```
//! use fairlag_tunnel::{Key, KeyFileError, Keyring};
//!
//! // A real key is 32 random bytes. While keys are being changed, the file holds both, and the
//! // first is preferred.
//! let (new, old) = (Key::new([2; 32]), Key::new([1; 32]));
//! let file = format!("# The new key is first.\n{}{}", new.to_line(), old.to_line());
//! assert!(Keyring::parse(&file).is_ok());
//!
//! // A file that was cut short is refused, with the place of the fault.
//! let error = Keyring::parse(&file[..file.len() - 5]).unwrap_err();
//! assert_eq!(error, KeyFileError::Length { line: 3, digits: 60 });
//! ```

#![forbid(unsafe_code)]

mod cipher;
mod clock;
mod dialer;
mod frame;
mod gmac;
mod key;
mod link;
mod listener;
mod reassembly;
mod records;
mod replay;
mod session;
mod timing;

pub use key::{Key, KeyFileError, Keyring};

/// For fairlag's own crates. It is not a supported interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cipher::Cipher;
    pub use crate::clock::{clock, since};
    pub use crate::dialer::{Dialer, Heard};
    pub use crate::frame::MAX_FRAME;
    pub use crate::link::Link;
    pub use crate::listener::{LinkId, Listener};
    pub use crate::replay::ReplayWindow;
}
