//! What a virtual device needs: its files, its interfaces and the right to use them.

use std::fs::File;

use dataplane::Device;
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use super::Severity::Fault;
use super::{AS_ROOT, Finding};

pub(super) fn check(device: &Device) -> Finding {
    for path in device.arguments("rx_pcap") {
        if let Err(error) = File::open(path) {
            return Fault.finding(
                format!("cannot read the capture {path}: {error}"),
                "correct `rx_pcap` in the port's `device`",
            );
        }
    }
    if let Some(missing) = device.interfaces().find(|&name| if_nametoindex(name).is_err()) {
        return Fault.finding(
            format!("there is no interface {missing} in this network namespace"),
            format!(
                "make it, as in `ip link add {missing} up type veth`, or pick one from `ip link`"
            ),
        );
    }
    let makes_interface =
        ["tap", "tun", "virtio_user"].iter().any(|driver| device.is_virtual(driver));
    if (makes_interface || device.interfaces().next().is_some()) && !may_use_raw_sockets() {
        return Fault
            .finding(format!("{} needs privileges that this user lacks", device.name()), AS_ROOT);
    }
    Finding::ok(format!("{} is virtual, and needs no binding", device.name()))
}

/// Opens a packet socket for no protocol, which receives nothing.
fn may_use_raw_sockets() -> bool {
    !matches!(
        socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None),
        Err(Errno::EPERM)
    )
}
