//! Which of a prefix's routes Linux would use, and what the workers must do to match.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use dataplane::{Action, Gateway};
use ipnet::IpNet;

use super::routes::{Entry, Routes};
use crate::linux::netlink::{Kind, Nexthop, Path, RouteInfo};

/// All that the choice depends on, besides the routes.
#[derive(Default)]
pub(super) struct Resolver {
    /// The links that are running, each with its interface if the workers can send on it.
    running: HashMap<u32, Option<usize>>,
    nexthops: HashMap<u32, Nexthop>,
    /// The neighbours that have a MAC, by link.
    resolved: HashSet<(u32, IpAddr)>,
}

type Weighted<'a> = (&'a Path, u16);

impl Resolver {
    /// Returns whether that is news, as the other setters do.
    pub(super) fn set_link(&mut self, link: u32, running: bool, interface: Option<usize>) -> bool {
        if running {
            self.running.insert(link, interface) != Some(interface)
        } else {
            self.running.remove(&link).is_some()
        }
    }

    pub(super) fn set_neighbor(&mut self, link: u32, address: IpAddr, has_mac: bool) -> bool {
        let key = (link, address);
        if has_mac { self.resolved.insert(key) } else { self.resolved.remove(&key) }
    }

    pub(super) fn set_nexthop(&mut self, id: u32, nexthop: Nexthop) -> bool {
        self.nexthops.insert(id, nexthop.clone()) != Some(nexthop)
    }

    pub(super) fn remove_nexthop(&mut self, id: u32) {
        self.nexthops.remove(&id);
    }

    pub(super) fn nexthop_ids(&self) -> impl Iterator<Item = u32> {
        self.nexthops.keys().copied()
    }

    pub(super) fn is_group(&self, id: u32) -> bool {
        matches!(self.nexthops.get(&id), Some(Nexthop::Group { .. }))
    }

    /// The objects that have such a path, groups included.
    pub(super) fn nexthops_with(&self, is_such: impl Fn(&Path) -> bool) -> HashSet<u32> {
        let has_it = |id: &u32| self.path_of(*id).is_some_and(&is_such);
        self.with_groups(self.nexthop_ids().filter(has_it).collect())
    }

    /// Adds the groups that any of `ids` is a member of.
    pub(super) fn with_groups(&self, mut ids: HashSet<u32>) -> HashSet<u32> {
        for (&id, nexthop) in &self.nexthops {
            if let Nexthop::Group { members, .. } = nexthop
                && members.iter().any(|(member, _)| ids.contains(member))
            {
                ids.insert(id);
            }
        }
        ids
    }

    pub(super) fn unresolved_members(&self) -> impl Iterator<Item = (u32, IpAddr)> {
        let members = self.nexthops.values().flat_map(|nexthop| match nexthop {
            Nexthop::Group { members, .. } => &members[..],
            _ => &[],
        });
        members
            .filter_map(|&(id, _)| self.path_of(id))
            .filter(|path| self.is_live(path) && !self.is_resolved(path))
            .filter_map(|path| Some((path.link, path.gateway?)))
    }

    fn path_of(&self, id: u32) -> Option<&Path> {
        if let Nexthop::Path(path) = self.nexthops.get(&id)? { Some(path) } else { None }
    }

    fn is_live(&self, path: &Path) -> bool {
        !path.is_dead && self.running.contains_key(&path.link)
    }

    fn is_resolved(&self, path: &Path) -> bool {
        path.gateway.is_none_or(|gateway| self.resolved.contains(&(path.link, gateway)))
    }

    fn is_blackhole(&self, id: u32) -> bool {
        match self.nexthops.get(&id) {
            Some(Nexthop::Blackhole) => true,
            Some(Nexthop::Group { members, .. }) => {
                matches!(members[..], [(only, _)] if self.nexthops.get(&only) == Some(&Nexthop::Blackhole))
            }
            _ => false,
        }
    }

