//! How a frame is edited and copied on each hook.

use aya_ebpf::bindings::BPF_F_RECOMPUTE_CSUM;
use aya_ebpf::helpers::generated::{
    bpf_l4_csum_replace, bpf_skb_load_bytes, bpf_skb_pull_data, bpf_skb_store_bytes,
};
use fairlag_common::frame::Frame;
use fairlag_common::gateway::checksum::{self, Tail};
use fairlag_common::gateway::{Flow, HeldFrame, MAX_HELD_FRAME, Merged, Metadata, Packet};
use fairlag_common::ip::TCP;
use fairlag_ebpf::{LinearSkb, Skb, XdpFrame};

use crate::divert;

const TCP_WINDOW: u32 = 14;
const TCP_CHECKSUM: u32 = 16;

/// mac80211 reads a priority from 256 to 263 as the 802.11 user priority itself.
const WIFI_PRIORITY: u32 = 256;

pub trait Hook: Frame + Copy {
    /// The part that can be read without a helper.
    fn linear(self) -> impl Frame;

    /// A pointer to `size` writable bytes at offset `at` of that part.
    fn bytes_at(&self, at: u32, size: usize) -> Option<*mut u8>;

    fn merged(&self) -> Merged;

    /// The VLAN tag that belongs to the frame but is not in it, or zero.
    fn tag(&self, flow: &Flow, packet: &Packet) -> u32;

    /// Gives `None` if the packet stays as it is.
    fn set_window(&self, flow: &mut Flow, packet: &Packet, window: u16) -> Option<()>;

    fn set_traffic_class(&self, packet: &Packet, traffic_class: u8) -> Option<()>;

    fn set_priority(&self, priority: u8);

    /// The interface by which the frame entered the host, or zero for one of the host's own.
    fn ingress_ifindex(&self) -> u32;

    /// The interface whose hook has it.
    fn interface(&self) -> u32;

    /// Asks the filter behind this program to hold it. Gives `None` if that cannot be done.
    fn divert(&self, release_ns: u64) -> Option<()>;

    fn save_metadata(&self, metadata: &mut Metadata);

    fn copy_to(&self, held: &mut HeldFrame) -> Option<()>;
}

/// The first 16 bits of an IP header, with another traffic class.
#[inline(always)]
fn with_traffic_class(first: u16, packet: &Packet, traffic_class: u8) -> u16 {
    let shift = if packet.v6 { 4 } else { 0 };
    first & !(0xff << shift) | u16::from(traffic_class) << shift
}

#[inline(always)]
fn write_traffic_class(frame: &impl Hook, packet: &Packet, traffic_class: u8) -> Option<()> {
    let [first, _, _, _, _, sum] = Field::row(frame, packet.ip_at)?;
    let old = first.get();
    let new = with_traffic_class(old, packet, traffic_class);
    if !packet.v6 {
        sum.set(checksum::updated(sum.get(), old, new));
    }
    first.set(new);
    Some(())
}

/// A big-endian 16-bit field of a frame.
#[derive(Clone, Copy)]
struct Field(*mut u16);

impl Field {
    #[inline(always)]
    fn row<const N: usize>(frame: &impl Hook, at: u32) -> Option<[Self; N]> {
        let first = frame.bytes_at(at, 2 * N)?.cast::<u16>();
        Some(core::array::from_fn(|index| {
            Self(first.wrapping_add(index))
        }))
    }

    #[inline(always)]
    fn get(self) -> u16 {
        // SAFETY: `row` checked the bounds.
        u16::from_be(unsafe { self.0.read_volatile() })
    }

    #[inline(always)]
    fn set(self, value: u16) {
        // SAFETY: `row` checked the bounds.
        unsafe { self.0.write_volatile(value.to_be()) }
    }
}

impl Hook for XdpFrame {
    #[inline(always)]
    fn bytes_at(&self, at: u32, size: usize) -> Option<*mut u8> {
        self.pointer(at, size)
    }

    #[inline(always)]
    fn linear(self) -> impl Frame {
        self
    }

