//! What the router asks of Linux.

use std::io;
use std::net::IpAddr;

use dataplane::Mac;
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::neighbour::{
    NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAttribute, RouteHeader, RouteMessage, RouteNextHop, RouteNextHopFlags, RouteScope,
    RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Rtnl};

use super::socket::or_warn;
use super::{Link, Neighbor, Netlink, Nexthop, Route, nexthop};

/// Marks the routes of the router file, as `proto 70`. Linux gives the number no meaning.
pub(in crate::linux) const FILE_PROTOCOL: u8 = 70;
const SET: u16 = NLM_F_CREATE | NLM_F_REPLACE;
const FAMILIES: [AddressFamily; 2] = [AddressFamily::Inet, AddressFamily::Inet6];
const LOOPBACK: u32 = 1;

/// One path of a route of the file's.
pub(in crate::linux) struct FilePath {
    pub(in crate::linux) link: u32,
    pub(in crate::linux) gateway: IpAddr,
    /// Whether the gateway is taken to be on the link, though no subnet says so.
    pub(in crate::linux) on_link: bool,
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn link(index: u32, attribute: Option<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes.extend(attribute);
    message
}

fn route(prefix: IpNet) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header = RouteHeader {
        address_family: family(prefix.addr()),
        destination_prefix_length: prefix.prefix_len(),
        table: RouteHeader::RT_TABLE_MAIN,
        protocol: FILE_PROTOCOL.into(),
        ..RouteHeader::default()
    };
    message.attributes.push(RouteAttribute::Destination(prefix.addr().into()));
    message
}

fn neighbor(link: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(address), link);
    message.attributes.push(NeighbourAttribute::Destination(address.into()));
    message
}

impl Netlink {
    /// Sends a request that changes something, and waits until it is done.
    fn change(&mut self, request: Rtnl, flags: u16) -> io::Result<()> {
        self.ask(request, flags, |_| {}).map(drop)
    }

    fn get_link(&mut self, request: LinkMessage) -> io::Result<Link> {
        let mut found = None;
        self.ask(Rtnl::GetLink(request), 0, |own| found = or_warn(Link::parse(own.payload())))?;
        found.ok_or(io::ErrorKind::NotFound.into())
    }

    pub(in crate::linux) fn link(&mut self, index: u32) -> io::Result<Link> {
        self.get_link(link(index, None))
    }

    pub(in crate::linux) fn link_named(&mut self, name: &str) -> io::Result<Link> {
        self.get_link(link(0, Some(LinkAttribute::IfName(name.to_owned()))))
    }

    /// Waits for the lock that Linux holds while it changes links, addresses and IPv4 routes. An
    /// event can come before the last of its effects.
    pub(in crate::linux) fn wait_for_changes(&mut self) -> io::Result<()> {
        self.change(Rtnl::SetLink(link(LOOPBACK, None)), 0)
    }

    pub(in crate::linux) fn links(&mut self) -> io::Result<Vec<Link>> {
        self.dump(Rtnl::GetLink(LinkMessage::default()), Link::parse)
    }

    pub(in crate::linux) fn nexthops(&mut self) -> io::Result<Vec<(u32, Nexthop)>> {
        match self.dump(nexthop::DUMP, Nexthop::parse) {
            // Linux before 5.3 has none.
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(Vec::new()),
            other => other,
        }
    }

    pub(in crate::linux) fn neighbors(&mut self) -> io::Result<Vec<Neighbor>> {
        self.dump(Rtnl::GetNeighbour(NeighbourMessage::default()), Neighbor::parse)
    }

    /// Passes `take` every route. Returns false if Linux says that it changed them meanwhile.
    pub(in crate::linux) fn routes(&mut self, mut take: impl FnMut(Route)) -> io::Result<bool> {
        let mut is_consistent = true;
        for family in FAMILIES {
            let mut request = RouteMessage::default();
            request.header.address_family = family;
            is_consistent &= self.ask(Rtnl::GetRoute(request), NLM_F_DUMP, |message| {
                or_warn(Route::parse(message.payload())).into_iter().for_each(&mut take);
            })?;
        }
        Ok(is_consistent)
    }

