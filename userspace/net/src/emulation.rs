//! What the lab's link emulator needs from the kernel: TUN devices and prompt wake-ups.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

/// Makes a TUN device in the calling thread's network namespace. The file is non-blocking and
/// carries one bare IP packet per read or write. Closing it removes the device.
///
/// # Errors
/// The name is too long or taken, `/dev/net/tun` is missing, or the caller lacks `CAP_NET_ADMIN`.
pub fn open_tun(name: &str) -> io::Result<File> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_flags: (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short,
        },
    };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    let file = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    // SAFETY: TUNSETIFF reads and writes one `ifreq`, and `request` outlives the call.
    if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(file)
}

/// Lets the calling thread run ahead of ordinary ones, so that a busy machine does not show up as
/// network delay. Where real-time scheduling is not allowed, the thread stays as it is.
pub fn run_promptly() {
    // SAFETY: `sched_param` holds only integers, for which zero is valid.
    let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
    parameters.sched_priority = 1;
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the call only reads `parameters`, and zero names the calling thread.
    unsafe { libc::sched_setscheduler(0, policy, &raw const parameters) };
}
