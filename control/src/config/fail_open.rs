//! The `fail_open` key of a port.

use dataplane::{Device, Port, Role};
use settings::Fault;
use xdp::Options;

use super::file;
use super::values::{at, refuse};

/// The two ends of each bridge that has `fail_open`, at either end.
pub(super) fn resolve(written: &[file::Port], ports: &[Port]) -> Result<Vec<[usize; 2]>, Fault> {
    let mut bridges = Vec::new();
    for (index, port) in ports.iter().enumerate() {
        if written[index].fail_open != Some(true) {
            continue;
        }
        bridges.push(at(&format!("port[{index}].fail_open"), || match port.role {
            Role::Bridge { peer } if written[peer].fail_open == Some(false) => refuse(
                format!("\"{}\", at the bridge's other end, says false", ports[peer].name),
                "`fail_open` works both ways: set it at one end only",
            ),
            Role::Bridge { peer } if peer != index => {
                check_device(port).and_then(|()| check_device(&ports[peer]))?;
                Ok([index.min(peer), index.max(peer)])
            }
            _ => refuse(
                format!("port \"{}\" is not bridged to another port", port.name),
                "remove `fail_open`, and give traffic a second path by OSPF and BFD, or by VRRP",
            ),
        })?);
    }
    bridges.sort_unstable();
    bridges.dedup();
    Ok(bridges)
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
