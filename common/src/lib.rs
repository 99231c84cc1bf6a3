//! What the kernel programs and user space share: map layouts, header parsing, flow classes and
//! window arithmetic. Code that handles packets is written once, here.

#![no_std]

pub mod frame;
pub mod gateway;
pub mod ip;
pub mod steer;
