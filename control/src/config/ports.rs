//! The `[[port]]` tables: each by itself, then against each other.

use std::ops::RangeInclusive;

use aqm::{Medium, Rate};
use dataplane::Rings;
use ipnet::IpNet;
use settings::Fault;

use super::device;
use super::system::is_linux_name;
use super::values::{self, at, each, is_link_local, refuse};
use super::{Interface, Linux, Port, Role, file, vlans};

const MAX_ADDRESSES: usize = 256;
const MAX_NAME_CHARS: usize = 64;
/// `IFNAMSIZ`, less the terminator.
const MAX_INTERFACE_BYTES: usize = 15;
const DEFAULT_MTU: i64 = 1500;
const MAX_MTU: u16 = 9216;
/// RFC 791, section 3.2.
const MIN_MTU: i64 = 68;
/// RFC 8200, section 5.
const MIN_IPV6_MTU: i64 = 1280;
const RING_LENGTHS: RangeInclusive<u16> = 128..=32_768;
/// The link's real speed is known only once the device is open.
const ASSUMED_MEDIUM: Medium = Medium::Ethernet(Rate(10_000_000_000));

pub(super) fn resolve(written: &[file::Port], linux: &Linux) -> Result<Vec<Port>, Fault> {
    if written.is_empty() {
        let cure = "add a [[port]] table with `name`, `device`, and `addresses` or `bridge`";
        return Err(Fault::new("port", "the file has no ports", cure));
    }
    // Names come first, since a bridge may name a later port.
    let mut names = Vec::new();
    each("port", written, (device::MAX_DEVICES, "ports"), |port| {
        at("name", || check_name(&port.name, port.is_routed(), &names))?;
        names.push(port.name.as_str());
        Ok(())
    })?;
    let peers = bridge_peers(written, &names)?;
    let mut ports = Vec::new();
    for (index, (port, peer)) in written.iter().zip(peers).enumerate() {
        ports.push(at(&format!("port[{index}]"), || resolve_one(port, peer, &ports, linux))?);
    }
    vlans::add(written, &mut ports, linux)?;
    Ok(ports)
}

/// The index of the port called `name`.
pub(super) fn find(name: &str, names: &[&str]) -> Result<usize, Fault> {
    match names.iter().position(|known| *known == name) {
        Some(index) => Ok(index),
        None => refuse(format!("there is no port \"{name}\""), settings::suggest(name, names)),
    }
}

pub(super) fn check_name(name: &str, is_routed: bool, earlier: &[&str]) -> Result<(), Fault> {
    if earlier.contains(&name) {
        return refuse(format!("two ports are named \"{name}\""), "give each port its own name");
    }
    let reserved = ["lo", "all", "default"].contains(&name);
    if is_routed && (reserved || !is_linux_name(name, MAX_INTERFACE_BYTES)) {
        return refuse(
            format!("\"{name}\" cannot name a Linux interface, as a routed port's name must"),
            format!(
                "use 1 to {MAX_INTERFACE_BYTES} letters, digits, _, - or ., with no - or . first, \
                 and not lo, all or default"
            ),
        );
    }
    let too_long = name.chars().count() > MAX_NAME_CHARS;
    if name.trim().is_empty() || too_long || name.contains(char::is_control) {
        return refuse(
            format!("\"{name}\" cannot name a port"),
            format!("use 1 to {MAX_NAME_CHARS} printable characters"),
        );
    }
    Ok(())
}

/// Each port's peer, whichever end of the bridge names it.
fn bridge_peers(written: &[file::Port], names: &[&str]) -> Result<Vec<Option<usize>>, Fault> {
    let mut peers = vec![None; written.len()];
    for (index, port) in written.iter().enumerate() {
        let Some(name) = &port.bridge else { continue };
        at(&format!("port[{index}].bridge"), || {
            let peer = find(name, names)?;
            for (end, other) in [(index, peer), (peer, index)] {
                if written[end].addresses.is_some() {
                    return refuse(
                        format!("port \"{}\" has addresses and is also in a bridge", names[end]),
                        "a port is routed or bridged: remove `addresses` or `bridge`",
                    );
                }
                if let Some(third) = peers[end].replace(other).filter(|&third| third != other) {
                    return refuse(
                        format!("\"{}\" is already bridged to \"{}\"", names[end], names[third]),
                        "a bridge joins two ports: put each port in only one",
                    );
                }
            }
            Ok(())
        })?;
    }
    Ok(peers)
}

/// The two ends of each bridge that has `propagate_link`.
pub(super) fn propagating(
    written: &[file::Port],
    ports: &[Port],
) -> Result<Vec<[usize; 2]>, Fault> {
    let key = BridgeKey {
        name: "propagate_link",
        value: |port| port.propagate_link,
        instead: "a routed port's neighbours fail over by routing or VRRP",
        check_end: |_| Ok(()),
    };
    key.bridges(written, ports)
}

/// A key that is set at either end of a bridge, and holds for both.
pub(super) struct BridgeKey {
    pub(super) name: &'static str,
    pub(super) value: fn(&file::Port) -> Option<bool>,
    /// What to do on a port that is in no bridge.
    pub(super) instead: &'static str,
    pub(super) check_end: fn(&Port) -> Result<(), Fault>,
}

