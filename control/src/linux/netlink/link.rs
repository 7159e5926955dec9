//! Network interfaces.

use dataplane::Mac;
use netlink_packet_core::Parseable;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage};
use nix::libc;

use super::{Parsed, keep_attributes};

const HEADER_LEN: usize = 16;
/// The last holds the settings of every kind of device, so it is the likeliest to be unreadable.
const WANTED: [u16; 8] = [
    libc::IFLA_ADDRESS,
    libc::IFLA_IFNAME,
    libc::IFLA_MTU,
    libc::IFLA_LINK,
    libc::IFLA_LINK_NETNSID,
    libc::IFLA_MASTER,
    libc::IFLA_XDP,
    libc::IFLA_LINKINFO,
];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::linux) struct Link {
    pub(in crate::linux) index: u32,
    /// Whether it is set up.
    pub(in crate::linux) enabled: bool,
    /// Whether it also has a carrier.
    pub(in crate::linux) running: bool,
    /// Follows the carrier up to a second late. Only then does Linux act on a change.
    pub(in crate::linux) operational: bool,
    pub(in crate::linux) uses_arp: bool,
    /// A loopback or a dummy, which holds addresses and leads nowhere.
    pub(in crate::linux) is_stub: bool,
    /// For a macvlan, the link that it sits on.
    pub(in crate::linux) macvlan_on: Option<u32>,
    pub(in crate::linux) mtu: u32,
    /// All zeros unless it is an Ethernet.
    pub(in crate::linux) mac: Mac,
}

/// `None` for what a Linux bridge says of its ports. `Link` is kept only within one namespace.
pub(in crate::linux) fn parse_link_message(payload: &[u8]) -> Parsed<LinkMessage> {
    let parse = |wanted| LinkMessage::parse(&keep_attributes(payload, HEADER_LEN, wanted)?);
    let mut message = parse(&WANTED).or_else(|_| parse(&WANTED[..WANTED.len() - 1]))?;
    if message.attributes.iter().any(|own| matches!(own, LinkAttribute::LinkNetNsId(_))) {
        message.attributes.retain(|own| !matches!(own, LinkAttribute::Link(_)));
    }
    Ok((message.header.interface_family == AddressFamily::Unspec).then_some(message))
}

impl Link {
    pub(super) fn parse(payload: &[u8]) -> Parsed<Self> {
        let Some(message) = parse_link_message(payload)? else { return Ok(None) };
        let (mut mtu, mut mac, mut lower, mut infos) = (None, None, None, Vec::new());
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::Mtu(value) => mtu = Some(value),
                LinkAttribute::Address(bytes) => mac = bytes.try_into().ok(),
                LinkAttribute::Link(index) => lower = Some(index),
                LinkAttribute::LinkInfo(all) => infos = all,
                _ => {}
            }
        }
        let (flags, is) = (message.header.flags, |kind| infos.contains(&LinkInfo::Kind(kind)));
        Ok(Some(Self {
            index: message.header.index,
            enabled: flags.contains(LinkFlags::Up),
            running: flags.contains(LinkFlags::LowerUp),
            operational: flags.contains(LinkFlags::Running),
            uses_arp: !flags.contains(LinkFlags::Noarp),
            is_stub: flags.contains(LinkFlags::Loopback) || is(InfoKind::Dummy),
            macvlan_on: lower.filter(|_| is(InfoKind::MacVlan)),
            mtu: mtu.ok_or("a link has no MTU")?,
            mac: mac.unwrap_or_default(),
        }))
    }
}
