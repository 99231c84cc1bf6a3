//! What the kernel programs and user space share: map layouts, header parsing, flow classes and
//! window arithmetic.
//!
//! Code that handles packets is written once, here. It is `no_std` and reads a frame through the
//! [`Frame`](frame::Frame) trait, so it runs the same on an XDP buffer, an skb or a slice.
//!
//! ```
//! use fairlag_common::gateway::{Direction, Merged, Packet};
//!
//! let datagram = [
//!     0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, // IPv4, UDP
//!     192, 168, 1, 2, 203, 0, 113, 5, // from the home to a server
//!     0xc3, 0x50, 0x6d, 0x38, 0, 8, 0, 0, // from port 50000 to 27960
//! ];
//! let mut packet = Packet::default();
//! packet.parse(&datagram[..], 0, Direction::Up, Merged::default()).expect("it is well formed");
//!
//! let (client, server) = packet.key.ends();
//! assert_eq!(client.to_string(), "192.168.1.2:50000");
//! assert_eq!(server.to_string(), "203.0.113.5:27960");
//! ```

#![no_std]

#[doc(hidden)]
pub mod divide;
pub mod frame;
pub mod gateway;
pub mod ip;
pub mod steer;