impl BridgeKey {
    /// The two ends of each bridge that has it.
    pub(super) fn bridges(
        &self,
        written: &[file::Port],
        ports: &[Port],
    ) -> Result<Vec<[usize; 2]>, Fault> {
        let (Self { name, value, instead, check_end }, mut bridges) = (self, Vec::new());
        for (index, port) in ports.iter().enumerate() {
            if value(&written[index]) != Some(true) {
                continue;
            }
            bridges.push(at(&format!("port[{index}].{name}"), || match port.role {
                Role::Bridge { peer } if value(&written[peer]) == Some(false) => refuse(
                    format!("\"{}\", at the bridge's other end, says false", ports[peer].name),
                    format!("`{name}` works both ways: set it at one end only"),
                ),
                Role::Bridge { peer } if peer != index => {
                    check_end(port).and_then(|()| check_end(&ports[peer]))?;
                    Ok([index.min(peer), index.max(peer)])
                }
                _ => refuse(
                    format!("port \"{}\" is not bridged to another port", port.name),
                    format!("remove `{name}`; {instead}"),
                ),
            })?);
        }
        bridges.sort_unstable();
        bridges.dedup();
        Ok(bridges)
    }
}

/// Each port's `rx_ring` and `tx_ring`.
pub(super) fn rings(written: &[file::Port]) -> Result<Vec<Rings>, Fault> {
    let length = |key: &str, written: Option<i64>| {
        let is_valid = |length: &u16| RING_LENGTHS.contains(length) && length.is_power_of_two();
        let check = |length: i64| {
            u16::try_from(length).ok().filter(is_valid).ok_or_else(|| {
                let (least, most) = RING_LENGTHS.into_inner();
                let cure = format!("use a power of two from {least} to {most}, such as 1024");
                Fault::new(key, format!("`{key}` is {length}, which no ring can have"), cure)
            })
        };
        written.map(check).transpose()
    };
    each("port", written, (device::MAX_DEVICES, "ports"), |port| {
        let mut rings = Rings::default();
        (rings.rx, rings.tx) = (length("rx_ring", port.rx_ring)?, length("tx_ring", port.tx_ring)?);
        Ok(rings)
    })
}

fn resolve_one(
    port: &file::Port,
    peer: Option<usize>,
    earlier: &[Port],
    linux: &Linux,
) -> Result<Port, Fault> {
    let device = device::resolve(port, earlier)?;
    let role = match (peer, &port.addresses) {
        (Some(peer), _) => Role::Bridge { peer },
        (None, None) if port.bridges_vlans() => Role::Bridge { peer: earlier.len() },
        (None, written)
            if !port.vlan.is_empty() && written.as_ref().is_none_or(|all| all.0.is_empty()) =>
        {
            Role::Routed { addresses: Vec::new() }
        }
        (None, Some(written)) => {
            Role::Routed { addresses: addresses(&written.0, &Interface::all(earlier), linux)? }
        }
        (None, None) => refuse(
            format!("port \"{}\" is neither routed nor bridged", port.name),
            "add addresses = [\"198.18.0.254/24\"], or bridge = \"the other port's name\"",
        )?,
    };
    let mac = at("mac", || port.mac.as_deref().map(values::mac).transpose())?;
    let own = if let Role::Routed { addresses } = &role { &addresses[..] } else { &[] };
    let mtu = at("mtu", || mtu(port.mtu.unwrap_or(DEFAULT_MTU), own, MAX_MTU))?;
    port.egress.check(ASSUMED_MEDIUM).map_err(|invalid| invalid.below("egress"))?;
    Ok(Port {
        name: port.name.clone(),
        device,
        role,
        mac,
        mtu,
        vlans: Vec::new(),
        egress: port.egress.clone(),
    })
}

pub(super) fn addresses(
    written: &[String],
    earlier: &[Interface],
    linux: &Linux,
) -> Result<Vec<IpNet>, Fault> {
    if written.is_empty() && !linux.enabled {
        return Err(Fault::new(
            "addresses",
            "the port has no address, and with Linux disabled nothing can give it one",
            "add an address, or set enabled = true under [linux]",
        ));
    }
    let mut own = Vec::new();
    each("addresses", written, (MAX_ADDRESSES, "addresses on this port"), |text| {
        let net = values::port_address(text)?;
        if own.contains(&net.addr()) {
            return refuse(format!("{} is listed twice", net.addr()), "remove one of the two");
        }
        own.push(net.addr());
        // Every link has the same link-local subnet.
        let overlaps = |other: &&IpNet| {
            !is_link_local(net.addr()) && (other.contains(&net) || net.contains(*other))
        };
        for port in earlier {
            if let Some(other) = port.addresses.iter().find(overlaps) {
                return refuse(
                    format!("{net} overlaps {other} on port \"{}\"", port.name),
                    "give each port its own subnet",
                );
            }
        }
        Ok(net)
    })
}

pub(super) fn mtu(mtu: i64, addresses: &[IpNet], max: u16) -> Result<u16, Fault> {
    let (min, reason) = if addresses.iter().any(|net| net.addr().is_ipv6()) {
        (MIN_IPV6_MTU, " for a port with an IPv6 address")
    } else {
        (MIN_MTU, "")
    };
    if (min..=max.into()).contains(&mtu) {
        return Ok(mtu as u16);
    }
    refuse(
        format!("`mtu` is {mtu}, which is out of range{reason}"),
        format!("use a value from {min} to {max}"),
    )
}
