//! A TAP for each routed interface, in a namespace that is set up as a router.

use std::fs::File;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;

use dataplane::{Dataplane, Error, Interface};
use nix::libc;

use super::netlink::{Event, Link, Netlink};
use super::{Namespace, sysctls, tap};

pub(super) struct Twin {
    pub(super) interface: Interface,
    pub(super) tap: Arc<File>,
    /// As Linux last described it.
    pub(super) link: Link,
    has_carrier: bool,
    /// Whether some of the file's routes wait for it to have an IPv4 address again.
    pub(super) awaits_ipv4: bool,
    /// Whether IPv6 has stopped on it.
    pub(super) awaits_ipv6: bool,
}

/// The twins, and the sockets to their namespace.
pub(crate) struct Twins {
    /// One place for each interface.
    pub(super) all: Vec<Option<Twin>>,
    pub(super) namespace: Namespace,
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
            let names: Vec<_> = all.iter().flatten().map(|twin| &*twin.interface.name).collect();
            sysctls::apply(&names).map_err(failed)?;
            let loopback = requests.link_named("lo").map_err(failed)?;
            requests.switch_link(loopback.index, true).map_err(failed)?;
            let first = SocketAddr::from_abstract_name("fairway")
                .and_then(|name| UnixDatagram::bind_addr(&name));
            let events = Netlink::subscribe(libc::NETLINK_ROUTE, &Event::GROUPS);
            Ok::<_, Error>((all, requests, events.map_err(failed)?, first.ok()))
        };
        let namespace = Namespace::open(namespace)?;
        let (all, requests, events, first) = namespace.enter(inside).map_err(failed)??;
        Ok(Self { all, namespace, requests, events, first })
    }

    pub(super) fn get(&self, interface: usize) -> Option<&Twin> {
        self.all[interface].as_ref()
    }

    /// Each twin, with its interface.
    pub(super) fn iter(&self) -> impl Iterator<Item = (usize, &Twin)> {
        self.all
            .iter()
            .enumerate()
            .filter_map(|(interface, twin)| Some((interface, twin.as_ref()?)))
    }

    /// Gives each twin its MAC, MTU, addresses and carrier, and sets it up. `up` is by port.
    pub(super) fn raise(&mut self, dataplane: &Dataplane, up: &[bool]) -> Result<(), Error> {
        let requests = &mut self.requests;
        for Twin { interface, tap, link, has_carrier, .. } in self.all.iter_mut().flatten() {
            let refused = |what: &str| refused(format!("{what} of \"{}\"", interface.name));
            (link.mac, link.mtu) = (dataplane.mac(interface.port), interface.mtu.into());
            requests.set_mac(link.index, link.mac).map_err(refused("the MAC"))?;
            requests.set_mtu(link.index, link.mtu).map_err(refused("the MTU"))?;
            for &net in &interface.addresses {
                requests.add_address(link.index, net).map_err(refused(&format!("{net}")))?;
            }
            *has_carrier = up[interface.port];
            tap::set_carrier(tap, *has_carrier).map_err(refused("the carrier"))?;
            requests.switch_link(link.index, true).map_err(refused("the start"))?;
            link.enabled = true;
        }
        Ok(())
    }

    /// Gives each twin its port's carrier. Returns the links for which that is a change.
    pub(super) fn set_carriers(&mut self, up: &[bool]) -> Vec<u32> {
        let set = |twin: &mut Twin| {
            let up = up[twin.interface.port];
            let changes = std::mem::replace(&mut twin.has_carrier, up) != up;
            // It fails only for a twin that is gone.
            (changes && tap::set_carrier(&twin.tap, up).is_ok()).then_some(twin.link.index)
        };
        self.all.iter_mut().flatten().filter_map(set).collect()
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
            Ok((tap, link)) => Ok(Self {
                interface,
                tap: Arc::new(tap),
                link,
                has_carrier: false,
                awaits_ipv4: false,
                awaits_ipv6: false,
            }),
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

pub(super) fn refused(what: String) -> impl FnOnce(io::Error) -> Error {
    move |error| {
        Error::new(
            format!("Linux refused {what}: {error}"),
            "compare the file with `ip address` and `ip route` in the router's namespace",
        )
    }
}
