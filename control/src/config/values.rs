//! Addresses, prefixes and lists. A fault here has no key yet: the caller puts it below its own.

use std::net::IpAddr;

use ipnet::IpNet;
use settings::Fault;

/// A fault in the value at hand.
pub(super) fn refuse<T>(cause: impl Into<String>, cure: impl Into<String>) -> Result<T, Fault> {
    Err(Fault::new("", cause, cure))
}

/// Runs `check` on the value of `key`.
pub(super) fn at<T>(key: &str, check: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    check().map_err(|fault| fault.below(key))
}

/// Resolves each item of the list `key`, which may hold at most `max` of `what`.
pub(super) fn each<'a, T, U>(
    key: &str,
    items: &'a [T],
    (max, what): (usize, &str),
    mut resolve: impl FnMut(&'a T) -> Result<U, Fault>,
) -> Result<Vec<U>, Fault> {
    if items.len() > max {
        return Err(Fault::new(
            format!("{key}[{max}]"),
            format!("there are {} {what}, and the limit is {max}", items.len()),
            format!("list at most {max}"),
        ));
    }
    let resolved = items.iter().enumerate().map(|(index, item)| {
        resolve(item).map_err(|fault| fault.below(format_args!("{key}[{index}]")))
    });
    resolved.collect()
}

/// A number of one to `max_digits` hexadecimal digits.
pub(super) fn hex(digits: &str, max_digits: usize) -> Option<u32> {
    let fits = digits.len() <= max_digits && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    u32::from_str_radix(digits, 16).ok().filter(|_| fits)
}

/// The MAC of one station.
pub(super) fn mac(text: &str) -> Result<[u8; 6], Fault> {
    let octets: Option<Vec<u8>> =
        text.trim().split([':', '-']).map(|pair| hex(pair, 2).map(|octet| octet as u8)).collect();
    let cure = "use a unicast MAC, such as \"02:00:00:00:00:01\"";
    match octets.and_then(|octets| <[u8; 6]>::try_from(octets).ok()) {
        None => refuse(
            format!("\"{text}\" is not a MAC address"),
            "write six hexadecimal pairs, such as \"02:00:00:00:00:01\"",
        ),
        Some([0, 0, 0, 0, 0, 0]) => refuse("the MAC is all zeros", cure),
        Some([first, ..]) if first & 1 == 1 => {
            refuse(format!("{text} is a multicast MAC: its first byte is odd"), cure)
        }
        Some(mac) => Ok(mac),
    }
}

fn ip(text: &str) -> Result<IpAddr, Fault> {
    text.trim().parse().or_else(|_| {
        let cure = if text.contains('/') {
            "leave out the prefix length"
        } else if text.contains('%') {
            "leave out the zone, and name the port with the key `port`"
        } else {
            "write it like 198.18.0.1 or 2001:db8::1, with no leading zeros in IPv4"
        };
        refuse(format!("\"{text}\" is not an IP address"), cure)
    })
}

/// An address that one station on a link can have.
pub(super) fn unicast(text: &str) -> Result<IpAddr, Fault> {
    let address = ip(text)?;
    let broadcast = matches!(address, IpAddr::V4(v4) if v4.is_broadcast());
    if broadcast || address.is_multicast() || address.is_unspecified() || address.is_loopback() {
        return refuse(
            format!("{address} cannot be the address of a station on a link"),
            "use a unicast address that is not loopback",
        );
    }
    Ok(address)
}

/// Whether the address means something only together with a port.
pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local())
}

fn with_length(address: IpAddr, length: &str) -> Result<IpNet, Fault> {
    match length.trim().parse().ok().and_then(|length| IpNet::new(address, length).ok()) {
        Some(net) => Ok(net),
        None => refuse(
            format!("/{length} is not a prefix length for {address}"),
            format!("use a length from 0 to {}", IpNet::from(address).max_prefix_len()),
        ),
    }
}

/// Refuses the two addresses of an IPv4 subnet that no station has (but see RFC 3021).
pub(super) fn check_host_of(subnet: IpNet, address: IpAddr) -> Result<(), Fault> {
    let reserved = address == subnet.network() || address == subnet.broadcast();
    if reserved && address.is_ipv4() && subnet.prefix_len() < 31 {
        return refuse(
            format!("{address} is the network or broadcast address of {}", subnet.trunc()),
            "use an address between those two",
        );
    }
    Ok(())
}

/// A port's own address, with the length of its subnet.
pub(super) fn port_address(text: &str) -> Result<IpNet, Fault> {
    let Some((address, length)) = text.split_once('/') else {
        let address = unicast(text)?;
        let usual = if address.is_ipv4() { 24 } else { 64 };
        return refuse(
            format!("{address} has no prefix length"),
            format!("add the length of its subnet, as in \"{address}/{usual}\""),
        );
    };
    let net = with_length(unicast(address)?, length)?;
    check_host_of(net, net.addr())?;
    Ok(net)
}

/// The destination of a route. A bare address is a host route.
pub(super) fn prefix(text: &str) -> Result<IpNet, Fault> {
    if text.trim().eq_ignore_ascii_case("default") {
        return refuse("\"default\" could mean IPv4 or IPv6", "write \"0.0.0.0/0\" or \"::/0\"");
    }
    let Some((address, length)) = text.split_once('/') else {
        let address = ip(text)?;
        if address.is_unspecified() {
            return refuse(
                format!("{address} has no prefix length"),
                format!("write \"{address}/0\" for the default route"),
            );
        }
        return Ok(address.into());
    };
    let net = with_length(ip(address)?, length)?;
    if net != net.trunc() {
        return refuse(
            format!("{net} has bits set beyond its prefix length"),
            format!(
                "write \"{}\", or \"{}\" for the one host",
                net.trunc(),
                IpNet::from(net.addr())
            ),
        );
    }
    Ok(net)
}
