//! What the router asks of Linux over netlink.

use std::io;
use std::net::IpAddr;

use dataplane::Mac;
use ipnet::IpNet;
use nix::libc;

use super::netlink::{Message, Netlink, attribute};
use super::objects::{LINK_HEADER, Link, PATH_HEADER};

/// Marks the routes of the router file, as `proto 70`. Linux gives the number no meaning.
pub(super) const FILE_PROTOCOL: u8 = 70;
const SET: i32 = libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
const RTNH_F_ONLINK: u8 = 4;

/// One path of a route.
pub(super) struct NextHop {
    pub(super) link: u32,
    pub(super) gateway: IpAddr,
    /// Whether the gateway is taken to be on the link, though no subnet says so.
    pub(super) on_link: bool,
}

fn family(address: IpAddr) -> u8 {
    (if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn address_attribute(kind: u16, address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => attribute(kind, &v4.octets()),
        IpAddr::V6(v6) => attribute(kind, &v6.octets()),
    }
}

fn link(index: u32, raised_flags: i32) -> Vec<u8> {
    [0, index, raised_flags as u32, raised_flags as u32].map(u32::to_ne_bytes).concat()
}

fn route(prefix: IpNet, scope: u8, kind: u8) -> Vec<u8> {
    let (family, len) = (family(prefix.addr()), prefix.prefix_len());
    let header = [family, len, 0, 0, libc::RT_TABLE_MAIN, FILE_PROTOCOL, scope, kind, 0, 0, 0, 0];
    [&header[..], &address_attribute(libc::RTA_DST, prefix.addr())].concat()
}

fn neighbor(link: u32, address: IpAddr, state: u16, flags: u8) -> Vec<u8> {
    let destination = address_attribute(libc::NDA_DST, address);
    let family = [family(address), 0, 0, 0];
    [&family[..], &link.to_ne_bytes(), &state.to_ne_bytes(), &[flags, 0], &destination].concat()
}

impl Netlink {
    pub(super) fn link_named(&mut self, name: &str) -> io::Result<Link> {
        let name = attribute(libc::IFLA_IFNAME, format!("{name}\0").as_bytes());
        let body = &[&[0; LINK_HEADER][..], &name].concat();
        let mut found = None;
        let request = Message { kind: libc::RTM_GETLINK, flags: 0, body };
        self.ask(request, |answer| found = Link::read(answer.body))?;
        found.ok_or(io::ErrorKind::NotFound.into())
    }

    pub(super) fn shape_link(&mut self, index: u32, mac: Mac, mtu: u32) -> io::Result<()> {
        let mac = attribute(libc::IFLA_ADDRESS, &mac);
        let body = [link(index, 0), mac, attribute(libc::IFLA_MTU, &mtu.to_ne_bytes())].concat();
        self.change(libc::RTM_SETLINK, 0, &body)
    }

    pub(super) fn raise_link(&mut self, index: u32) -> io::Result<()> {
        self.change(libc::RTM_SETLINK, 0, &link(index, libc::IFF_UP))
    }

    pub(super) fn add_address(&mut self, link: u32, net: IpNet) -> io::Result<()> {
        let flags = if net.addr().is_ipv6() { libc::IFA_F_NODAD as u8 } else { 0 };
        let header = [family(net.addr()), net.prefix_len(), flags, libc::RT_SCOPE_UNIVERSE];
        let local = address_attribute(libc::IFA_LOCAL, net.addr());
        self.change(libc::RTM_NEWADDR, SET, &[&header[..], &link.to_ne_bytes(), &local].concat())
    }

    /// With no paths, the route is a blackhole.
    pub(super) fn set_route(&mut self, prefix: IpNet, paths: &[NextHop]) -> io::Result<()> {
        let kind = if paths.is_empty() { libc::RTN_BLACKHOLE } else { libc::RTN_UNICAST };
        let mut body = route(prefix, libc::RT_SCOPE_UNIVERSE, kind);
        let record = |path: &NextHop| {
            let gateway = address_attribute(libc::RTA_GATEWAY, path.gateway);
            let len = ((PATH_HEADER + gateway.len()) as u16).to_ne_bytes();
            let flags = if path.on_link { RTNH_F_ONLINK } else { 0 };
            [&len[..], &[flags, 0], &path.link.to_ne_bytes(), &gateway].concat()
        };
        if !paths.is_empty() {
            let records: Vec<_> = paths.iter().flat_map(record).collect();
            body.extend(attribute(libc::RTA_MULTIPATH, &records));
        }
        self.change(libc::RTM_NEWROUTE, SET, &body)
    }

    /// Removes a route of the file's, and nobody else's.
    pub(super) fn remove_route(&mut self, prefix: IpNet) -> io::Result<()> {
        self.change(libc::RTM_DELROUTE, 0, &route(prefix, libc::RT_SCOPE_NOWHERE, 0))
    }

    pub(super) fn fix_neighbor(&mut self, link: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let entry = neighbor(link, address, libc::NUD_PERMANENT, 0);
        self.change(libc::RTM_NEWNEIGH, SET, &[entry, attribute(libc::NDA_LLADDR, &mac)].concat())
    }

    pub(super) fn remove_neighbor(&mut self, link: u32, address: IpAddr) -> io::Result<()> {
        self.change(libc::RTM_DELNEIGH, 0, &neighbor(link, address, 0, 0))
    }

    /// Has Linux act as if it had a packet for the neighbour: it seeks it, or checks it if stale.
    pub(super) fn use_neighbor(&mut self, link: u32, address: IpAddr) -> io::Result<()> {
        let entry = neighbor(link, address, libc::NUD_NONE, libc::NTF_USE);
        self.change(libc::RTM_NEWNEIGH, libc::NLM_F_CREATE, &entry)
    }
}
