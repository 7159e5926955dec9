//! Puts the file's addresses, routes and neighbours into Linux, from where they come back mirrored.
//!
//! Linux drops them as a side effect of other changes, so they are put back when that is over.

use std::io;
use std::net::IpAddr;

use dataplane::Error;

use super::Mirror;
use crate::config::{Neighbor, Route, Statics, Target, is_link_local};
use crate::linux::netlink::{Address, FILE_PROTOCOL, FilePath};
use crate::linux::twins::{Twin, refused};

/// Below this, Linux turns IPv6 off on a link and forgets all about it (RFC 8200, section 5).
pub(super) const MIN_IPV6_MTU: u32 = 1280;

#[derive(Clone, Copy)]
pub(super) enum Family {
    Ipv4,
    Ipv6,
    Both,
}

impl Family {
    fn has(self, address: IpAddr) -> bool {
        match self {
            Self::Ipv4 => address.is_ipv4(),
            Self::Ipv6 => address.is_ipv6(),
            Self::Both => true,
        }
    }
}

impl Mirror {
    /// Removes the routes that a killed router left behind.
    pub(super) fn remove_leftovers(&mut self) {
        if self.twins.first.is_some() {
            for prefix in self.rib.added_by(FILE_PROTOCOL) {
                let _ = self.twins.requests.remove_route(prefix);
            }
        }
    }

    /// Adds what is new before it removes what is gone, and goes on past what Linux refuses. What
    /// stays is put back if it is missing.
    pub(crate) fn set_statics(&mut self, statics: Statics) -> Result<(), Error> {
        let (added, gone) =
            (statics.changed_from(&self.statics), self.statics.missing_from(&statics));
        self.statics = statics.changed_from(&added);
        self.restore_all();
        self.statics = statics;
        let installed = self.install(&added);
        // Someone may have removed these already.
        for route in gone.routes {
            let _ = self.twins.requests.remove_route(route.to);
        }
        for Neighbor { interface, address, .. } in gone.neighbors {
            if let Some(link) = self.twin_for(interface, address).map(|twin| twin.link.index) {
                let _ = self.twins.requests.remove_neighbor(link, address);
            }
        }
        installed
    }

    pub(super) fn restore_all(&mut self) {
        let mut outcome = Ok(());
        for interface in 0..self.twins.all.len() {
            outcome = outcome.and(self.restore_addresses(interface, Family::Both));
        }
        if let Err(error) = outcome.and(self.install(&self.statics.clone())) {
            tracing::warn!("{error}");
        }
    }

    /// Puts back all that the file has on one interface.
    pub(super) fn restore(&mut self, interface: usize, family: Family) -> Result<(), Error> {
        let addresses = self.restore_addresses(interface, family);
        let neighbors = self.restore_neighbors(interface, family);
        addresses.and(neighbors).and(self.restore_routes(interface, family))
    }

    /// The loss of its last IPv4 address takes a link's IPv4 routes and neighbours along. The loss
    /// of its link-local address shows that IPv6 has stopped.
    pub(super) fn restore_after_lost_address(&mut self, address: &Address) {
        let Some(interface) = self.links.twin(address.link) else { return };
        let lacks_ipv4 = address.address.is_ipv4() && !self.restore_ipv4(interface);
        if let Some(twin) = &mut self.twins.all[interface] {
            twin.awaits_ipv4 |= lacks_ipv4;
            twin.awaits_ipv6 |= address.is_link_local();
        }
    }

    pub(super) fn restore_after_new_address(&mut self, address: &Address) {
        let Some(interface) = self.links.twin(address.link) else { return };
        let Some(twin) = &mut self.twins.all[interface] else { return };
        if address.is_link_local() && std::mem::take(&mut twin.awaits_ipv6) {
            if let Err(error) = self.restore(interface, Family::Ipv6) {
                tracing::warn!("{error}");
            }
        } else if address.address.is_ipv4() && twin.awaits_ipv4 {
            let is_whole = self.restore_ipv4(interface);
            self.twins.all[interface].iter_mut().for_each(|twin| twin.awaits_ipv4 = !is_whole);
        }
    }

