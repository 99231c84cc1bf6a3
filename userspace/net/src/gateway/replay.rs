//! Puts a held frame back into the kernel, by running a small program on it that redirects it to
//! its interface. That needs no socket and no capability, and cannot send a frame the wrong way.

use std::io;

use aya::programs::{SchedClassifier, TestRun, TestRunOptions};
use fairlag_common::gateway::{
    Direction, HeldFrame, HeldPacket, MAX_HELD_FRAME, Merged, Packet, checksum,
};
use fairlag_common::ip::ETHERNET_HEADER;
use zerocopy::IntoBytes;

use super::errno;

pub(super) const PROGRAM: &str = "fairlag_replay";

const MACS: usize = 12;

/// The words of `struct __sk_buff` up to its control block, and the indices of those that are set.
const CONTEXT_WORDS: usize = 17;
const MARK: usize = 2;
const PRIORITY: usize = 8;
const INGRESS_IFINDEX: usize = 9;
const CONTROL_BLOCK: usize = 12;

/// Writes the frame as it would be on an Ethernet wire, and gives its length.
fn restore(held: &HeldFrame, out: &mut [u8]) -> Option<usize> {
    let bytes = held.bytes.get(..held.length.into())?;
    let tag = held.tag.to_ne_bytes();
    let (macs, inserted, rest): (&[u8], &[u8], _) = match (held.ip_at, held.tag) {
        // The redirect takes this header off again.
        (0, _) if bytes.first()? >> 4 == 6 => (&[0; MACS], &[0x86, 0xdd], bytes),
        (0, _) => (&[0; MACS], &[0x08, 0x00], bytes),
        (_, 0) => (&[], &[], bytes),
        _ => (bytes.get(..MACS)?, &tag, bytes.get(MACS..)?),
    };
    let mut length = 0;
    for part in [macs, inserted, rest] {
        out.get_mut(length..length + part.len())?
            .copy_from_slice(part);
        length += part.len();
    }
    // The kernel's note that hardware would finish the checksum did not come along.
    let frame = &mut out[..length];
    let ip_at = u32::from(held.ip_at) + (length - bytes.len()) as u32;
    let mut packet = Packet::default();
    packet.parse(&*frame, ip_at, Direction::Up, Merged::default())?;
    checksum::complete(frame, &packet)?;
    Some(length)
}

#[derive(Default)]
pub(super) struct Replayer {
    /// Linux 5.15 does not let a test run set the ingress interface.
    omits_ingress: bool,
}

impl Replayer {
    /// Tells whether the interface took the frame.
    pub(super) fn run(&mut self, program: &SchedClassifier, held: &HeldPacket) -> io::Result<bool> {
        let HeldPacket {
            frame, metadata, ..
        } = held;
        let mut bytes = [0; MAX_HELD_FRAME + ETHERNET_HEADER as usize];
        let Some(length) = restore(frame, &mut bytes) else {
            return Ok(false);
        };
        let mut context = [0_u32; CONTEXT_WORDS];
        context[MARK] = metadata.mark;
        context[PRIORITY] = metadata.priority;
        context[CONTROL_BLOCK..].copy_from_slice(&[
            frame.interface,
            u32::from(frame.down) | (metadata.on_internet_link as u32) << 1,
            metadata.hash,
            metadata.tc_index,
            metadata.queue_mapping,
        ]);
        let mut run = |ingress_ifindex| {
            context[INGRESS_IFINDEX] = ingress_ifindex;
            program.test_run(TestRunOptions {
                data_in: Some(&bytes[..length]),
                ctx_in: Some(context.as_bytes()),
                ..TestRunOptions::new()
            })
        };
        let outcome = match self.omits_ingress {
            true => run(0),
            false => run(metadata.ingress_ifindex).or_else(|error| match errno(&error) {
                Some(libc::EINVAL) => run(0).inspect(|_| self.omits_ingress = true),
                _ => Err(error),
            }),
        };
        Ok(outcome.map_err(io::Error::other)?.return_value == 0)
    }
}
