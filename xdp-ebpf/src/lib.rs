//! What every kernel program needs: access to its frame, a licence and a panic handler.

#![no_std]
#![feature(asm_experimental_arch)]

mod frame;

pub use frame::{LinearSkb, Skb, XdpFrame};

/// Whether the object is for processors that cannot read unaligned words, such as MIPS. There the
/// verifier must see that each access is aligned, and a header is aligned only to two bytes.
pub const PORTABLE: bool = cfg!(feature = "portable");

/// What `scripts/build-ebpf` calls in the place of a 64-bit division.
#[cfg(feature = "portable")]
#[unsafe(no_mangle)]
extern "C" fn fairlag_divide(dividend: u64, divisor: u64) -> u64 {
    fairlag_common::divide::divide(dividend, divisor)
}

/// Declares the object's licence and its panic handler. The verifier rejects the handler's
/// endless loop, so a program that could panic does not load.
#[macro_export]
macro_rules! kernel_object {
    () => {
        #[unsafe(link_section = "license")]
        #[unsafe(no_mangle)]
        static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo) -> ! {
            loop {}
        }
    };
}
