//! What every kernel program needs: access to its frame, a licence and a panic handler.

#![no_std]
#![feature(asm_experimental_arch)]

mod frame;

pub use frame::{LinearSkb, Skb, XdpFrame};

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
