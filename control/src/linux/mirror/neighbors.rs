//! Follows Linux's neighbours, and tells it which ones the workers need, since it sees none of
//! their traffic.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::net::IpAddr;

use dataplane::Table;
use netlink_packet_route::neighbour::NeighbourState;

use super::Mirror;
use crate::linux::netlink::Neighbor;

/// An interface, an address and a link. A twin and each macvlan on it have entries of their own.
type Key = (usize, IpAddr, u32);

#[derive(Default)]
pub(super) struct Neighbors {
    known: BTreeMap<Key, Neighbor>,
    /// Those that Linux should check as soon as a worker uses them.
    stale: HashSet<Key>,
    /// Those that Linux was told to use since its events were last all taken.
    recently_used: HashSet<Key>,
}

impl Neighbors {
    pub(super) fn forget_recent_uses(&mut self) {
        self.recently_used.clear();
    }
}

impl Mirror {
    fn key(&self, link: u32, address: IpAddr) -> Option<Key> {
        Some((self.links.interface(link)?, address, link))
    }

    pub(super) fn take_neighbor(&mut self, neighbor: Neighbor, table: &mut Table) {
        let Some(key) = self.key(neighbor.link, neighbor.address) else { return };
        if let (NeighbourState::Permanent, Some(mac)) = (neighbor.state, neighbor.mac)
            && self.neighbors.recently_used.remove(&key)
        {
            // If it was fixed just before our request, that request has undone it without an event.
            let _ = self.twins.requests.fix_neighbor(neighbor.link, neighbor.address, mac);
        }
        self.set_neighbor(key, Some(neighbor), table);
    }

    pub(super) fn remove_neighbor(&mut self, neighbor: &Neighbor, table: &mut Table) {
        if let Some(key) = self.key(neighbor.link, neighbor.address) {
            // It may be a gateway, which is sought again at once.
            if self.neighbors.known.get(&key).is_some_and(|known| known.mac.is_some()) {
                self.hasten_chores();
            }
            self.set_neighbor(key, None, table);
        }
    }

    fn set_neighbor(&mut self, key: Key, neighbor: Option<Neighbor>, table: &mut Table) {
        let (Neighbors { known, stale, .. }, (interface, address, link)) =
            (&mut self.neighbors, key);
        match neighbor {
            Some(neighbor) => known.insert(key, neighbor),
            None => known.remove(&key),
        };
        let mac = neighbor.and_then(|neighbor| neighbor.mac);
        let mut on_any_link = known.range((interface, address, 0)..=(interface, address, u32::MAX));
        table.set_neighbor(
            interface,
            address,
            mac.or_else(|| on_any_link.find_map(|(_, own)| own.mac)),
        );
        if neighbor.is_some_and(|neighbor| neighbor.state == NeighbourState::Stale) {
            stale.insert(key);
        } else {
            stale.remove(&key);
        }
        let mut on_any_link = known.range((interface, address, 0)..=(interface, address, u32::MAX));
        if on_any_link.any(|(key, _)| stale.contains(key)) {
            table.watch(interface, address);
        }
        self.rib.set_neighbor(link, address, mac.is_some(), table);
    }

    pub(super) fn dump_neighbors(&mut self, table: &mut Table) -> io::Result<()> {
        let mut gone: HashSet<_> = self.neighbors.known.keys().copied().collect();
        for neighbor in self.twins.requests.neighbors()? {
            if let Some(key) = self.key(neighbor.link, neighbor.address) {
                gone.remove(&key);
                // To take it again would hide that a worker has used it.
                if self.neighbors.known.get(&key) != Some(&neighbor) {
                    self.set_neighbor(key, Some(neighbor), table);
                }
            }
        }
        gone.into_iter().for_each(|key| self.set_neighbor(key, None, table));
        Ok(())
    }

    /// Has Linux seek the gateways that have no MAC, and check the stale neighbours that are in use.
    pub(super) fn tend_neighbors(&mut self, table: &Table) {
        let gateways = table.unresolved_gateways().filter_map(|gateway| {
            Some((self.twins.get(gateway.interface)?.link.index, gateway.address))
        });
        let mut needed: HashSet<_> = (gateways.chain(self.rib.unresolved_members()))
            .filter_map(|(link, address)| self.key(link, address))
            .collect();
        self.neighbors.stale.retain(|&key| {
            let used = table.was_used(key.0, key.1);
            needed.extend((used == Some(true)).then_some(key));
            used == Some(false)
        });
        for key @ (_, address, link) in needed {
            let known = self.neighbors.known.get(&key);
            if known.is_some_and(|own| own.is_managed || own.state == NeighbourState::Permanent) {
                continue;
            }
            // If Linux's table is full, the next round tries again.
            let is_external = known.is_some_and(|own| own.is_external);
            let _ = self.twins.requests.use_neighbor(link, address, is_external);
            self.neighbors.recently_used.insert(key);
        }
    }
}
