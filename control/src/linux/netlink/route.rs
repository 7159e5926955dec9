//! Routes.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{DecodeError, Parseable};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHop,
    RouteNextHopFlags, RoutePreference, RouteType, RouteVia,
};
use nix::libc;

use super::{Parsed, keep_attributes};

const HEADER_LEN: usize = 12;
const RTAX_MTU: u32 = 2;

/// What a route does with a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::linux) enum Kind {
    #[default]
    Unicast,
    Blackhole,
    /// `unreachable`, `prohibit` or `throw`, by its number.
    Reject(u8),
    /// Unlike a local route, it gives way while its link is down.
    Broadcast,
    /// A local route, or any other that only Linux can follow.
    Local,
}

/// Attributes that do not steer packets, but tell one route from another.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::linux) struct Options(Vec<RouteAttribute>);

impl Hash for Options {
    // The attributes have no hash, and few routes differ in nothing else.
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_usize(self.0.len());
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::linux) struct Path {
    pub(in crate::linux) link: u32,
    pub(in crate::linux) gateway: Option<IpAddr>,
    pub(in crate::linux) weight: u16,
    /// Whether Linux wraps the packet, as for MPLS or SRv6.
    pub(in crate::linux) encapsulates: bool,
    /// Whether Linux leaves this path of a multipath route out.
    pub(in crate::linux) is_dead: bool,
    pub(in crate::linux) on_link: bool,
    pub(in crate::linux) options: Options,
}

impl Default for Path {
    fn default() -> Self {
        Self {
            link: 0,
            gateway: None,
            weight: 1,
            encapsulates: false,
            is_dead: false,
            on_link: false,
            options: Options::default(),
        }
    }
}

/// All that a route says but its prefix and rank. Many routes have the same.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(in crate::linux) struct RouteInfo {
    pub(in crate::linux) kind: Kind,
    /// Who added it.
    pub(in crate::linux) protocol: u8,
    pub(in crate::linux) scope: u8,
    /// IPv6's router preference (RFC 4191), from -1 to 1.
    pub(in crate::linux) preference: i8,
    /// The id of the nexthop object that it uses.
    pub(in crate::linux) nexthop: Option<u32>,
    /// One at least. With an object, these are what it held at the time.
    pub(in crate::linux) paths: Vec<Path>,
    pub(in crate::linux) options: Options,
}

impl RouteInfo {
    /// Whether it forwards by a path that the workers cannot send on. `is_foreign` says which links
    /// lead somewhere without being theirs.
    pub(in crate::linux) fn needs_linux(&self, is_foreign: impl Fn(u32) -> bool) -> bool {
        let is_linuxs = |path: &Path| {
            path.encapsulates
                || is_foreign(path.link)
                || path.gateway.is_none() && self.paths.len() > 1
        };
        self.kind == Kind::Unicast && self.paths.iter().any(is_linuxs)
    }
}

/// Linux tries the lowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::linux) struct Rank {
    /// False for the local table.
    pub(in crate::linux) is_main: bool,
    pub(in crate::linux) metric: u32,
}

/// What Linux does for a route, and the workers do not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(in crate::linux) enum Unmirrored {
    Source,
    Tos,
    DefaultTable,
    Mtu,
    /// A path that only Linux can send on.
    SlowPath,
}

#[derive(Clone, Debug)]
pub(in crate::linux) struct Route {
    pub(in crate::linux) prefix: IpNet,
    /// `None` for a route that the workers cannot follow at all.
    pub(in crate::linux) rank: Option<Rank>,
    pub(in crate::linux) info: RouteInfo,
    pub(in crate::linux) unmirrored: Option<Unmirrored>,
}

fn ip_address(address: &RouteAddress) -> Result<IpAddr, DecodeError> {
    match *address {
        RouteAddress::Inet(v4) => Ok(v4.into()),
        RouteAddress::Inet6(v6) => Ok(v6.into()),
        _ => Err("a route's address is not IP".into()),
    }
}

impl Path {
    fn take(&mut self, attribute: RouteAttribute) -> Result<(), DecodeError> {
        match attribute {
            RouteAttribute::Oif(link) => self.link = link,
            RouteAttribute::Gateway(address) => self.gateway = Some(ip_address(&address)?),
            RouteAttribute::Via(RouteVia::Inet(v4)) => self.gateway = Some(v4.into()),
            RouteAttribute::Via(RouteVia::Inet6(v6)) => self.gateway = Some(v6.into()),
            RouteAttribute::Via(_) => return Err("a route's gateway is not IP".into()),
            RouteAttribute::Encap(_) | RouteAttribute::EncapType(_) => {
                self.encapsulates = true;
                self.options.0.push(attribute);
            }
            RouteAttribute::Realm(_) => self.options.0.push(attribute),
            _ => {}
        }
        Ok(())
    }

