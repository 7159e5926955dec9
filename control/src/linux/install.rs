//! Puts the file's addresses, routes and neighbours into Linux, from where they come back mirrored.

use std::io;

use dataplane::{Dataplane, Error};

use super::requests::{FILE_PROTOCOL, NextHop};
use super::twins::Twin;
use super::{Mirror, tap};
use crate::config::{Neighbor, Route, Statics, Target, is_link_local};

fn refused(what: String) -> impl FnOnce(io::Error) -> Error {
    move |error| {
        Error::new(
            format!("Linux refused {what}: {error}"),
            "compare the file with `ip address` and `ip route` in the router's namespace",
        )
    }
}

impl Mirror {
    /// Gives each twin its MAC, MTU, addresses and carrier, and sets it up.
    pub(super) fn raise_twins(&mut self, dataplane: &Dataplane, up: &[bool]) -> Result<(), Error> {
        let requests = &mut self.twins.requests;
        for Twin { interface, tap, link } in self.twins.all.iter_mut().flatten() {
            let refused = |what: &str| refused(format!("{what} of \"{}\"", interface.name));
            (link.mac, link.mtu) = (dataplane.mac(interface.port), interface.mtu.into());
            requests
                .shape_link(link.index, link.mac, link.mtu)
                .map_err(refused("the MAC or MTU"))?;
            for &net in &interface.addresses {
                requests.add_address(link.index, net).map_err(refused(&format!("{net}")))?;
            }
            tap::set_carrier(tap, up[interface.port]).map_err(refused("the carrier"))?;
            requests.raise_link(link.index).map_err(refused("the start"))?;
            link.enabled = true;
        }
        Ok(())
    }

    /// Removes the routes that a killed router left behind.
    pub(super) fn remove_leftovers(&mut self) {
        if self.twins.first.is_some() {
            for prefix in self.rib.added_by(FILE_PROTOCOL) {
                let _ = self.twins.requests.remove_route(prefix);
            }
        }
    }

    /// Adds what is new before it removes what is gone, and goes on past what Linux refuses.
    pub(crate) fn set_statics(&mut self, statics: Statics) -> Result<(), Error> {
        let old = std::mem::replace(&mut self.statics, statics.clone());
        let (added, gone) = (statics.changed_from(&old), old.missing_from(&statics));
        let installed = self.install(&added);
        // Someone may have removed these already.
        for route in gone.routes {
            let _ = self.twins.requests.remove_route(route.to);
        }
        for Neighbor { interface, address, .. } in gone.neighbors {
            if let Some(link) = self.enabled_twin(interface).map(|twin| twin.link.index) {
                let _ = self.twins.requests.remove_neighbor(link, address);
            }
        }
        installed
    }

    /// Linux forgets the routes and neighbours of a link that is set down.
    pub(super) fn reinstall(&mut self, interface: usize) -> Result<(), Error> {
        let mut own = self.statics.clone();
        own.neighbors.retain(|neighbor| neighbor.interface == interface);
        own.routes.retain(|route| match &route.target {
            Target::Via(gateways) => gateways.iter().any(|&(on, _)| on == interface),
            Target::Blackhole => false,
        });
        self.install(&own)
    }

    fn enabled_twin(&self, interface: usize) -> Option<&Twin> {
        self.twins.all[interface].as_ref().filter(|twin| twin.link.enabled)
    }

    fn install(&mut self, statics: &Statics) -> Result<(), Error> {
        let mut outcome = Ok(());
        for &Neighbor { interface, address, mac } in &statics.neighbors {
            if let Some(link) = self.enabled_twin(interface).map(|twin| twin.link.index) {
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
                let twin = self.enabled_twin(interface)?;
                let on_subnet = twin.interface.addresses.iter().any(|net| net.contains(&gateway));
                let on_link = !on_subnet && !is_link_local(gateway);
                Some(NextHop { link: twin.link.index, gateway, on_link })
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
