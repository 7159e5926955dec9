//! The `fail_open` key of a port.

use dataplane::{Device, Port};
use settings::Fault;
use xdp::Options;

use super::file;
use super::ports::BridgeKey;
use super::values::refuse;

/// The two ends of each bridge that has `fail_open`, at either end.
pub(super) fn resolve(written: &[file::Port], ports: &[Port]) -> Result<Vec<[usize; 2]>, Fault> {
    let key = BridgeKey {
        name: "fail_open",
        value: |port| port.fail_open,
        instead: "give traffic a second path by OSPF and BFD, or by VRRP",
        check_end: check_device,
    };
    key.bridges(written, ports)
}

fn check_device(Port { name, device, .. }: &Port) -> Result<(), Fault> {
    if device.is_virtual("af_xdp") {
        return Options::parse(device.devargs()).map(drop).or_else(|argument| {
            refuse(
                format!("port \"{name}\" cannot fail open with `{argument}`"),
                "write its `device` as \"net_af_xdp0,iface=NAME\", \
                 to which `force_copy` and `busy_budget` may be added",
            )
        });
    }
    let cure = match (device, device.interfaces().next()) {
        _ if device.is_bond() => {
            "bridge each member by itself, and let the neighbours run LACP through them".to_owned()
        }
        (Device::Pci { .. }, _) => "leave the NIC to Linux's driver and write \
            device = \"net_af_xdp0,iface=NAME\", or give traffic a second path by OSPF and BFD"
            .to_owned(),
        (_, interface) => {
            format!("write device = \"net_af_xdp0,iface={}\"", interface.unwrap_or("NAME"))
        }
    };
    refuse(format!("port \"{name}\" cannot fail open, since only net_af_xdp can"), cure)
}
