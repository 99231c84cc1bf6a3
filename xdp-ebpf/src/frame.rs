//! [`Frame`] for XDP buffers and skbs, with bounds checks in the one shape the verifier follows.

use core::arch::asm;
use core::mem::{MaybeUninit, offset_of};

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::helpers::generated::bpf_skb_load_bytes;
use fairlag_common::frame::Frame;

use crate::PORTABLE;

/// No header lies further in. The verifier needs some bound on a variable offset.
const MAX_OFFSET: u32 = 0x3fff;

/// A pointer to `size` bytes at offset `at` of a region, whose bounds lie at offsets
/// `DATA` and `END` of `context`. Written in assembly because the optimiser rearranges the
/// comparison into forms from which the verifier learns nothing.
#[inline(always)]
fn linear<const DATA: usize, const END: usize>(
    context: *const u8,
    at: u32,
    size: usize,
) -> Option<*mut u8> {
    let mut at = u64::from(at);
    if PORTABLE && size > 1 {
        if at % 2 != 0 {
            return None;
        }
        // SAFETY: only computes. It shows the verifier that the offset is even.
        unsafe { asm!("{0} &= -2", inout(reg) at, options(nostack, nomem, pure)) };
    }
    let pointer: *mut u8;
    // SAFETY: reads two fields of the program's context, and only computes with them.
    unsafe {
        asm!(
            "if {at} > {max} goto 2f",
            "{pointer} = *(u32 *)({context} + {data})",
            "{end} = *(u32 *)({context} + {data_end})",
            "{pointer} += {at}",
            "{at} = {pointer}",
            "{at} += {size}",
            "if {at} <= {end} goto 3f",
            "2: {pointer} = 0",
            "3:",
            context = in(reg) context,
            at = inout(reg) at => _,
            size = in(reg) size,
            pointer = out(reg) pointer,
            end = out(reg) _,
            data = const DATA,
            data_end = const END,
            max = const MAX_OFFSET,
            options(nostack, readonly),
        );
    }
    (!pointer.is_null()).then_some(pointer)
}

/// `value`, after two XORs with the field at offset `FIELD` of `context`, of which the verifier
/// knows nothing.
#[inline(always)]
fn blurred<const FIELD: usize>(context: *const u8, value: u32) -> u32 {
    let mut value = u64::from(value);
    // SAFETY: reads a field of the program's context, and only computes with it.
    unsafe {
        asm!(
            "{unknown} = *(u32 *)({context} + {field})",
            "{value} ^= {unknown}",
            "{value} ^= {unknown}",
            context = in(reg) context,
            value = inout(reg) value,
            unknown = out(reg) _,
            field = const FIELD,
            options(nostack, readonly),
        );
    }
    value as u32
}

/// # Safety
/// `pointer` must point to `N` readable words.
#[inline(always)]
unsafe fn read_words<const N: usize>(pointer: *const u8) -> [u32; N] {
    // SAFETY: the caller's promise. Unless the object is portable, BPF loads from a packet need no
    // alignment, and a volatile one stays a single instruction.
    core::array::from_fn(|index| unsafe {
        let word = pointer.cast::<u32>().add(index);
        if !PORTABLE {
            return word.read_volatile();
        }
        let half = |index| word.cast::<u16>().add(index).read_volatile();
        core::mem::transmute::<[u16; 2], u32>([half(0), half(1)])
    })
}

/// The frame of an XDP program.
#[derive(Clone, Copy)]
pub struct XdpFrame(pub *mut xdp_md);

impl XdpFrame {
    /// A pointer to `size` writable bytes at offset `at`. `size` must be a constant.
    #[inline(always)]
    pub fn pointer(&self, at: u32, size: usize) -> Option<*mut u8> {
        linear::<{ offset_of!(xdp_md, data) }, { offset_of!(xdp_md, data_end) }>(
            self.0.cast(),
            at,
            size,
        )
    }

    /// The same for the start of the metadata that XDP has put in front of the frame.
    #[inline(always)]
    pub fn metadata(&self, size: usize) -> Option<*mut u8> {
        linear::<{ offset_of!(xdp_md, data_meta) }, { offset_of!(xdp_md, data) }>(
            self.0.cast(),
            0,
            size,
        )
    }
}

impl Frame for XdpFrame {
    #[inline(always)]
    fn blur(&self, value: u32) -> u32 {
        blurred::<{ offset_of!(xdp_md, rx_queue_index) }>(self.0.cast(), value)
    }

