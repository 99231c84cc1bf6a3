//! Captures a datagram as the kernel sent it. When asked for a transmit time stamp, the kernel
//! returns the whole frame on the socket's error queue: once from each interface that it is queued
//! on, and once from the driver. By then routing, netfilter, IPsec and tc have all been applied.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;

/// `SO_TIMESTAMPING_OLD`. Before Linux 6.8 a control message may not use the newer number, which is
/// what a 32-bit libc may give. No time is read, so its width does not matter.
pub(super) const SO_TIMESTAMPING: i32 = 37;

/// What a traced datagram asks for.
pub(super) const REQUEST: u32 =
    libc::SOF_TIMESTAMPING_TX_SCHED | libc::SOF_TIMESTAMPING_TX_SOFTWARE;

/// A traced datagram at one point on its way out.
pub(super) struct Capture {
    pub(super) interface: u32,
    /// Whether the frame was captured in the interface's driver, and not on its way to the queue.
    pub(super) in_driver: bool,
    pub(super) frame: Vec<u8>,
}

/// Makes captures name their interface. The socket must have packet info turned on too.
pub(super) fn enable(socket: BorrowedFd) -> io::Result<()> {
    let flags = libc::SOF_TIMESTAMPING_OPT_CMSG;
    let value = (&raw const flags).cast();
    let size = size_of_val(&flags) as _;
    // SAFETY: the option is an int, which outlives the call.
    Errno::result(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_TIMESTAMPING,
            value,
            size,
        )
    })?;
    Ok(())
}
