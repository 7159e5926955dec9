//! The file's own routes and neighbours. Each names an interface by its index in `Interface::all`.

use std::collections::HashSet;
use std::hash::Hash;
use std::net::IpAddr;

use dataplane::Mac;
use ipnet::IpNet;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Statics {
    /// Without the connected subnets.
    pub(crate) routes: Vec<Route>,
    pub(crate) neighbors: Vec<Neighbor>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Route {
    pub(crate) to: IpNet,
    pub(crate) target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Blackhole,
    /// One or more gateways, each with its interface.
    Via(Vec<(usize, IpAddr)>),
}

/// It never ages.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Neighbor {
    pub(crate) interface: usize,
    pub(crate) address: IpAddr,
    pub(crate) mac: Mac,
}

/// The items whose key none of `others` has.
fn except<T: Clone, K: Eq + Hash>(items: &[T], others: &[T], key: fn(&T) -> K) -> Vec<T> {
    let known: HashSet<_> = others.iter().map(key).collect();
    items.iter().filter(|item| !known.contains(&key(item))).cloned().collect()
}

impl Statics {
    /// What is new or different here.
    pub(crate) fn changed_from(&self, old: &Self) -> Self {
        Self {
            routes: except(&self.routes, &old.routes, Route::clone),
            neighbors: except(&self.neighbors, &old.neighbors, Neighbor::clone),
        }
    }

    /// What `new` has nothing in place of.
    pub(crate) fn missing_from(&self, new: &Self) -> Self {
        Self {
            routes: except(&self.routes, &new.routes, |route| route.to),
            neighbors: except(&self.neighbors, &new.neighbors, |own| (own.interface, own.address)),
        }
    }
}
