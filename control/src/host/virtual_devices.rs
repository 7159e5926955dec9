//! What a virtual device needs: its files, its interfaces and the right to use them.

use std::fs::File;
use std::path::Path;

use dataplane::Device;
use nix::net::if_::if_nametoindex;
use nix::unistd::{AccessFlags, eaccess};

use super::Finding;
use super::Severity::Fault;
use super::privileges::Capability;
use crate::machine::Machine;

impl Machine {
    pub(super) fn check_virtual(&self, device: &Device) -> Finding {
        missing_file(device)
            .or_else(|| missing_interface(device))
            .or_else(|| self.missing_privilege(device))
            .unwrap_or_else(|| {
                Finding::ok(format!("{} is virtual, and needs no binding", device.name()))
            })
    }

    fn missing_privilege(&self, device: &Device) -> Option<Finding> {
        if ["tap", "tun"].iter().any(|driver| device.is_virtual(driver)) {
            return self.require_taps(device.name());
        }
        device.interfaces().next()?;
        let (raw, admin) = (Capability::NET_RAW, Capability::NET_ADMIN);
        let needs: &[_] = if device.is_virtual("pcap") {
            &[raw]
        } else if device.is_virtual("af_xdp") {
            // To load its XDP program.
            &[raw, admin, Capability::SYS_ADMIN]
        } else {
            // To make the interface promiscuous.
            &[raw, admin]
        };
        self.require(needs, device.name())
    }
}

fn missing_file(device: &Device) -> Option<Finding> {
    let unreadable = device.arguments("rx_pcap").filter_map(|path| {
        Some(Fault.finding(
            format!("cannot read the capture {path}: {}", File::open(path).err()?),
            "correct `rx_pcap` in the port's `device`",
        ))
    });
    let unwritable = device.arguments("tx_pcap").filter_map(|path| {
        let file = std::path::absolute(path).ok()?;
        let place = if file.exists() { &file } else { file.parent().unwrap_or(Path::new("/")) };
        Some(Fault.finding(
            format!(
                "cannot write the capture {path}: {}",
                eaccess(place, AccessFlags::W_OK).err()?.desc()
            ),
            "correct `tx_pcap` in the port's `device`",
        ))
    });
    unreadable.chain(unwritable).next()
}

fn missing_interface(device: &Device) -> Option<Finding> {
    let missing = device.interfaces().find(|&name| if_nametoindex(name).is_err())?;
    Some(Fault.finding(
        format!("there is no interface {missing} in this network namespace"),
        format!(
            "make it, as in `sudo ip link add {missing} up type veth`, or pick one from `ip link`"
        ),
    ))
}
