//! Follows the links in the namespace: the twins, the macvlans on them, and any others.

use std::collections::{HashMap, HashSet};
use std::io;

use dataplane::{Error, Mac};

use super::install::{Family, MIN_IPV6_MTU};
use super::{Mirror, Targets};
use crate::linux::netlink::Link;
use crate::linux::twins::Twins;

pub(super) struct Links {
    /// As Linux last described them, by index.
    all: HashMap<u32, Link>,
    /// The interface of each twin's link.
    twins: HashMap<u32, usize>,
}

impl Links {
    pub(super) fn new(twins: &Twins) -> Self {
        let twins = twins.iter().map(|(interface, twin)| (twin.link.index, interface)).collect();
        Self { all: HashMap::new(), twins }
    }

    /// The interface that a twin stands for.
    pub(super) fn twin(&self, link: u32) -> Option<usize> {
        self.twins.get(&link).copied()
    }

    /// The interface that the workers send by for this link: a twin, or a macvlan on one.
    pub(super) fn interface(&self, link: u32) -> Option<usize> {
        self.twin(link).or_else(|| self.twin(self.all.get(&link)?.macvlan_on?))
    }

    /// Whether the link leads somewhere that only Linux can send to.
    pub(super) fn is_foreign(&self, link: u32) -> bool {
        self.interface(link).is_none() && self.all.get(&link).is_some_and(|link| !link.is_stub)
    }

    /// The MACs of the running macvlans on a link, in order.
    fn macs_on(&self, lower: u32) -> Vec<Mac> {
        let macvlans =
            self.all.values().filter(|link| link.running && link.macvlan_on == Some(lower));
        let mut macs: Vec<_> = macvlans.map(|link| link.mac).collect();
        macs.sort_unstable();
        macs.dedup();
        macs
    }
}

impl Mirror {
    pub(super) fn take_link(&mut self, link: Link, to: &mut Targets) {
        let old = self.links.all.insert(link.index, link).unwrap_or_default();
        let outcome = match self.links.twin(link.index) {
            Some(interface) => self.take_twin(interface, link, to),
            None if (old.running, old.mac) != (link.running, link.mac) => self.share_macs(link, to),
            None => Ok(()),
        };
        if let Err(error) = outcome {
            tracing::warn!("{error}");
        }
        // Its routes are out of use at once. A dump shows which of them Linux has kept, and must
        // wait until Linux has acted too: a nexthop object goes only with the operational state.
        self.rib.set_link(link.index, link.running, self.links.interface(link.index), to.table);
        self.must_resync |= old.enabled && !link.enabled
            || old.running && !link.running
            || old.operational && !link.operational
            || link.running && old != link && self.rib.has_dead_path(link.index);
        if link.running && !old.running {
            self.hasten_chores();
        }
    }

    pub(super) fn remove_link(&mut self, link: Link, to: &mut Targets) {
        if let Some(twin) = self.links.twin(link.index).and_then(|own| self.twins.get(own)) {
            tracing::warn!("the twin {:?} is gone; restart to get it back", twin.interface.name);
        }
        self.take_link(Link { enabled: false, running: false, operational: false, ..link }, to);
        self.links.all.remove(&link.index);
        // Even one that was down takes the multipath routes that name it along.
        self.must_resync |= self.rib.has_dead_path(link.index);
    }

    /// Has the workers take frames for the MACs of a twin's macvlans, such as VRRP's.
    fn share_macs(&self, link: Link, to: &Targets) -> Result<(), Error> {
        let Some((lower, interface)) = link.macvlan_on.zip(self.links.interface(link.index)) else {
            return Ok(());
        };
        to.dataplane.set_macs(interface, &self.links.macs_on(lower))
    }

    fn take_twin(&mut self, interface: usize, link: Link, to: &mut Targets) -> Result<(), Error> {
        let Some(twin) = &mut self.twins.all[interface] else { return Ok(()) };
        let (old, own) = (std::mem::replace(&mut twin.link, link), &twin.interface);
        let (mac, mtu) = (to.dataplane.mac(own.port), link.mtu.min(own.mtu.into()));
        // These fail only for a twin that is gone.
        if link.mac != mac {
            tracing::warn!("{:?} keeps its MAC; to change it, set `mac` in the file", own.name);
            let _ = self.twins.requests.set_mac(link.index, mac);
        }
        if link.mtu != mtu {
            tracing::warn!(
                "{:?} keeps an MTU of {mtu} at most; to raise it, set `mtu` in the file",
                own.name
            );
            let _ = self.twins.requests.set_mtu(link.index, mtu);
        }
        if (old.enabled, old.mtu) != (link.enabled, link.mtu) {
            to.dataplane.set_interface(interface, link.enabled, mtu as u16)?;
        }
        if old.enabled != link.enabled && own.vlan.is_none() {
            to.links.enable(own.port, link.enabled, to.dataplane);
        }
        if link.enabled && !old.enabled {
            return self.restore(interface, Family::Both);
        }
        if link.mac != mac || link.uses_arp != old.uses_arp {
            self.restore_neighbors(interface, Family::Both)?;
        }
        if old.mtu < MIN_IPV6_MTU && link.mtu >= MIN_IPV6_MTU {
            self.restore(interface, Family::Ipv6)?;
        }
        Ok(())
    }

    /// Gives each twin its port's carrier.
    pub(crate) fn set_carriers(&mut self, to: &mut Targets) -> Result<(), Error> {
        let changed = self.twins.set_carriers(&to.links.up());
        // Linux may hold the events back for a second, so it is asked. Older events go first.
        self.catch_up(to)?;
        for index in changed {
            // It fails only for a twin that has left the namespace.
            if let Ok(link) = self.twins.requests.link(index) {
                self.take_link(link, to);
            }
        }
        Ok(())
    }

    pub(super) fn dump_links(&mut self, to: &mut Targets) -> io::Result<()> {
        let links = self.twins.requests.links()?;
        let kept: HashSet<_> = links.iter().map(|link| link.index).collect();
        let gone = self.links.all.values().filter(|link| !kept.contains(&link.index));
        gone.copied().collect::<Vec<_>>().into_iter().for_each(|link| self.remove_link(link, to));
        links.into_iter().for_each(|link| self.take_link(link, to));
        Ok(())
    }
}
