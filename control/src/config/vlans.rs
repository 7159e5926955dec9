//! The `[[port.vlan]]` tables.

use dataplane::{Interface, Vlan};
use settings::Fault;

use super::values::{at, each, refuse};
use super::{Linux, Port, Role, file, ports};

/// Each has a TAP, and a process may open 1024 files by default.
const MAX_VLANS: usize = 512;
const IDS: std::ops::RangeInclusive<i64> = 1..=4094;

/// Gives each port its VLANs, once all the ports are known.
pub(super) fn add(written: &[file::Port], ports: &mut [Port], linux: &Linux) -> Result<(), Fault> {
    let mut room = MAX_VLANS;
    for (index, port) in written.iter().enumerate() {
        let key = format!("port[{index}].vlan");
        each(&key, &port.vlan, (room, "VLANs here, beside those of earlier ports"), |vlan| {
            check_role(
                vlan,
                port,
                ports[index].role == Role::Bridge { peer: index },
                &ports[index],
            )?;
            let vlan = resolve(vlan, &ports[index], &Interface::all(ports), linux)?;
            ports[index].vlans.push(vlan);
            Ok(())
        })?;
        if port.bridges_vlans() {
            ports[index].vlans = pair(&key, &port.vlan, &ports[index], &Interface::all(ports))?;
        }
        room -= port.vlan.len();
    }
    Ok(())
}

/// Refuses a VLAN that is routed on a bridged port, or the other way round.
fn check_role(
    vlan: &file::Vlan,
    written: &file::Port,
    is_own_peer: bool,
    port: &Port,
) -> Result<(), Fault> {
    let name = &port.name;
    if matches!(port.role, Role::Bridge { .. }) && !(is_own_peer && written.bridges_vlans()) {
        return refuse(
            format!("port \"{name}\" is in a bridge, which passes every VLAN as it is"),
            "remove the table, or take the port out of that bridge",
        );
    }
    if !written.bridges_vlans() {
        return match vlan.addresses {
            Some(_) => Ok(()),
            None => refuse(
                format!("VLAN {} is neither routed nor bridged", vlan.id),
                "add addresses = [\"198.18.0.254/24\"], or bridge = the other VLAN's id",
            ),
        };
    }
    if written.addresses.is_some() || vlan.addresses.is_some() {
        return refuse(
            format!("port \"{name}\" has addresses and also bridges VLANs"),
            "a port's VLANs are all routed or all bridged: remove `addresses` or `bridge`",
        );
    }
    match vlan.mtu {
        Some(_) => {
            at("mtu", || refuse("a bridged VLAN has its port's `mtu`", "set it on the port"))
        }
        None => Ok(()),
    }
}

fn check_id(id: i64) -> Result<u16, Fault> {
    if IDS.contains(&id) {
        Ok(id as u16)
    } else {
        refuse(format!("{id} is not a VLAN id"), "use 1 to 4094")
    }
}

fn resolve(
    vlan: &file::Vlan,
    port: &Port,
    earlier: &[Interface],
    linux: &Linux,
) -> Result<Vlan, Fault> {
    let id = at("id", || match check_id(vlan.id)? {
        id if port.vlans.iter().any(|other| other.id == id) => {
            refuse(format!("VLAN {id} is listed twice"), "remove one of the two")
        }
        id => Ok(id),
    })?;
    let mut resolved = named(port, id, vlan.name.clone(), earlier)?;
    if let Some(written) = &vlan.addresses {
        resolved.addresses = ports::addresses(&written.0, earlier, linux)?;
    }
    let mtu = vlan.mtu.unwrap_or(port.mtu.into());
    resolved.mtu = at("mtu", || ports::mtu(mtu, &resolved.addresses, port.mtu))?;
    Ok(resolved)
}

/// A VLAN with no address.
fn named(port: &Port, id: u16, name: Option<String>, earlier: &[Interface]) -> Result<Vlan, Fault> {
    let name = name.unwrap_or_else(|| format!("{}.{id}", port.name));
    let names: Vec<_> = earlier.iter().map(|interface| interface.name.as_str()).collect();
    at("name", || ports::check_name(&name, matches!(port.role, Role::Routed { .. }), &names))?;
    Ok(Vlan { name, id, mtu: port.mtu, addresses: Vec::new() })
}

/// A port's VLANs, with each beside the one that it is bridged to. That one needs no table.
fn pair(
    key: &str,
    written: &[file::Vlan],
    port: &Port,
    all: &[Interface],
) -> Result<Vec<Vlan>, Fault> {
    let mut paired = Port { vlans: Vec::new(), ..port.clone() };
    for (index, (table, own)) in written.iter().zip(&port.vlans).enumerate() {
        let Some(other) = table.bridge else { continue };
        at(&format!("{key}[{index}].bridge"), || {
            let other = check_id(other)?;
            if other == own.id {
                return refuse(
                    format!("VLAN {other} is bridged to itself"),
                    "name the other side's id",
                );
            }
            if paired.bridged_vlan(own.id) == Some(other) {
                return Ok(());
            }
            for id in [own.id, other] {
                if let Some(third) = paired.bridged_vlan(id) {
                    return refuse(
                        format!("VLAN {id} is already bridged to VLAN {third}"),
                        "a bridge joins two VLANs: put each in only one",
                    );
                }
            }
            let listed = port.vlans.iter().find(|vlan| vlan.id == other).cloned();
            let other = listed.map_or_else(|| named(port, other, None, all), Ok)?;
            paired.vlans.extend([own.clone(), other]);
            Ok(())
        })?;
    }
    match port.vlans.iter().position(|vlan| !paired.vlans.contains(vlan)) {
        None => Ok(paired.vlans),
        Some(index) => at(&format!("{key}[{index}]"), || {
            refuse(
                format!("VLAN {} is bridged to no other", port.vlans[index].id),
                "add bridge = the other VLAN's id, or remove the table",
            )
        }),
    }
}