    #[inline(always)]
    fn words<const N: usize>(&self, at: u32) -> Option<[u32; N]> {
        // SAFETY: `pointer` checked the bounds.
        self.pointer(at, N * 4)
            .map(|pointer| unsafe { read_words(pointer) })
    }

    #[inline(always)]
    fn byte(&self, at: u32) -> Option<u8> {
        // SAFETY: `pointer` checked the bounds.
        self.pointer(at, 1)
            .map(|pointer| unsafe { pointer.read_volatile() })
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        let length: u64;
        // SAFETY: reads two fields of the program's context. In assembly, so that the
        // subtraction of the two pointers stays 64 bits wide.
        unsafe {
            asm!(
                "{length} = *(u32 *)({context} + 4)",
                "{start} = *(u32 *)({context} + 0)",
                "{length} -= {start}",
                context = in(reg) self.0,
                length = out(reg) length,
                start = out(reg) _,
                options(nostack, readonly),
            );
        }
        length as u32
    }
}

/// The frame of a tc program. Bytes outside the linear part are read through a helper.
#[derive(Clone, Copy)]
pub struct Skb(pub *mut __sk_buff);

impl Skb {
    /// A pointer to `size` bytes of the linear part, at offset `at`. If a program writes through
    /// it anywhere, the kernel first gives it a header of its own for each skb that shares one.
    #[inline(always)]
    pub fn pointer(&self, at: u32, size: usize) -> Option<*mut u8> {
        linear::<{ offset_of!(__sk_buff, data) }, { offset_of!(__sk_buff, data_end) }>(
            self.0.cast(),
            at,
            size,
        )
    }

    /// The same for the start of the metadata that XDP has put in front of the frame.
    #[inline(always)]
    pub fn metadata(&self, size: usize) -> Option<*mut u8> {
        linear::<{ offset_of!(__sk_buff, data_meta) }, { offset_of!(__sk_buff, data) }>(
            self.0.cast(),
            0,
            size,
        )
    }

    /// A word of the control block, which tc programs have to themselves. `index` must be a
    /// constant below five.
    #[inline(always)]
    pub fn control(&self, index: usize) -> u32 {
        // SAFETY: the kernel gave the program this context.
        unsafe { (&raw const (*self.0).cb[index]).read_volatile() }
    }

    /// Writes such a word.
    #[inline(always)]
    pub fn set_control(&self, index: usize, value: u32) {
        // SAFETY: the kernel gave the program this context.
        unsafe { (&raw mut (*self.0).cb[index]).write_volatile(value) }
    }

    #[inline(always)]
    fn copy<T>(&self, at: u32) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        // SAFETY: the helper fills all of `value` when it succeeds, and `T` is plain integers.
        unsafe {
            let size = size_of::<T>() as u32;
            let error = bpf_skb_load_bytes(self.0.cast(), at, value.as_mut_ptr().cast(), size);
            (error == 0).then(|| value.assume_init())
        }
    }
}

impl Frame for Skb {
    #[inline(always)]
    fn blur(&self, value: u32) -> u32 {
        blurred::<{ offset_of!(__sk_buff, len) }>(self.0.cast(), value)
    }

    #[inline(always)]
    fn words<const N: usize>(&self, at: u32) -> Option<[u32; N]> {
        match self.pointer(at, N * 4) {
            // SAFETY: `pointer` checked the bounds.
            Some(pointer) => Some(unsafe { read_words(pointer) }),
            None => self.copy(at),
        }
    }

    #[inline(always)]
    fn byte(&self, at: u32) -> Option<u8> {
        match self.pointer(at, 1) {
            // SAFETY: `pointer` checked the bounds.
            Some(pointer) => Some(unsafe { pointer.read_volatile() }),
            None => self.copy(at),
        }
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        // SAFETY: the kernel gave the program this context.
        unsafe { (*self.0).len }
    }
}

/// The linear part of an skb, which holds the headers of nearly every frame.
#[derive(Clone, Copy)]
pub struct LinearSkb(pub Skb);

impl Frame for LinearSkb {
    #[inline(always)]
    fn words<const N: usize>(&self, at: u32) -> Option<[u32; N]> {
        // SAFETY: `pointer` checked the bounds.
        (self.0.pointer(at, N * 4)).map(|pointer| unsafe { read_words(pointer) })
    }

    #[inline(always)]
    fn byte(&self, at: u32) -> Option<u8> {
        // SAFETY: `pointer` checked the bounds.
        (self.0.pointer(at, 1)).map(|pointer| unsafe { pointer.read_volatile() })
    }

    #[inline(always)]
    fn length(&self) -> u32 {
        self.0.length()
    }
}
