//! TUN and TAP devices.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::libc;

use super::Namespace;

impl Namespace {
    /// Makes a TUN device, which is up and lasts as long as the file.
    ///
    /// Each read or write is one IP packet, and neither blocks.
    pub fn tun(&self, name: &str) -> Result<File> {
        self.tun_or_tap(name, libc::IFF_TUN)
    }

    /// As [`tun`](Self::tun), for Ethernet frames.
    pub fn tap(&self, name: &str) -> Result<File> {
        self.tun_or_tap(name, libc::IFF_TAP)
    }

    fn tun_or_tap(&self, name: &str, kind: libc::c_int) -> Result<File> {
        ensure!(name.len() < libc::IFNAMSIZ, "the interface name \"{name}\" is too long");
        let device = self.enter(|| {
            let device = File::options()
                .read(true)
                .write(true)
                .custom_flags(libc::O_NONBLOCK)
                .open("/dev/net/tun")
                .context(
                    "cannot open /dev/net/tun\n\
                     load it with `sudo modprobe tun`; in a container, add --device /dev/net/tun",
                )?;
            attach(&device, name, kind)
                .with_context(|| format!("cannot make the device {name}"))?;
            Ok(device)
        })?;
        self.ip(&format!("link set dev {name} txqueuelen 10000 up"))?;
        Ok(device)
    }
}

#[allow(unsafe_code, reason = "nix has no wrapper for TUNSETIFF")]
fn attach(device: &File, name: &str, kind: libc::c_int) -> nix::Result<()> {
    // SAFETY: ifreq is plain C data, for which all zeros is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_flags = (kind | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: TUNSETIFF reads and writes one ifreq, and `request` outlives the call.
    Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(())
}
