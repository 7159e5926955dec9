//! The routing tables: a prefix leads to a hop, and a hop says what to do.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use aqm::FlowKey;
use ipnet::IpNet;

use crate::dpdk::{Eal, Fib4, Fib6, FibSize};
use crate::wire::flow::FlowHasher;
use crate::{DropReason, Error, Mac, Plan, Port, Target};

/// Never forwarded, whatever the default route (RFC 1812, section 5.3.7; RFC 4291).
const MARTIAN_DESTINATIONS: [&str; 6] =
    ["0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3", "::/16", "fe80::/10", "ff00::/8"];

#[derive(Clone, Copy, Debug)]
pub(super) enum Hop {
    /// `macs` is the destination and source of the new Ethernet header.
    Neighbor {
        port: u16,
        macs: [u8; 12],
    },
    /// Equal-cost paths, one of which each flow keeps to.
    Group(Group),
    Drop(DropReason),
}

/// A run of hops.
#[derive(Clone, Copy, Debug)]
pub(super) struct Group {
    first: u32,
    count: u32,
}

/// What a prefix leads to, before hops are numbered.
#[derive(Clone, Debug)]
enum Entry<'a> {
    Drop(DropReason),
    Neighbor(usize, IpAddr),
    Route(&'a Target),
}

pub(crate) struct Routes {
    v4: Option<Fib4>,
    v6: Option<Fib6>,
    /// Indexed by the FIB's values. The first is for no match.
    hops: Vec<Hop>,
    path_hasher: FlowHasher,
}

/// Every prefix of the plan, later kinds winning over earlier ones.
fn entries(plan: &Plan) -> BTreeMap<IpNet, Entry<'_>> {
    let addresses = || plan.ports.iter().flat_map(Port::addresses);
    let mut entries = BTreeMap::new();
    entries.extend(plan.routes.iter().map(|route| (route.to, Entry::Route(&route.target))));
    entries
        .extend(addresses().map(|address| (address.trunc(), Entry::Drop(DropReason::NoNeighbor))));
    entries.extend(
        plan.neighbors
            .iter()
            .map(|host| (host.address.into(), Entry::Neighbor(host.port, host.address))),
    );
    entries
        .extend(addresses().map(|address| (address.addr().into(), Entry::Drop(DropReason::Local))));
    for martian in MARTIAN_DESTINATIONS.iter().filter_map(|prefix| prefix.parse::<IpNet>().ok()) {
        if entries.keys().any(|prefix| prefix.addr().is_ipv4() == martian.addr().is_ipv4()) {
            entries.retain(|prefix, _| !martian.contains(prefix));
            entries.insert(martian, Entry::Drop(DropReason::MartianDestination));
        }
    }
    entries
}

/// The size of the IPv4 or IPv6 table, or `None` if it is not needed.
fn size(entries: &BTreeMap<IpNet, Entry<'_>>, ipv4: bool) -> Option<FibSize> {
    let prefixes = || entries.keys().filter(|prefix| prefix.addr().is_ipv4() == ipv4);
    let blocks = prefixes()
        .map(|prefix| usize::from(prefix.prefix_len().saturating_sub(24).div_ceil(8)))
        .sum::<usize>();
    Some(FibSize { routes: prefixes().count(), blocks: blocks + 64 }).filter(|size| size.routes > 0)
}

impl Routes {
    /// An upper bound on the DPDK memory that the tables take.
    pub(crate) fn bytes_needed(plan: &Plan) -> usize {
        let entries = entries(plan);
        [true, false].into_iter().filter_map(|ipv4| size(&entries, ipv4)).map(FibSize::bytes).sum()
    }

    /// Makes the empty tables. They come before the pools, which take what memory is left.
    pub(crate) fn new(eal: &Arc<Eal>, plan: &Plan, seed: u64) -> Result<Self, String> {
        let entries = entries(plan);
        Ok(Self {
            v4: size(&entries, true).map(|size| Fib4::new(eal, size)).transpose()?,
            v6: size(&entries, false).map(|size| Fib6::new(eal, size)).transpose()?,
            hops: vec![Hop::Drop(DropReason::NoRoute)],
            path_hasher: FlowHasher::new(FlowKey::default(), seed),
        })
    }

    /// Fills the tables, once each port's MAC is known.
    pub(crate) fn fill(&mut self, plan: &Plan, port_macs: &[Mac]) -> Result<(), Error> {
        let neighbors: HashMap<_, _> =
            plan.neighbors.iter().map(|host| ((host.port, host.address), host.mac)).collect();
        let neighbor = |port: usize, address: IpAddr| match neighbors.get(&(port, address)) {
            Some(mac) => {
                let macs =
                    std::array::from_fn(
                        |at| if at < 6 { mac[at] } else { port_macs[port][at - 6] },
                    );
                Hop::Neighbor { port: port as u16, macs }
            }
            None => Hop::Drop(DropReason::NoNeighbor),
        };
        let mut targets = HashMap::new();
        // Backwards, so that a short prefix comes after the long ones that it would have to be cut around.
        for (prefix, entry) in entries(plan).into_iter().rev() {
            let hop = match entry {
                Entry::Drop(reason) => self.add(Hop::Drop(reason)),
                Entry::Neighbor(port, address) => self.add(neighbor(port, address)),
                Entry::Route(target) => *targets.entry(target).or_insert_with(|| match target {
                    Target::Blackhole => self.add(Hop::Drop(DropReason::Blackhole)),
                    Target::Via(gateways) => {
                        self.add_paths(gateways.iter().map(|&(port, via)| neighbor(port, via)))
                    }
                }),
            };
            let inserted = match (prefix, &mut self.v4, &mut self.v6) {
                (IpNet::V4(prefix), Some(fib), _) => fib.insert(prefix, hop),
                (IpNet::V6(prefix), _, Some(fib)) => fib.insert(prefix, hop),
                _ => Err("its table is missing".to_owned()),
            };
            inserted.map_err(|why| {
                Error::new(format!("the FIB cannot hold {prefix}: {why}"), "use fewer routes")
            })?;
        }
        Ok(())
    }

    fn add(&mut self, hop: Hop) -> u32 {
        self.hops.push(hop);
        self.hops.len() as u32 - 1
    }

    fn add_paths(&mut self, paths: impl ExactSizeIterator<Item = Hop>) -> u32 {
        let group = Group { first: self.hops.len() as u32, count: paths.len() as u32 };
        self.hops.extend(paths);
        if group.count == 1 { group.first } else { self.add(Hop::Group(group)) }
    }

    /// `hops` starts as zeros.
    #[inline]
    pub(super) fn lookup_v4(&self, addresses: &[u32], hops: &mut [u64]) {
        if let Some(fib) = &self.v4 {
            fib.lookup(addresses, hops);
        }
    }

    /// `hops` starts as zeros.
    #[inline]
    pub(super) fn lookup_v6(&self, addresses: &[[u8; 16]], hops: &mut [u64]) {
        if let Some(fib) = &self.v6 {
            fib.lookup(addresses, hops);
        }
    }

    #[inline(always)]
    pub(super) fn hop(&self, index: u64) -> &Hop {
        &self.hops[index as usize]
    }

    /// The path of `group` for a flow hashed with [`path_hasher`](Self::path_hasher).
    #[inline]
    pub(super) fn member(&self, group: Group, flow: u32) -> &Hop {
        self.hop(u64::from(group.first) + ((u64::from(flow) * u64::from(group.count)) >> 32))
    }

    #[inline]
    pub(super) fn path_hasher(&self) -> &FlowHasher {
        &self.path_hasher
    }
}
