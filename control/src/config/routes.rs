//! The `[[route]]` and `[[neighbor]]` tables, and the port that each address is reached on.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use ipnet::IpNet;
use settings::Fault;

use super::values::{self, at, each, is_link_local, refuse};
use super::{Interface, Linux, Neighbor, Route, Target, file, ports};

const MAX_ROUTES: usize = 1_200_000;
const MAX_NEIGHBORS: usize = 65_536;
const MAX_GATEWAYS: usize = 16;

/// The subnets of the ports and their VLANs, indexed so that a look-up does not grow with their number.
pub(super) struct Subnets<'a> {
    ports: &'a [Interface],
    names: Vec<&'a str>,
    /// Linux may add subnets that the file does not know.
    may_grow: bool,
    connected: HashMap<IpNet, usize>,
    lengths: BTreeSet<u8>,
    own_addresses: HashSet<(usize, IpAddr)>,
}

impl<'a> Subnets<'a> {
    pub(super) fn new(ports: &'a [Interface], linux: &Linux) -> Self {
        let nets = (ports.iter().enumerate())
            .flat_map(|(index, port)| port.addresses.iter().map(move |net| (*net, index)));
        Self {
            ports,
            names: ports.iter().map(|port| port.name.as_str()).collect(),
            may_grow: linux.enabled,
            connected: nets.clone().map(|(net, port)| (net.trunc(), port)).collect(),
            lengths: nets.clone().map(|(net, _)| net.prefix_len()).collect(),
            own_addresses: nets.map(|(net, port)| (port, net.addr())).collect(),
        }
    }

    pub(super) fn routes(&self, written: &[file::Route]) -> Result<Vec<Route>, Fault> {
        let mut seen = HashSet::new();
        each("route", written, (MAX_ROUTES, "routes"), |route| {
            let to = at("to", || {
                let to = values::prefix(&route.to)?;
                if let Some(&port) = self.connected.get(&to) {
                    return refuse(
                        format!("{to} is the subnet of port \"{}\"", self.names[port]),
                        "remove the route: a port's own subnet needs none",
                    );
                }
                if !seen.insert(to) {
                    return refuse(
                        format!("there is already a route to {to}"),
                        "remove one of the two or, for ECMP, list both gateways in one `via`",
                    );
                }
                Ok(to)
            })?;
            Ok(Route { to, target: self.target(route, to)? })
        })
    }

    pub(super) fn neighbors(&self, written: &[file::Neighbor]) -> Result<Vec<Neighbor>, Fault> {
        let mut seen = HashSet::new();
        each("neighbor", written, (MAX_NEIGHBORS, "neighbours"), |neighbor| {
            let named = self.named_port(neighbor.port.as_deref())?;
            let (port, address) = at("address", || {
                let address = values::unicast(&neighbor.address)?;
                let port = self.port_of(address, named)?;
                if !seen.insert((port, address)) {
                    return refuse(
                        format!("the neighbour {address} is listed twice"),
                        "remove one of the two",
                    );
                }
                Ok((port, address))
            })?;
            Ok(Neighbor {
                interface: port,
                address,
                mac: at("mac", || values::mac(&neighbor.mac))?,
            })
        })
    }

    fn target(&self, route: &file::Route, to: IpNet) -> Result<Target, Fault> {
        let gateways = route.via.as_ref().map_or(&[][..], |via| &via.0);
        if route.blackhole {
            if route.via.is_none() && route.port.is_none() {
                return Ok(Target::Blackhole);
            }
            let cure = "remove `via` and `port`, or remove `blackhole`";
            return Err(Fault::new("blackhole", "a blackhole route leads nowhere else", cure));
        }
        if gateways.is_empty() {
            let cure = "add via = \"the gateway's address\", or blackhole = true";
            return Err(Fault::new("via", format!("the route to {to} has no gateway"), cure));
        }
        let named = self.named_port(route.port.as_deref())?;
        let mut seen = Vec::new();
        each("via", gateways, (MAX_GATEWAYS, "gateways in this route"), |text| {
            let gateway = values::unicast(text)?;
            if gateway.is_ipv4() != to.addr().is_ipv4() {
                let family = if to.addr().is_ipv4() { "IPv4" } else { "IPv6" };
                return refuse(
                    format!("the route to {to} is {family}, and its gateway {gateway} is not"),
                    format!("use an {family} gateway"),
                );
            }
            if seen.contains(&gateway) {
                return refuse(format!("{gateway} is listed twice"), "remove one of the two");
            }
            seen.push(gateway);
            Ok((self.port_of(gateway, named)?, gateway))
        })
        .map(Target::Via)
    }

    fn named_port(&self, name: Option<&str>) -> Result<Option<usize>, Fault> {
        let Some(name) = name else { return Ok(None) };
        at("port", || {
            let port = ports::find(name, &self.names)?;
            if self.ports[port].is_routed {
                return Ok(Some(port));
            }
            refuse(
                format!("port \"{name}\" is in a bridge, which does not route"),
                "name a port that has `addresses`",
            )
        })
    }

    /// The port on which the station at `address` is, given the one that the file names.
    fn port_of(&self, address: IpAddr, named: Option<usize>) -> Result<usize, Fault> {
        let port = match (self.subnet_of(address), named) {
            (_, Some(named)) if is_link_local(address) => named,
            (_, None) if is_link_local(address) => refuse(
                format!("{address} is link-local, so it could be on any port"),
                "add port = \"the port's name\"",
            )?,
            (Some((_, port)), Some(named)) if port != named => refuse(
                format!(
                    "{address} is on port \"{}\", not \"{}\"",
                    self.names[port], self.names[named]
                ),
                "correct the address, or remove `port`",
            )?,
            (Some((subnet, port)), _) => values::check_host_of(subnet, address).map(|()| port)?,
            (None, Some(named)) if self.may_grow => named,
            (None, _) => refuse(
                format!("{address} is not on the subnet of any port"),
                if self.may_grow {
                    "correct it or, if Linux gives a port that subnet later, add port = \"its name\""
                } else {
                    "correct it, or add an address in its subnet to a port's `addresses`"
                },
            )?,
        };
        if self.own_addresses.contains(&(port, address)) {
            return refuse(
                format!("{address} is the router's own address on port \"{}\"", self.names[port]),
                "use the address of the station at the other end",
            );
        }
        Ok(port)
    }

    fn subnet_of(&self, address: IpAddr) -> Option<(IpNet, usize)> {
        self.lengths.iter().rev().find_map(|&length| {
            let subnet = IpNet::new(address, length).ok()?.trunc();
            Some((subnet, *self.connected.get(&subnet)?))
        })
    }
}