    /// The paths that Linux spreads a route's flows over.
    fn live_paths<'a>(&'a self, info: &'a RouteInfo) -> Vec<Weighted<'a>> {
        let is_live = |(path, _): &Weighted<'_>| self.is_live(path);
        match info.nexthop.and_then(|id| self.nexthops.get(&id)) {
            Some(Nexthop::Blackhole) => Vec::new(),
            Some(Nexthop::Path(path)) => [(path, 1)].into_iter().filter(is_live).collect(),
            Some(Nexthop::Group { members, is_resilient }) => {
                let paths =
                    members.iter().filter_map(|&(id, weight)| Some((self.path_of(id)?, weight)));
                let mut paths: Vec<_> = paths.filter(is_live).collect();
                // An ordinary group avoids a gateway that does not answer, while another does.
                if !is_resilient && paths.iter().any(|(path, _)| self.is_resolved(path)) {
                    paths.retain(|(path, _)| self.is_resolved(path));
                }
                paths
            }
            // A dump can also list a route before the event for its object is taken.
            None => info.paths.iter().map(|path| (path, path.weight)).filter(is_live).collect(),
        }
    }

    /// `None` if there are no paths, so that the next route has its turn.
    fn send_by(&self, paths: &[Weighted<'_>]) -> Option<Action> {
        let interface = |path: &Path| self.running[&path.link].filter(|_| !path.encapsulates);
        let gateway = |&(path, weight): &Weighted<'_>| {
            let weight = if paths.len() == 1 { 1 } else { weight };
            Some(Gateway { interface: interface(path)?, address: path.gateway?, weight })
        };
        let action = match paths {
            [] => return None,
            [(only, _)] if only.gateway.is_none() => interface(only).map(Action::Connected),
            _ => paths.iter().map(gateway).collect::<Option<Vec<_>>>().map(|mut gateways| {
                // Then a flow keeps its path in whatever order Linux lists them.
                gateways.sort_unstable();
                Action::Via(gateways)
            }),
        };
        Some(action.unwrap_or(Action::Local))
    }

    fn action(&self, info: &RouteInfo) -> Option<Action> {
        match info.kind {
            Kind::Unicast if info.nexthop.is_some_and(|id| self.is_blackhole(id)) => {
                Some(Action::Blackhole)
            }
            Kind::Unicast => self.send_by(&self.live_paths(info)),
            Kind::Blackhole => Some(Action::Blackhole),
            Kind::Reject(_) => Some(Action::Unreachable),
            Kind::Broadcast => self.is_live(&info.paths[0]).then_some(Action::Local),
            Kind::Local => Some(Action::Local),
        }
    }

    pub(super) fn best(&self, prefix: IpNet, routes: &Routes) -> Option<Action> {
        let entries = routes.entries();
        if prefix.addr().is_ipv4() || entries.len() == 1 {
            return entries.iter().find_map(|entry| self.action(&entry.info));
        }
        // As `rt6_select`: the lowest metric is one contest, and all the others are a second.
        entries.chunk_by(|one, other| one.rank.is_main == other.rank.is_main).find_map(|table| {
            let (lowest, rest) =
                table.split_at(table.partition_point(|own| own.rank == table[0].rank));
            self.most_preferred(lowest).or_else(|| self.most_preferred(rest))
        })
    }

    fn most_preferred(&self, entries: &[Entry]) -> Option<Action> {
        // A blackhole object ends Linux's search at once.
        if entries.iter().any(|own| own.info.nexthop.is_some_and(|id| self.is_blackhole(id))) {
            return Some(Action::Blackhole);
        }
        let usable = entries.iter().filter_map(|own| Some((own, self.action(&own.info)?)));
        let (winner, action) = usable.min_by_key(|(own, _)| Reverse(own.info.preference))?;
        if !winner.is_sibling {
            return Some(action);
        }
        let siblings = entries.iter().filter(|own| own.is_sibling && own.rank == winner.rank);
        self.send_by(&siblings.flat_map(|own| self.live_paths(&own.info)).collect::<Vec<_>>())
    }
}
