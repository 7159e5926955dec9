//! What Linux announces.

use std::net::IpAddr;

use netlink_packet_core::Parseable;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use nix::libc;

use super::nexthop::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP};
use super::socket::or_warn;
use super::{Link, Message, Neighbor, Nexthop, Parsed, Route, keep_attributes};

const ADDRESS_HEADER_LEN: usize = 8;
const RTNLGRP_NEXTHOP: u32 = 32;

/// The request that caused an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::linux) struct Request {
    /// The socket that sent it, or 0 if the kernel acted by itself.
    pub(in crate::linux) port: u32,
    pub(in crate::linux) sequence: u32,
}

pub(in crate::linux) struct Address {
    pub(in crate::linux) link: u32,
    pub(in crate::linux) address: IpAddr,
}

pub(in crate::linux) enum Event {
    /// With the message's flags, which say what became of other routes of its rank.
    Route(Route, u16, Request),
    RouteGone(Route),
    Nexthop((u32, Nexthop), Request),
    NexthopGone(u32),
    Neighbor(Neighbor),
    NeighborGone(Neighbor),
    Link(Link),
    LinkGone(Link),
    Address(Address),
    AddressGone(Address),
}

impl Address {
    /// A link gets one when IPv6 starts on it, and loses it when IPv6 stops.
    pub(in crate::linux) fn is_link_local(&self) -> bool {
        crate::config::is_link_local(self.address)
    }

    pub(in crate::linux) fn parse(payload: &[u8]) -> Parsed<Self> {
        let kept = keep_attributes(payload, ADDRESS_HEADER_LEN, &[libc::IFA_ADDRESS])?;
        let message = AddressMessage::parse(&kept)?;
        let [AddressAttribute::Address(address)] = message.attributes[..] else {
            return Err("an address message has no address".into());
        };
        Ok(Some(Self { link: message.header.index, address }))
    }
}

impl Event {
    /// The multicast groups that they come by.
    pub(in crate::linux) const GROUPS: [u32; 7] = [
        libc::RTNLGRP_LINK,
        libc::RTNLGRP_NEIGH,
        libc::RTNLGRP_IPV4_IFADDR,
        libc::RTNLGRP_IPV6_IFADDR,
        libc::RTNLGRP_IPV4_ROUTE,
        libc::RTNLGRP_IPV6_ROUTE,
        RTNLGRP_NEXTHOP,
    ];

    pub(in crate::linux) fn read(message: &Message<'_>) -> Option<Self> {
        or_warn(Self::parse(message))
    }

    fn parse(message: &Message<'_>) -> Parsed<Self> {
        let (payload, flags) = (message.payload(), message.flags());
        let request = Request { port: message.port_number(), sequence: message.sequence_number() };
        Ok(match message.message_type() {
            libc::RTM_NEWROUTE => {
                Route::parse(payload)?.map(|own| Self::Route(own, flags, request))
            }
            libc::RTM_DELROUTE => Route::parse(payload)?.map(Self::RouteGone),
            RTM_NEWNEXTHOP => Nexthop::parse(payload)?.map(|own| Self::Nexthop(own, request)),
            RTM_DELNEXTHOP => Nexthop::parse(payload)?.map(|(id, _)| Self::NexthopGone(id)),
            libc::RTM_NEWNEIGH => Neighbor::parse(payload)?.map(Self::Neighbor),
            libc::RTM_DELNEIGH => Neighbor::parse(payload)?.map(Self::NeighborGone),
            libc::RTM_NEWLINK => Link::parse(payload)?.map(Self::Link),
            libc::RTM_DELLINK => Link::parse(payload)?.map(Self::LinkGone),
            libc::RTM_NEWADDR => Address::parse(payload)?.map(Self::Address),
            libc::RTM_DELADDR => Address::parse(payload)?.map(Self::AddressGone),
            _ => None,
        })
    }
}