    fn of_multipath(hop: RouteNextHop) -> Result<Self, DecodeError> {
        let mut path = Self {
            link: hop.interface_index,
            weight: u16::from(hop.hops) + 1,
            is_dead: hop.flags.contains(RouteNextHopFlags::Dead),
            on_link: hop.flags.contains(RouteNextHopFlags::Onlink),
            ..Self::default()
        };
        hop.attributes.into_iter().try_for_each(|attribute| path.take(attribute))?;
        Ok(path)
    }
}

/// IPv6 forwards by a route's MTU only if that is locked.
fn limits_forwarding(metrics: &[RouteMetric], is_ipv4: bool) -> bool {
    metrics.iter().any(|metric| match metric {
        RouteMetric::Mtu(_) => is_ipv4,
        RouteMetric::Lock(locked) => locked & (1 << RTAX_MTU) != 0,
        _ => false,
    })
}

/// A route whose paths the crate cannot read, as with a new kind of `encap`, is left to Linux.
fn parse_message(payload: &[u8]) -> Result<(RouteMessage, bool), DecodeError> {
    RouteMessage::parse(payload).map(|message| (message, true)).or_else(|_| {
        let key = [libc::RTA_DST, libc::RTA_PRIORITY, libc::RTA_OIF, libc::RTA_GATEWAY];
        Ok((RouteMessage::parse(&keep_attributes(payload, HEADER_LEN, &key)?)?, false))
    })
}

impl Route {
    /// `None` unless it is an IP route in one of the tables that Linux consults by default.
    pub(super) fn parse(payload: &[u8]) -> Parsed<Self> {
        let (RouteMessage { header, attributes, .. }, is_whole) = parse_message(payload)?;
        let any = match header.address_family {
            AddressFamily::Inet => IpAddr::from([0u8; 4]),
            AddressFamily::Inet6 => IpAddr::from([0u8; 16]),
            _ => return Ok(None),
        };
        let left_out = match header.table {
            _ if header.flags.contains(RouteFlags::Cloned) => return Ok(None),
            libc::RT_TABLE_DEFAULT if any.is_ipv4() => Some(Unmirrored::DefaultTable),
            libc::RT_TABLE_LOCAL | libc::RT_TABLE_MAIN if header.source_prefix_length != 0 => {
                Some(Unmirrored::Source)
            }
            libc::RT_TABLE_LOCAL | libc::RT_TABLE_MAIN => {
                (header.tos != 0).then_some(Unmirrored::Tos)
            }
            _ => return Ok(None),
        };
        let kind = match header.kind {
            _ if !is_whole => Kind::Local,
            RouteType::Unicast => Kind::Unicast,
            RouteType::BlackHole => Kind::Blackhole,
            RouteType::Unreachable | RouteType::Prohibit | RouteType::Throw => {
                Kind::Reject(header.kind.into())
            }
            RouteType::Broadcast => Kind::Broadcast,
            _ => Kind::Local,
        };
        let (protocol, scope) = (header.protocol.into(), header.scope.into());
        let mut info = RouteInfo { kind, protocol, scope, ..RouteInfo::default() };
        let mut only =
            Path { on_link: header.flags.contains(RouteFlags::Onlink), ..Path::default() };
        let mut unmirrored = left_out.or((!is_whole).then_some(Unmirrored::SlowPath));
        let (mut destination, mut metric) =
            ((header.destination_prefix_length == 0).then_some(any), 0);
        for attribute in attributes {
            match attribute {
                RouteAttribute::Destination(address) => destination = Some(ip_address(&address)?),
                RouteAttribute::Priority(value) => metric = value,
                RouteAttribute::NhId(id) => info.nexthop = Some(id),
                RouteAttribute::Preference(RoutePreference::High) => info.preference = 1,
                RouteAttribute::Preference(RoutePreference::Low) => info.preference = -1,
                RouteAttribute::MultiPath(hops) => {
                    info.paths =
                        hops.into_iter().map(Path::of_multipath).collect::<Result<_, _>>()?;
                }
                RouteAttribute::Metrics(ref metrics) => {
                    if limits_forwarding(metrics, any.is_ipv4()) {
                        unmirrored.get_or_insert(Unmirrored::Mtu);
                    }
                    info.options.0.push(attribute);
                }
                RouteAttribute::PrefSource(_) => info.options.0.push(attribute),
                _ => only.take(attribute)?,
            }
        }
        if info.paths.is_empty() {
            info.paths = vec![only];
        }
        let destination = destination.ok_or("a route has no destination")?;
        let prefix = IpNet::new(destination, header.destination_prefix_length)
            .map_err(|_| "a route's prefix is too long")?;
        let rank = Rank { is_main: header.table == libc::RT_TABLE_MAIN, metric };
        Ok(Some(Self { prefix, rank: left_out.is_none().then_some(rank), info, unmirrored }))
    }
}
