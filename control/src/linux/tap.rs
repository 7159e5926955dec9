//! A TAP device, which lasts as long as its file.

#![allow(unsafe_code, reason = "nix has no wrappers for the TUN ioctls")]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;
use nix::libc;

/// Makes a TAP in the calling thread's namespace. Fails with `EBUSY` if the name is taken.
pub(super) fn create(name: &str) -> io::Result<File> {
    let tap = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    // SAFETY: ifreq is plain C data, for which all zeros is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let letters = name.bytes().take(libc::IFNAMSIZ - 1);
    request.ifr_name.iter_mut().zip(letters).for_each(|(slot, byte)| *slot = byte as libc::c_char);
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_TUN_EXCL) as i16;
    // SAFETY: TUNSETIFF reads and writes one ifreq, and `request` outlives the call.
    Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(tap)
}

pub(super) fn set_carrier(tap: &File, on: bool) -> io::Result<()> {
    let on = libc::c_int::from(on);
    // SAFETY: TUNSETCARRIER reads one int, and `on` outlives the call.
    Errno::result(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETCARRIER, &raw const on) })?;
    Ok(())
}