    #[inline(always)]
    fn merged(&self) -> Merged {
        Merged::default()
    }

    /// If the frames to the client have one tag more than this one, hardware took it off.
    #[inline(always)]
    fn tag(&self, flow: &Flow, packet: &Packet) -> u32 {
        if packet.ip_at <= flow.down_ip_at {
            flow.tag
        } else {
            0
        }
    }

    #[inline(always)]
    fn set_window(&self, flow: &mut Flow, packet: &Packet, window: u16) -> Option<()> {
        if packet.key.protocol != TCP.into() {
            return None;
        }
        let [field, sum, urgent] = Field::row(self, packet.transport_at + TCP_WINDOW)?;
        flow.offload.observe(packet, sum.get());
        if window == packet.window() {
            return None;
        }
        let old = Tail {
            window: packet.window(),
            checksum: sum.get(),
            urgent: urgent.get(),
        };
        let new = flow.offload.rewrite(packet, old, window);
        field.set(new.window);
        sum.set(new.checksum);
        urgent.set(new.urgent);
        Some(())
    }

    #[inline(always)]
    fn set_traffic_class(&self, packet: &Packet, traffic_class: u8) -> Option<()> {
        write_traffic_class(self, packet, traffic_class)
    }

    /// Only frames to the LAN get a priority, and XDP sees none of those.
    #[inline(always)]
    fn set_priority(&self, _: u8) {}

    #[inline(always)]
    fn ingress_ifindex(&self) -> u32 {
        // SAFETY: the kernel gave the program this context.
        unsafe { (*self.0).ingress_ifindex }
    }

    #[inline(always)]
    fn interface(&self) -> u32 {
        self.ingress_ifindex()
    }

    #[inline(always)]
    fn divert(&self, release_ns: u64) -> Option<()> {
        divert::issue_in_xdp(*self, release_ns)
    }

    #[inline(always)]
    fn save_metadata(&self, metadata: &mut Metadata) {
        *metadata = Metadata::default();
    }

    /// Linux 5.15 has no helper for this.
    #[inline(always)]
    fn copy_to(&self, held: &mut HeldFrame) -> Option<()> {
        held.length = self.length() as u16;
        held.from_tc = 0;
        if fairlag_ebpf::PORTABLE {
            for (byte, at) in held.bytes.iter_mut().zip(0..self.length()) {
                *byte = self.byte(self.blur(at))?;
            }
            return Some(());
        }
        let whole = self.length() & !7;
        for (chunk, at) in held
            .bytes
            .as_chunks_mut::<8>()
            .0
            .iter_mut()
            .zip((0..).step_by(8))
        {
            // The last chunk overlaps the one before it, and is shifted into its place.
            let from = if at < whole { at } else { self.length() - 8 };
            let [low, high] = self.words(self.blur(from))?.map(u64::from);
            *chunk = ((high << 32 | low).unbounded_shr(8 * (at - from))).to_le_bytes();
            if at >= whole {
                break;
            }
        }
        Some(())
    }
}

impl Hook for Skb {
    #[inline(always)]
    fn bytes_at(&self, at: u32, size: usize) -> Option<*mut u8> {
        self.pointer(at, size)
    }

    #[inline(always)]
    fn linear(self) -> impl Frame {
        LinearSkb(self)
    }

    #[inline(always)]
    fn merged(&self) -> Merged {
        Merged {
            // SAFETY: the kernel gave the program this context.
            segment_size: unsafe { (*self.0).gso_size },
        }
    }

    #[inline(always)]
    fn tag(&self, _: &Flow, _: &Packet) -> u32 {
        // SAFETY: the kernel gave the program this context.
        let skb = unsafe { &*self.0 };
        if skb.vlan_present == 0 {
            return 0;
        }
        (u32::from(u16::from_be(skb.vlan_proto as u16)) << 16 | skb.vlan_tci & 0xffff).to_be()
    }

