//! What the host itself does with one of its interfaces.

use std::io;
use std::net::IpAddr;

use netlink_packet_route::RouteNetlinkMessage as Rtnl;
use netlink_packet_route::address::AddressMessage;
use netlink_packet_route::link::{LinkAttribute, LinkLayerType, LinkMessage};

use super::netlink::{Address, Netlink, parse_link_message};
use crate::Error;

/// An interface in the namespace that the process was started in.
#[derive(Clone, Debug, Default)]
pub(crate) struct HostInterface {
    pub(crate) index: u32,
    pub(crate) name: String,
    pub(crate) is_ethernet: bool,
    pub(crate) mtu: u32,
    /// Whether a default route leaves by it, or by an interface that is built on it.
    pub(crate) has_default_route: bool,
    /// All but the IPv6 link-local ones, which Linux gives every interface that is up.
    pub(crate) addresses: Vec<IpAddr>,
    /// The bridge, bond or VRF that it belongs to.
    pub(crate) master: Option<String>,
    /// The VLANs and macvlans on top of it.
    pub(crate) uppers: Vec<String>,
    /// The index of its other end, if it is a veth and that is in this namespace too.
    pub(crate) veth_peer: Option<u32>,
}

/// An interface, with the indexes of those that it is tied to.
struct Tied {
    interface: HostInterface,
    master: Option<u32>,
    lower: Option<u32>,
}

impl From<LinkMessage> for Tied {
    fn from(message: LinkMessage) -> Self {
        let interface = HostInterface {
            index: message.header.index,
            is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
            ..HostInterface::default()
        };
        let mut tied = Self { interface, master: None, lower: None };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => tied.interface.name = name,
                LinkAttribute::Mtu(mtu) => tied.interface.mtu = mtu,
                LinkAttribute::Controller(index) => tied.master = Some(index),
                LinkAttribute::Link(index) => tied.lower = Some(index),
                _ => {}
            }
        }
        tied
    }
}

impl Tied {
    /// The two ends of a veth pair each name the other as their link, and neither is on top.
    fn is_on_top_of(&self, other: &Self) -> bool {
        self.lower == Some(other.interface.index) && other.lower != Some(self.interface.index)
    }
}

impl HostInterface {
    /// Fails if the host uses it, or it cannot be one end of a bridge.
    pub(crate) fn check_free(&self) -> Result<(), Error> {
        const FOR_GOOD: &str = "and take that out of the network's configuration too";
        let name = &self.name;
        let (cause, cure) = if self.has_default_route {
            (
                "holds the default route, so this machine is probably reached by it".to_owned(),
                "name two other interfaces, and keep this one to log in by".to_owned(),
            )
        } else if !self.is_ethernet {
            ("is not an Ethernet interface".to_owned(), "name another".to_owned())
        } else if let Some(address) = self.addresses.first() {
            (
                format!("has the address {address}"),
                format!("if nothing needs it: sudo ip address flush dev {name}, {FOR_GOOD}"),
            )
        } else if let Some(master) = &self.master {
            (
                format!("belongs to {master}"),
                format!("once {master} can spare it: sudo ip link set {name} nomaster, {FOR_GOOD}"),
            )
        } else if let Some(upper) = self.uppers.first() {
            (
                format!("has the interface {upper} on top of it"),
                format!("if nothing needs it: sudo ip link delete {upper}, {FOR_GOOD}"),
            )
        } else {
            return Ok(());
        };
        Err(Error::new(format!("{name} {cause}"), cure))
    }

    pub(crate) fn all() -> io::Result<Vec<Self>> {
        let mut netlink = Netlink::open()?;
        let links = netlink.dump(Rtnl::GetLink(LinkMessage::default()), parse_link_message)?;
        let links: Vec<_> = links.into_iter().map(Tied::from).collect();
        let addresses =
            netlink.dump(Rtnl::GetAddress(AddressMessage::default()), Address::parse)?;
        let mut exits = Vec::new();
        netlink.routes(|route| {
            if route.prefix.prefix_len() == 0 {
                exits.extend(route.info.paths.iter().map(|path| path.link));
            }
        })?;

        let describe = |link: &Tied| {
            let master = links.iter().find(|other| link.master == Some(other.interface.index));
            let uppers = links.iter().filter(|other| other.is_on_top_of(link));
            let mut users = uppers.clone().chain(master).chain([link]);
            let own = addresses.iter().filter(|address| address.link == link.interface.index);
            Self {
                has_default_route: users.any(|user| exits.contains(&user.interface.index)),
                addresses: own.filter(|own| !own.is_link_local()).map(|own| own.address).collect(),
                master: master.map(|master| master.interface.name.clone()),
                uppers: uppers.map(|upper| upper.interface.name.clone()).collect(),
                veth_peer: link.lower.filter(|&index| {
                    let mut others = links.iter().filter(|other| other.interface.index == index);
                    others.any(|other| other.lower == Some(link.interface.index))
                }),
                ..link.interface.clone()
            }
        };
        Ok(links.iter().map(describe).collect())
    }
}
