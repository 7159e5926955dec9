//! The `device` of a port, or the `members` of its bond.

use settings::Fault;

use super::values::{at, each, hex, refuse};
use super::{Device, Port, file};

/// DPDK's `RTE_MAX_ETHPORTS`, as distributions build it. A bond takes one, and each member another.
pub(super) const MAX_DEVICES: usize = 32;
const MAX_MEMBERS: usize = 16;
/// DPDK's `RTE_DEV_NAME_MAX_LEN`, less the terminator.
const MAX_NAME_BYTES: usize = 63;
/// How the names of DPDK's virtual Ethernet drivers start.
const VIRTUAL_PREFIXES: [&str; 3] = ["net_", "eth_", "virtio_user"];
const FORMS: &str = "write a PCI address such as \"0000:01:00.0\" (see `fairway devices`), \
                     or a virtual device such as \"net_null0\"";

/// The device of a port that follows the `earlier` ones.
pub(super) fn resolve(port: &file::Port, earlier: &[Port]) -> Result<Device, Fault> {
    let parts = |port: &Port| {
        let name = port.name.clone();
        port.device.parts().into_iter().map(move |part| (name.clone(), part))
    };
    let mut taken: Vec<_> = earlier.iter().flat_map(parts).collect();
    let mut take = |text: &str| {
        let device = parse(text)?;
        taken.iter().try_for_each(|(user, other)| check_distinct(&device, other, user))?;
        taken.push((port.name.clone(), device.clone()));
        Ok(device)
    };
    let device = match (&port.device, &port.members) {
        (Some(text), None) => at("device", || take(text))?,
        (None, Some(members)) if members.is_empty() => at("members", || {
            refuse(
                "the bond has no members",
                "list its devices: members = [\"0000:01:00.0\", \"0000:01:00.1\"]",
            )
        })?,
        (None, Some(members)) => {
            let member = |text: &String| match text.contains(';') {
                true => refuse("a member has a ; in it", "part a driver's arguments with commas"),
                false => take(text),
            };
            Device::bond(
                earlier.len(),
                &each("members", members, (MAX_MEMBERS, "members"), member)?,
            )
        }
        (Some(_), Some(_)) => at("members", || {
            refuse(
                "the port has both `device` and `members`",
                "keep `members` for a bond, or else `device`",
            )
        })?,
        (None, None) => {
            refuse("the key `device` is missing", "add `device`, or `members` for a bond")?
        }
    };
    let bonds =
        earlier.iter().map(|port| &port.device).chain([&device]).filter(|device| device.is_bond());
    if taken.len() + bonds.count() > MAX_DEVICES {
        let cause = format!(
            "DPDK takes {MAX_DEVICES} devices at most, with each bond and each of its members as one"
        );
        return refuse(cause, "use fewer, or split them between two routers");
    }
    Ok(device)
}

/// `user` is the port that has `other`.
fn check_distinct(device: &Device, other: &Device, user: &str) -> Result<(), Fault> {
    if other.name() == device.name() {
        let cure = match device {
            Device::Pci { .. } => "give each port its own device",
            Device::Virtual { .. } => "give each port its own device: net_null0, net_null1",
        };
        return refuse(format!("port \"{user}\" already uses the device {}", other.name()), cure);
    }
    match other.arguments("iface").next() {
        Some(shared) if Some(shared) == device.arguments("iface").next() => refuse(
            format!("port \"{user}\" already uses the interface {shared}"),
            "give each port its own `iface`",
        ),
        _ => Ok(()),
    }
}

fn parse(text: &str) -> Result<Device, Fault> {
    if text.contains(char::is_control) {
        return refuse("the device has a control character in it", FORMS);
    }
    // DPDK would take a space after a comma as part of the next key.
    let mut parts: Vec<_> = text.split(',').map(str::trim).collect();
    let name = parts.remove(0);
    parts.retain(|part| !part.is_empty());
    let devargs = |name: &str| [&[name], &parts[..]].concat().join(",");
    if let Some(address) = pci_address(name) {
        return Ok(Device::Pci { devargs: devargs(&address), address });
    }
    let is_word = !name.is_empty()
        && name.len() <= MAX_NAME_BYTES
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    if is_word && VIRTUAL_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) {
        let device = Device::Virtual { name: name.to_owned(), devargs: devargs(name) };
        if device.is_bond() {
            return refuse(
                "Fairway makes a bond itself",
                "list the bond's devices in `members`, in place of `device`",
            );
        }
        return Ok(device);
    }
    let cure = if is_word && name.starts_with(char::is_alphabetic) {
        format!("for a Linux interface write \"net_af_packet0,iface={name}\"; else {FORMS}")
    } else {
        FORMS.to_owned()
    };
    refuse(format!("\"{name}\" is neither a PCI address nor a DPDK virtual device"), cure)
}

/// `[domain:]bus:device.function`, respelt in full.
fn pci_address(text: &str) -> Option<String> {
    let (slot, function) = text.split_once('.')?;
    let (domain, bus, device) = match slot.split(':').collect::<Vec<_>>()[..] {
        [bus, device] => ("0", bus, device),
        [domain, bus, device] => (domain, bus, device),
        _ => return None,
    };
    let (domain, bus) = (hex(domain, 8)?, hex(bus, 2)?);
    let (device, function) = (hex(device, 2)?, hex(function, 1)?);
    (device < 32 && function < 8).then(|| format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
}
