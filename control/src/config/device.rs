//! The `device` of a port.

use settings::Fault;

use super::Device;
use super::values::{hex, refuse};

/// DPDK's `RTE_DEV_NAME_MAX_LEN`, less the terminator.
const MOST_NAME_BYTES: usize = 63;
/// How the names of DPDK's virtual Ethernet drivers start.
const VIRTUAL_PREFIXES: [&str; 3] = ["net_", "eth_", "virtio_user"];
const FORMS: &str = "write a PCI address such as \"0000:01:00.0\" (see `fairway devices`), \
                     or a virtual device such as \"net_null0\"";

pub(super) fn parse(text: &str) -> Result<Device, Fault> {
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
        && name.len() <= MOST_NAME_BYTES
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    if is_word && VIRTUAL_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) {
        return Ok(Device::Virtual { name: name.to_owned(), devargs: devargs(name) });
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
