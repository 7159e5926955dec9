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
            let vlan = resolve(vlan, &ports[index], &Interface::all(ports), linux)?;
            ports[index].vlans.push(vlan);
            Ok(())
        })?;
        room -= port.vlan.len();
    }
    Ok(())
}

fn resolve(
    vlan: &file::Vlan,
    port: &Port,
    earlier: &[Interface],
    linux: &Linux,
) -> Result<Vlan, Fault> {
    if matches!(port.role, Role::Bridge { .. }) {
        return refuse(
            format!("port \"{}\" is in a bridge, which passes every VLAN as it is", port.name),
            "remove the table, or route the port",
        );
    }
    let id = at("id", || match vlan.id {
        id if !IDS.contains(&id) => refuse(format!("{id} is not a VLAN id"), "use 1 to 4094"),
        id if port.vlans.iter().any(|other| i64::from(other.id) == id) => {
            refuse(format!("VLAN {id} is listed twice"), "remove one of the two")
        }
        id => Ok(id as u16),
    })?;
    let name = vlan.name.clone().unwrap_or_else(|| format!("{}.{id}", port.name));
    let names: Vec<_> = earlier.iter().map(|interface| interface.name.as_str()).collect();
    at("name", || ports::check_name(&name, true, &names))?;
    let addresses = ports::addresses(&vlan.addresses.0, earlier, linux)?;
    let mtu = at("mtu", || ports::mtu(vlan.mtu.unwrap_or(port.mtu.into()), &addresses, port.mtu))?;
    Ok(Vlan { name, id, mtu, addresses })
}
