//! The routing table: a prefix leads to a hop, and a hop says what to do.
//!
//! One thread changes it through [`Table`] while the workers read it through [`Routes`].

mod hops;
mod numbers;
#[cfg(test)]
mod tests;
mod trie;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

pub use self::hops::{Action, Gateway};
pub(crate) use self::hops::{Hop, Hops};
use self::trie::Leaf;
pub(crate) use self::trie::Trie;
use crate::{Dataplane, Error, Mac};

/// Never forwarded, whatever the routes say (RFC 1812, section 5.3.7; RFC 4291).
const MARTIAN_DESTINATIONS: [&str; 6] =
    ["0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3", "::/16", "fe80::/10", "ff00::/8"];
/// For IPv4 and IPv6. A block is 1 KiB, and takes no memory until it is used.
const BLOCKS: [u32; 2] = [1 << 20, 1 << 21];

/// The table, as a worker sees it.
#[derive(Clone)]
pub(crate) struct Routes {
    pub(crate) v4: Arc<Trie>,
    pub(crate) v6: Arc<Trie>,
    pub(crate) hops: Arc<Hops>,
}

/// How much a [`Table`] holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableSize {
    /// Prefixes in effect, the router's own addresses and subnets included.
    pub routes: usize,
    /// Neighbours with a MAC.
    pub neighbors: usize,
    /// Routes that wait for room.
    pub refused: usize,
}

/// Changes what the workers do. Each change is in effect when the call returns, and loses no packet.
pub struct Table {
    tries: [trie::Writer; 2],
    hops: hops::Writer,
    routes: HashMap<IpNet, u32>,
    /// For each family, how many routes have each length.
    lengths: [[u32; 129]; 2],
    neighbors: BTreeMap<(IpAddr, usize), u32>,
    martians: Vec<IpNet>,
    max_routes: usize,
    refused: HashMap<IpNet, Action>,
    /// Whether something has gone since the refused routes were last tried.
    made_room: bool,
}

/// The family's index, and the address at the top of a word.
fn aligned(address: IpAddr) -> (usize, u128) {
    match address {
        IpAddr::V4(v4) => (0, u128::from(v4.to_bits()) << 96),
        IpAddr::V6(v6) => (1, v6.to_bits()),
    }
}

impl Table {
    pub(crate) fn new(max_routes: usize) -> io::Result<Self> {
        Self::with_blocks(max_routes, BLOCKS)
    }

    fn with_blocks(max_routes: usize, blocks: [u32; 2]) -> io::Result<Self> {
        let mut table = Self {
            tries: [trie::Writer::new(blocks[0])?, trie::Writer::new(blocks[1])?],
            hops: hops::Writer::new()?,
            routes: HashMap::new(),
            lengths: [[0; 129]; 2],
            neighbors: BTreeMap::new(),
            martians: Vec::new(),
            max_routes: max_routes + MARTIAN_DESTINATIONS.len(),
            refused: HashMap::new(),
            made_room: false,
        };
        let martians = MARTIAN_DESTINATIONS.map(|prefix| prefix.parse().expect("it is a prefix"));
        martians.iter().for_each(|&prefix| _ = table.add_route(prefix, &Action::Martian));
        table.martians = martians.into();
        Ok(table)
    }

    pub(crate) fn reader(&self) -> Routes {
        Routes { v4: self.tries[0].reader(), v6: self.tries[1].reader(), hops: self.hops.reader() }
    }

    /// How much it holds now.
    pub fn size(&self) -> TableSize {
        TableSize {
            routes: self.routes.len() - self.martians.len(),
            neighbors: self.neighbors.len(),
            refused: self.refused.len(),
        }
    }

    /// One of the routes that wait for room.
    pub fn a_refused_route(&self) -> Option<IpNet> {
        self.refused.keys().next().copied()
    }

    /// Adds, replaces or removes the route to `prefix`. One that does not fit waits for room.
    pub fn set_route(&mut self, prefix: IpNet, action: Option<&Action>) {
        let prefix = prefix.trunc();
        let own_link_local = prefix.prefix_len() == 128
            && matches!(prefix.addr(), IpAddr::V6(v6) if v6.is_unicast_link_local());
        let allowed = if own_link_local {
            action.is_none_or(|action| *action == Action::Local)
        } else {
            !self.martians.iter().any(|martian| martian.contains(&prefix))
        };
        if !allowed {
            return;
        }
        if !self.refused.is_empty() {
            self.refused.remove(&prefix);
        }
        match action {
            Some(action) if self.add_route(prefix, action) => {}
            Some(action) => {
                self.remove_route(prefix);
                self.refused.insert(prefix, action.clone());
            }
            None => self.remove_route(prefix),
        }
    }

    fn add_route(&mut self, prefix: IpNet, action: &Action) -> bool {
        let ((family, address), len) = (aligned(prefix.addr()), prefix.prefix_len());
        let old = self.routes.get(&prefix).copied();
        if old.is_some_and(|old| self.hops.action(old) == action) {
            return true;
        }
        // The router's own addresses and subnets always fit, or a full table would cut it off.
        let is_own = matches!(action, Action::Local | Action::Connected(_));
        if old.is_none() && !is_own && self.routes.len() >= self.max_routes {
            return false;
        }
        let Some(hop) = self.hops.hold(action) else { return false };
        if !self.tries[family].insert(address, len, hop) {
            self.hops.release(hop);
            return false;
        }
        self.routes.insert(prefix, hop);
        match old {
            Some(old) => self.hops.release(old),
            None => self.lengths[family][usize::from(len)] += 1,
        }
        self.place_hosts(prefix);
        true
    }