    #[inline(always)]
    fn set_window(&self, flow: &mut Flow, packet: &Packet, window: u16) -> Option<()> {
        if window == packet.window() {
            return None;
        }
        // The helper costs as much as all the rest, and a finished checksum does not need it.
        if self.merged().segment_size == 0
            && let Some([field, sum]) = Field::row(self, packet.transport_at + TCP_WINDOW)
            && !flow.offload.is_in_doubt(packet, sum.get())
        {
            sum.set(checksum::updated(sum.get(), packet.window(), window));
            field.set(window);
            return Some(());
        }
        let (old, new) = (packet.window().to_be().into(), window.to_be().into());
        // The checksum lies behind the window. Once it has been made linear, so has the
        // window, and the store cannot fail and leave the two at odds.
        // SAFETY: the helper checks the offset. It knows whether the checksum is unfinished.
        let error =
            unsafe { bpf_l4_csum_replace(self.0, packet.transport_at + TCP_CHECKSUM, old, new, 2) };
        let [field] = Field::row(self, packet.transport_at + TCP_WINDOW).filter(|_| error == 0)?;
        field.set(window);
        Some(())
    }

    #[inline(always)]
    fn set_traffic_class(&self, packet: &Packet, traffic_class: u8) -> Option<()> {
        if !packet.v6 {
            // The stack itself needs the IP header in the linear part, but only behind ingress.
            return write_traffic_class(self, packet, traffic_class).or_else(|| {
                // SAFETY: the helper checks the length.
                unsafe { bpf_skb_pull_data(self.0, packet.transport_at) };
                write_traffic_class(self, packet, traffic_class)
            });
        }
        // No header checksum offsets the change in a sum that the NIC made of the frame.
        let old = (self.be32(packet.ip_at)? >> 16) as u16;
        let new = with_traffic_class(old, packet, traffic_class).to_be();
        let (from, flags) = ((&raw const new).cast(), BPF_F_RECOMPUTE_CSUM.into());
        // SAFETY: the helper reads the two bytes of `new`, and checks the offset.
        (unsafe { bpf_skb_store_bytes(self.0, packet.ip_at, from, 2, flags) } == 0).then_some(())
    }

    #[inline(always)]
    fn set_priority(&self, priority: u8) {
        // SAFETY: the kernel gave the program this context.
        unsafe { (*self.0).priority = WIFI_PRIORITY + u32::from(priority) };
    }

    #[inline(always)]
    fn ingress_ifindex(&self) -> u32 {
        // SAFETY: the kernel gave the program this context.
        unsafe { (*self.0).ingress_ifindex }
    }

    #[inline(always)]
    fn interface(&self) -> u32 {
        // SAFETY: the kernel gave the program this context.
        unsafe { (*self.0).ifindex }
    }

    #[inline(always)]
    fn divert(&self, release_ns: u64) -> Option<()> {
        divert::issue_in_tc(*self, release_ns);
        Some(())
    }

    #[inline(always)]
    fn save_metadata(&self, metadata: &mut Metadata) {
        // SAFETY: the kernel gave the program this context.
        let skb = unsafe { &*self.0 };
        metadata.mark = skb.mark;
        metadata.priority = skb.priority;
        metadata.hash = skb.hash;
        metadata.ingress_ifindex = skb.ingress_ifindex;
        metadata.tc_index = skb.tc_index;
        metadata.queue_mapping = skb.queue_mapping;
    }

    #[inline(always)]
    fn copy_to(&self, held: &mut HeldFrame) -> Option<()> {
        // In this form the verifier sees a length from 1 to the size of the buffer.
        let last = core::hint::black_box(u64::from(self.length()).wrapping_sub(1));
        if last >= MAX_HELD_FRAME as u64 {
            return None;
        }
        let length = last as u32 + 1;
        held.length = length as u16;
        held.from_tc = 1;
        // SAFETY: the kernel gave the program this context, and `length` fits the buffer.
        unsafe {
            let error =
                bpf_skb_load_bytes(self.0.cast(), 0, held.bytes.as_mut_ptr().cast(), length);
            (error == 0).then_some(())
        }
    }
}
