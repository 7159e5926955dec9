//! Linux's links, neighbours and routes, as netlink describes them (rtnetlink(7)).

use std::net::IpAddr;

use dataplane::Mac;
use ipnet::IpNet;
use nix::libc;

use super::netlink::{attributes, bytes_at, records, u16_at, u32_at};

pub(super) const LINK_HEADER: usize = 16;
const NEIGHBOR_HEADER: usize = 12;
const ROUTE_HEADER: usize = 12;
pub(super) const PATH_HEADER: usize = 8;
const NEXTHOP_HEADER: usize = 8;

const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const NHA_ID: u16 = 1;

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

fn find(body: &[u8], header: usize, wanted: u16) -> Option<&[u8]> {
    attributes(body, header).find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Link {
    pub(super) index: u32,
    /// Whether it is set up.
    pub(super) enabled: bool,
    /// Whether it also has a carrier.
    pub(super) running: bool,
    pub(super) mtu: u32,
    pub(super) mac: Mac,
}

impl Link {
    /// `None` for what a Linux bridge says of its ports.
    pub(super) fn read(body: &[u8]) -> Option<Self> {
        let flags = u32_at(body, 8).cast_signed();
        let value = |kind| find(body, LINK_HEADER, kind).unwrap_or_default();
        (body.first() == Some(&0)).then(|| Self {
            index: u32_at(body, 4),
            enabled: flags & libc::IFF_UP != 0,
            running: flags & libc::IFF_LOWER_UP != 0,
            mtu: u32_at(value(libc::IFLA_MTU), 0),
            mac: bytes_at(value(libc::IFLA_ADDRESS), 0),
        })
    }
}

pub(super) struct Neighbor {
    pub(super) link: u32,
    pub(super) address: IpAddr,
    /// `None` while it is being sought, or if that failed.
    pub(super) mac: Option<Mac>,
    /// Whether Linux would check it, if it knew that it is in use.
    pub(super) stale: bool,
}

impl Neighbor {
    pub(super) fn read(body: &[u8]) -> Option<Self> {
        let address = address(find(body, NEIGHBOR_HEADER, libc::NDA_DST)?)?;
        let (state, [flags]) = (u16_at(body, 8), bytes_at(body, 10));
        // The kernel gives a MAC only in the states in which it would use it.
        let mac = find(body, NEIGHBOR_HEADER, libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok());
        let is_station = flags & libc::NTF_PROXY == 0 && state & libc::NUD_NOARP == 0;
        let is_learnt_elsewhere = flags & libc::NTF_EXT_LEARNED != 0;
        (is_station || is_learnt_elsewhere).then_some(Self {
            link: u32_at(body, 4),
            address,
            mac,
            stale: state == libc::NUD_STALE,
        })
    }
}

/// The id of a nexthop object.
pub(super) fn nexthop_id(body: &[u8]) -> Option<u32> {
    find(body, NEXTHOP_HEADER, NHA_ID).map(|id| u32_at(id, 0))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Path {
    pub(super) link: u32,
    pub(super) gateway: Option<IpAddr>,
    pub(super) weight: u16,
    /// Whether Linux wraps the packet, as for MPLS or SRv6.
    pub(super) encapsulates: bool,
}

impl Path {
    fn take(&mut self, kind: u16, value: &[u8]) {
        match kind {
            libc::RTA_OIF => self.link = u32_at(value, 0),
            libc::RTA_GATEWAY => self.gateway = address(value),
            RTA_VIA => self.gateway = value.get(2..).and_then(address),
            RTA_ENCAP => self.encapsulates = true,
            _ => {}
        }
    }

    fn list(multipath: &[u8]) -> Vec<Self> {
        let read = |record: &[u8]| {
            let weight = u16::from(record[3]) + 1;
            let mut path = Self { link: u32_at(record, 4), weight, ..Self::default() };
            attributes(record, PATH_HEADER).for_each(|(kind, value)| path.take(kind, value));
            path
        };
        let mut paths: Vec<_> =
            records(multipath, PATH_HEADER, |rest| u16_at(rest, 0).into()).map(read).collect();
        paths.sort_unstable();
        paths
    }
}

/// All that a route says but its prefix and rank. Many routes have the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Way {
    /// One of `RTN_*`.
    pub(super) kind: u8,
    /// Who added it.
    pub(super) protocol: u8,
    /// The nexthop object that the paths come from, or 0.
    pub(super) object: u32,
    pub(super) paths: Vec<Path>,
}

pub(super) struct Route {
    pub(super) prefix: IpNet,
    /// The lowest wins: the local table before the main one, and then by metric.
    pub(super) rank: u64,
    pub(super) way: Way,
}

impl Route {
    /// `None` unless it is a plain route of the local or the main table.
    pub(super) fn read(body: &[u8]) -> Option<Self> {
        let [family, len, source_len, tos, table, protocol, _, kind] = bytes_at(body, 0);
        let mut destination = match family.into() {
            libc::AF_INET => IpAddr::from([0u8; 4]),
            libc::AF_INET6 => IpAddr::from([0u8; 16]),
            _ => return None,
        };
        let mut rank = match table {
            _ if source_len != 0 || tos != 0 || u32_at(body, 8) & libc::RTM_F_CLONED != 0 => None,
            libc::RT_TABLE_LOCAL => Some(0),
            libc::RT_TABLE_MAIN => Some(1 << 32),
            _ => None,
        }?;
        let mut way = Way { kind, protocol, object: 0, paths: Vec::new() };
        let mut only = Path { weight: 1, ..Path::default() };
        for (kind, value) in attributes(body, ROUTE_HEADER) {
            match kind {
                libc::RTA_DST => destination = address(value)?,
                libc::RTA_PRIORITY => rank |= u64::from(u32_at(value, 0)),
                libc::RTA_MULTIPATH => way.paths = Path::list(value),
                RTA_NH_ID => way.object = u32_at(value, 0),
                _ => only.take(kind, value),
            }
        }
        if way.paths.is_empty() {
            way.paths.push(only);
        }
        Some(Self { prefix: IpNet::new(destination, len).ok()?, rank, way })
    }
}