    fn remove_route(&mut self, prefix: IpNet) {
        let Some(hop) = self.routes.remove(&prefix) else { return };
        let ((family, address), len) = (aligned(prefix.addr()), prefix.prefix_len());
        self.lengths[family][usize::from(len)] -= 1;
        let (covering_len, covering) = self.longest_match(prefix);
        self.tries[family].remove(address, len, Leaf::new(covering_len, covering));
        self.hops.release(hop);
        self.place_hosts(prefix);
        self.made_room = true;
    }

    /// The length and hop of the longest route that holds all of `prefix`.
    fn longest_match(&self, prefix: IpNet) -> (u8, u32) {
        let lengths = &self.lengths[aligned(prefix.addr()).0];
        (0..=prefix.prefix_len())
            .rev()
            .filter(|&len| lengths[usize::from(len)] > 0)
            .find_map(|len| {
                Some((len, *self.routes.get(&IpNet::new(prefix.addr(), len).ok()?.trunc())?))
            })
            .unwrap_or_default()
    }

    fn place_hosts(&mut self, prefix: IpNet) {
        let within = self.neighbors.range((prefix.network(), 0)..=(prefix.broadcast(), usize::MAX));
        let hosts: Vec<_> = within.map(|(&(address, _), _)| address).collect();
        hosts.into_iter().for_each(|host| self.place_host(host));
    }

    /// A neighbour gets an entry of its own only while the route to it is its own link's. So a
    /// station cannot draw traffic by claiming an address that lies elsewhere.
    fn place_host(&mut self, host: IpAddr) {
        let ((family, address), full) = (aligned(host), IpNet::from(host).prefix_len());
        let (len, route) = self.longest_match(host.into());
        let neighbor = match *self.hops.action(route) {
            Action::Connected(interface) => self.neighbors.get(&(host, interface)).copied(),
            _ => None,
        };
        match neighbor.or((len == full).then_some(route)) {
            // With no block left, its packets still arrive, by way of Linux.
            Some(hop) => _ = self.tries[family].insert(address, full, hop),
            None => self.tries[family].remove(address, full, Leaf::new(len, route)),
        }
    }

    /// Sets or forgets a neighbour's MAC.
    pub fn set_neighbor(&mut self, interface: usize, address: IpAddr, mac: Option<Mac>) {
        let key = (address, interface);
        match (self.neighbors.get(&key).copied(), mac) {
            (Some(hop), Some(_)) => self.hops.address(hop, interface, mac),
            (Some(hop), None) => {
                self.neighbors.remove(&key);
                self.place_host(address);
                self.hops.address(hop, interface, None);
                self.hops.release(hop);
            }
            (None, Some(_)) => {
                let Some(hop) = self.hops.hold(&Action::neighbor(interface, address)) else {
                    return;
                };
                self.hops.address(hop, interface, mac);
                self.neighbors.insert(key, hop);
                self.place_host(address);
            }
            (None, None) => {}
        }
    }

    /// Forgets every neighbour, given as interface and address, that is not among `kept`.
    pub fn keep_neighbors(&mut self, kept: &HashSet<(usize, IpAddr)>) {
        let known = self.neighbors.keys().map(|&(address, interface)| (interface, address));
        for (interface, address) in known.filter(|key| !kept.contains(key)).collect::<Vec<_>>() {
            self.set_neighbor(interface, address, None);
        }
    }

    /// Starts to look out for a packet to this neighbour.
    pub fn watch(&mut self, interface: usize, address: IpAddr) {
        self.neighbors.get(&(address, interface)).inspect(|&&hop| self.hops.watch(hop));
    }

    /// Whether a packet has gone to this neighbour since [`watch`](Self::watch). `None` if it is gone.
    pub fn was_used(&self, interface: usize, address: IpAddr) -> Option<bool> {
        self.neighbors.get(&(address, interface)).map(|&hop| !self.hops.is_watched(hop))
    }

    /// The gateways that routes name, and whose MAC is not known.
    pub fn unresolved_gateways(&self) -> impl Iterator<Item = &Gateway> {
        self.hops.unresolved()
    }

    /// Frees what earlier changes left behind, and gives the room to refused routes.
    pub fn tidy(&mut self, dataplane: &Dataplane) -> Result<(), Error> {
        if self.numbers().any(|numbers| numbers.has_retired()) {
            dataplane.finish_bursts()?;
        }
        self.reclaim();
        Ok(())
    }

    fn numbers(&mut self) -> impl Iterator<Item = &mut numbers::Numbers> {
        self.tries.iter_mut().map(|trie| &mut trie.blocks).chain([&mut self.hops.numbers])
    }

    fn reclaim(&mut self) {
        self.numbers().for_each(numbers::Numbers::reclaim);
        if std::mem::take(&mut self.made_room) {
            let mut refused = std::mem::take(&mut self.refused);
            refused.retain(|&prefix, action| !self.add_route(prefix, action));
            self.refused = refused;
        }
    }
}