    /// Linux forgets the link's neighbours, even if the MAC stays the same.
    pub(in crate::linux) fn set_mac(&mut self, index: u32, mac: Mac) -> io::Result<()> {
        self.change(Rtnl::SetLink(link(index, Some(LinkAttribute::Address(mac.into())))), 0)
    }

    pub(in crate::linux) fn set_mtu(&mut self, index: u32, mtu: u32) -> io::Result<()> {
        self.change(Rtnl::SetLink(link(index, Some(LinkAttribute::Mtu(mtu)))), 0)
    }

    pub(in crate::linux) fn switch_link(&mut self, index: u32, up: bool) -> io::Result<()> {
        let mut message = link(index, None);
        message.header.flags.set(LinkFlags::Up, up);
        message.header.change_mask = LinkFlags::Up;
        self.change(Rtnl::SetLink(message), 0)
    }

    /// Leaves an address that is there already as it is.
    pub(in crate::linux) fn add_address(&mut self, link: u32, net: IpNet) -> io::Result<()> {
        let mut message = AddressMessage::default();
        let header = &mut message.header;
        (header.family, header.prefix_len, header.index) =
            (family(net.addr()), net.prefix_len(), link);
        header.flags.set(AddressHeaderFlags::Nodad, net.addr().is_ipv6());
        message.attributes.push(AddressAttribute::Local(net.addr()));
        match self.change(Rtnl::NewAddress(message), NLM_F_CREATE | NLM_F_EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            other => other,
        }
    }

    /// With no paths, the route is a blackhole.
    pub(in crate::linux) fn set_route(
        &mut self,
        prefix: IpNet,
        paths: &[FilePath],
    ) -> io::Result<()> {
        let hop = |path: &FilePath| {
            let mut hop = RouteNextHop::default();
            hop.interface_index = path.link;
            hop.flags.set(RouteNextHopFlags::Onlink, path.on_link);
            hop.attributes.push(RouteAttribute::Gateway(path.gateway.into()));
            hop
        };
        let mut message = route(prefix);
        if paths.is_empty() {
            message.header.kind = RouteType::BlackHole;
        } else {
            message.header.kind = RouteType::Unicast;
            message.attributes.push(RouteAttribute::MultiPath(paths.iter().map(hop).collect()));
        }
        self.change(Rtnl::NewRoute(message), SET)
    }

    /// Removes a route of the file's, and nobody else's.
    pub(in crate::linux) fn remove_route(&mut self, prefix: IpNet) -> io::Result<()> {
        let mut message = route(prefix);
        message.header.scope = RouteScope::NoWhere;
        self.change(Rtnl::DelRoute(message), 0)
    }

    pub(in crate::linux) fn fix_neighbor(
        &mut self,
        link: u32,
        address: IpAddr,
        mac: Mac,
    ) -> io::Result<()> {
        let mut message = neighbor(link, address);
        message.header.state = NeighbourState::Permanent;
        message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.into()));
        self.change(Rtnl::NewNeighbour(message), SET)
    }

    pub(in crate::linux) fn remove_neighbor(
        &mut self,
        link: u32,
        address: IpAddr,
    ) -> io::Result<()> {
        self.change(Rtnl::DelNeighbour(neighbor(link, address)), 0)
    }

    /// Has Linux act as if it had a packet for the neighbour: it seeks it, or checks it if stale.
    /// The entry loses `permanent` and `managed`, and keeps `extern_learn` only if `is_external`.
    pub(in crate::linux) fn use_neighbor(
        &mut self,
        link: u32,
        address: IpAddr,
        is_external: bool,
    ) -> io::Result<()> {
        let mut message = neighbor(link, address);
        message.header.flags = NeighbourFlags::Use;
        message.header.flags.set(NeighbourFlags::ExtLearned, is_external);
        self.change(Rtnl::NewNeighbour(message), NLM_F_CREATE)
    }
}
