//! Entries of the ARP and neighbour discovery tables.

use std::net::IpAddr;

use dataplane::Mac;
use netlink_packet_core::Parseable;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourExtFlags, NeighbourFlags, NeighbourMessage,
    NeighbourState,
};
use netlink_packet_route::route::RouteType;

use super::Parsed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::linux) struct Neighbor {
    pub(in crate::linux) link: u32,
    pub(in crate::linux) address: IpAddr,
    /// Linux gives it only in the states in which it would use it.
    pub(in crate::linux) mac: Option<Mac>,
    pub(in crate::linux) state: NeighbourState,
    /// `extern_learn`: a daemon owns the entry.
    pub(in crate::linux) is_external: bool,
    /// `managed`: Linux keeps it resolved by itself.
    pub(in crate::linux) is_managed: bool,
}

impl Neighbor {
    /// `None` for bridge entries, proxies, and the entries of multicast and broadcast addresses.
    pub(super) fn parse(payload: &[u8]) -> Parsed<Self> {
        let family = payload.first().map(|&family| AddressFamily::from(family));
        if !matches!(family, Some(AddressFamily::Inet | AddressFamily::Inet6) | None) {
            return Ok(None);
        }
        let NeighbourMessage { header, attributes, .. } = NeighbourMessage::parse(payload)?;
        let (mut address, mut mac, mut is_managed) = (None, None, false);
        for attribute in attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => {
                    address = Some(v4.into());
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => {
                    address = Some(v6.into());
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
                NeighbourAttribute::ExtFlags(flags) => {
                    is_managed = flags.contains(NeighbourExtFlags::Managed);
                }
                _ => {}
            }
        }
        let is_group = matches!(header.kind, RouteType::Multicast | RouteType::Broadcast)
            && header.state == NeighbourState::Noarp;
        if is_group || header.flags.contains(NeighbourFlags::Proxy) {
            return Ok(None);
        }
        Ok(Some(Self {
            link: header.ifindex,
            address: address.ok_or("a neighbour has no address")?,
            mac,
            state: header.state,
            is_external: header.flags.contains(NeighbourFlags::ExtLearned),
            is_managed,
        }))
    }
}