    /// Returns whether Linux took everything. It refuses a gateway that lies in no subnet.
    fn restore_ipv4(&mut self, interface: usize) -> bool {
        let neighbors = self.restore_neighbors(interface, Family::Ipv4);
        neighbors.and(self.restore_routes(interface, Family::Ipv4)).is_ok()
    }

    fn restore_addresses(&mut self, interface: usize, family: Family) -> Result<(), Error> {
        let mut outcome = Ok(());
        let nets = self.twins.get(interface).map(|twin| twin.interface.addresses.clone());
        for net in nets.into_iter().flatten().filter(|net| family.has(net.addr())) {
            if let Some(link) = self.twin_for(interface, net.addr()).map(|twin| twin.link.index) {
                let added = self.twins.requests.add_address(link, net);
                outcome = outcome.and(added.map_err(refused(format!("the address {net}"))));
            }
        }
        outcome
    }

    pub(super) fn restore_neighbors(
        &mut self,
        interface: usize,
        family: Family,
    ) -> Result<(), Error> {
        let is_its = |own: &&Neighbor| own.interface == interface && family.has(own.address);
        let neighbors = self.statics.neighbors.iter().filter(is_its).cloned().collect();
        self.install(&Statics { neighbors, routes: Vec::new() })
    }

    fn restore_routes(&mut self, interface: usize, family: Family) -> Result<(), Error> {
        let is_its = |route: &&Route| match &route.target {
            Target::Via(gateways) => {
                gateways.iter().any(|&(on, gateway)| on == interface && family.has(gateway))
            }
            Target::Blackhole => false,
        };
        let routes = self.statics.routes.iter().filter(is_its).cloned().collect();
        self.install(&Statics { routes, neighbors: Vec::new() })
    }

    /// The interface's twin, if Linux can use it for such an address now.
    fn twin_for(&self, interface: usize, address: IpAddr) -> Option<&Twin> {
        let twin = self.twins.get(interface)?;
        (twin.link.enabled && (address.is_ipv4() || twin.link.mtu >= MIN_IPV6_MTU)).then_some(twin)
    }

    fn install(&mut self, statics: &Statics) -> Result<(), Error> {
        let mut outcome = Ok(());
        for &Neighbor { interface, address, mac } in &statics.neighbors {
            if let Some(link) = self.twin_for(interface, address).map(|twin| twin.link.index) {
                let fixed = self.twins.requests.fix_neighbor(link, address, mac);
                outcome = outcome.and(fixed.map_err(refused(format!("the neighbour {address}"))));
            }
        }
        for route in &statics.routes {
            let installed = self.install_route(route);
            outcome = outcome.and(installed.map_err(refused(format!("the route to {}", route.to))));
        }
        outcome
    }

    fn install_route(&mut self, route: &Route) -> io::Result<()> {
        let Target::Via(gateways) = &route.target else {
            return self.twins.requests.set_route(route.to, &[]);
        };
        let paths: Vec<_> = (gateways.iter())
            .filter_map(|&(interface, gateway)| {
                let twin = self.twin_for(interface, gateway)?;
                let on_subnet = twin.interface.addresses.iter().any(|net| net.contains(&gateway));
                let on_link = !on_subnet && !is_link_local(gateway);
                Some(FilePath { link: twin.link.index, gateway, on_link })
            })
            .collect();
        if paths.is_empty() { Ok(()) } else { self.twins.requests.set_route(route.to, &paths) }
    }
}

impl Drop for Mirror {
    /// All else goes with the twins.
    fn drop(&mut self) {
        for route in self.statics.routes.iter().filter(|route| route.target == Target::Blackhole) {
            let _ = self.twins.requests.remove_route(route.to);
        }
    }
}
