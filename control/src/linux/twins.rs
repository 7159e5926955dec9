//! A TAP for each routed interface, in a namespace that is set up as a router.

use std::fs::{self, File};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;

use dataplane::{Error, Interface};
use nix::libc;

use super::namespace::Namespace;
use super::netlink::Netlink;
use super::objects::Link;
use super::tap;

const RTNLGRP_NEXTHOP: u32 = 32;
const EVENTS: [u32; 6] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    RTNLGRP_NEXTHOP,
];

/// Below /proc/sys/net. A `*` stands for `all` and for each twin.
const SYSCTLS: [(&str, u8); 17] = [
    ("ipv4/ip_forward", 1),
    ("ipv4/conf/*/forwarding", 1),
    ("ipv6/conf/*/forwarding", 1),
    // The workers limit errors for each sender. Linux's one a second would leave gaps in a traceroute.
    ("ipv4/icmp_ratelimit", 0),
    ("ipv6/icmp/ratelimit", 0),
    ("ipv4/icmp_errors_use_inbound_ifaddr", 1),
    // Routes then come with their paths spelt out, also when they use a nexthop object.
    ("ipv4/nexthop_compat_mode", 1),
    // Linux must treat the few packets that it sees as the workers treat the rest.
    ("ipv4/conf/*/rp_filter", 0),
    ("ipv4/conf/*/send_redirects", 0),
    ("ipv4/conf/*/ignore_routes_with_linkdown", 1),
    ("ipv6/conf/*/ignore_routes_with_linkdown", 1),
    // Tell the neighbours whenever a link comes up.
    ("ipv4/conf/*/arp_notify", 1),
    ("ipv6/conf/*/ndisc_notify", 1),
    // IPv6 works from the first packet, and again after a flap.
    ("ipv6/conf/*/disable_ipv6", 0),
    ("ipv6/conf/*/accept_dad", 0),
    ("ipv6/conf/*/keep_addr_on_down", 1),
    ("ipv6/route/skip_notify_on_dev_down", 0),
];

pub(super) struct Twin {
    pub(super) interface: Interface,
    pub(super) tap: Arc<File>,
    /// As Linux last described it.
    pub(super) link: Link,
}

/// The twins, not yet set up, and the sockets to their namespace.
pub(crate) struct Twins {
    /// One place for each interface.
    pub(super) all: Vec<Option<Twin>>,
    pub(super) requests: Netlink,
    pub(super) events: Netlink,
    /// Held by the first router in the namespace.
    pub(super) first: Option<UnixDatagram>,
}

impl Twins {
    pub(crate) fn create(namespace: &str, interfaces: Vec<Interface>) -> Result<Self, Error> {
        let failed = |error: io::Error| {
            Error::new(
                format!("cannot set up the namespace \"{namespace}\": {error}"),
                "run as root (sudo fairway run FILE), in a container with --privileged",
            )
        };
        let inside = || {
            let mut requests = Netlink::open().map_err(failed)?;
            let mut all = Vec::new();
            for interface in interfaces {
                let is_routed = interface.is_routed;
                let twin = is_routed.then(|| Twin::create(interface, namespace, &mut requests));
                all.push(twin.transpose()?);
            }
            set_sysctls(&all).map_err(failed)?;
            let loopback = requests.link_named("lo").map_err(failed)?;
            requests.raise_link(loopback.index).map_err(failed)?;
            let first = SocketAddr::from_abstract_name("fairway")
                .and_then(|name| UnixDatagram::bind_addr(&name));
            let events = Netlink::subscribe(&EVENTS).map_err(failed)?;
            Ok(Self { all, requests, events, first: first.ok() })
        };
        Namespace::open(namespace)?.enter(inside).map_err(failed)?
    }

    /// Each interface's TAP.
    pub(crate) fn taps(&self) -> Vec<Option<Arc<File>>> {
        self.all.iter().map(|twin| Some(twin.as_ref()?.tap.clone())).collect()
    }
}

impl Twin {
    fn create(interface: Interface, namespace: &str, netlink: &mut Netlink) -> Result<Self, Error> {
        let name = &interface.name;
        match tap::create(name).and_then(|tap| Ok((tap, netlink.link_named(name)?))) {
            Ok((tap, link)) => Ok(Self { interface, tap: Arc::new(tap), link }),
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Err(Error::new(
                format!("the namespace \"{namespace}\" already has an interface \"{name}\""),
                "stop the router that is using it, or set another `namespace` under [linux]",
            )),
            Err(error) => Err(Error::new(
                format!("cannot make the TAP \"{name}\" through /dev/net/tun: {error}"),
                "sudo modprobe tun; in a container, add --device /dev/net/tun",
            )),
        }
    }
}

fn set_sysctls(twins: &[Option<Twin>]) -> io::Result<()> {
    let names = twins.iter().flatten().map(|twin| twin.interface.name.as_str());
    for (key, value) in SYSCTLS {
        for name in names.clone().filter(|_| key.contains('*')).chain(["all"]) {
            match fs::write(format!("/proc/sys/net/{}", key.replace('*', name)), value.to_string())
            {
                // The kernel has no IPv6, or is older than the setting.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                other => other?,
            }
        }
    }
    Ok(())
}
