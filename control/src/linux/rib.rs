//! A copy of Linux's routes, from which each prefix's best goes into the table.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use dataplane::{Action, Gateway, Table};
use ipnet::IpNet;
use nix::libc;

use super::objects::{Path, Route, Way};

/// The links that are running, by index. A twin has its interface.
pub(super) type Running = HashMap<u32, Option<usize>>;

struct Candidate {
    rank: u64,
    way: Arc<Way>,
    /// The last reading that it was in or came after.
    seen: u32,
}

#[derive(Default)]
pub(super) struct Rib {
    /// Each prefix's routes, in the order in which Linux tries them.
    routes: HashMap<IpNet, Vec<Candidate>>,
    ways: HashSet<Arc<Way>>,
    reading: u32,
    running: Running,
}

impl Way {
    /// `None` if all its links are down, so that the next route has its turn.
    fn action(&self, running: &Running) -> Option<Action> {
        match self.kind {
            libc::RTN_UNICAST => {}
            libc::RTN_BLACKHOLE => return Some(Action::Blackhole),
            libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT | libc::RTN_THROW => {
                return Some(Action::Unreachable);
            }
            _ => return Some(Action::Local),
        }
        let live: Vec<_> =
            self.paths.iter().filter_map(|path| Some((path, *running.get(&path.link)?))).collect();
        let gateway = |&(path, interface): &(&Path, Option<usize>)| {
            let weight = if live.len() == 1 { 1 } else { path.weight };
            let address = path.gateway.filter(|_| !path.encapsulates)?;
            Some(Gateway { interface: interface?, address, weight })
        };
        match live[..] {
            [] => None,
            [(Path { gateway: None, encapsulates: false, .. }, Some(interface))] => {
                Some(Action::Connected(interface))
            }
            _ => Some(
                live.iter().map(gateway).collect::<Option<_>>().map_or(Action::Local, Action::Via),
            ),
        }
    }

    /// Whether both describe one route. IPv6 reports a multipath route a path at a time.
    fn is_same_route(&self, other: &Self, prefix: IpNet) -> bool {
        if self.object != 0 || other.object != 0 {
            return self.object == other.object;
        }
        self == other
            || prefix.addr().is_ipv6()
                && self.paths.iter().any(|path| path.gateway.is_some() && other.has(path))
    }

    fn has(&self, path: &Path) -> bool {
        self.paths.iter().any(|own| (own.link, own.gateway) == (path.link, path.gateway))
    }
}

fn best(candidates: &[Candidate], running: &Running) -> Option<Action> {
    candidates.iter().find_map(|candidate| candidate.way.action(running))
}

fn position(candidates: &[Candidate], route: &Route) -> Option<usize> {
    (candidates.iter())
        .position(|own| own.rank == route.rank && own.way.is_same_route(&route.way, route.prefix))
}

impl Rib {
    fn share(&mut self, way: &Way) -> Arc<Way> {
        self.ways.get(way).cloned().unwrap_or_else(|| {
            let way = Arc::new(way.clone());
            self.ways.insert(way.clone());
            way
        })
    }

    /// `flags` are the message's, which say where it goes among routes of its rank.
    pub(super) fn add(&mut self, route: &Route, flags: i32, table: &mut Table) {
        let candidate =
            Candidate { rank: route.rank, way: self.share(&route.way), seen: self.reading };
        let candidates = self.routes.entry(route.prefix).or_insert_with(|| Vec::with_capacity(1));
        let first = candidates.partition_point(|own| own.rank < route.rank);
        let end = candidates.partition_point(|own| own.rank <= route.rank);
        let replaced = (flags & libc::NLM_F_REPLACE != 0 && first < end).then_some(first);
        let goes_last = flags & (libc::NLM_F_APPEND | libc::NLM_F_MULTI) != 0;
        match position(candidates, route).or(replaced) {
            Some(at) => candidates[at] = candidate,
            None if goes_last || route.prefix.addr().is_ipv6() => candidates.insert(end, candidate),
            None => candidates.insert(first, candidate),
        }
        table.set_route(route.prefix, best(candidates, &self.running).as_ref());
    }

    pub(super) fn remove(&mut self, route: &Route, table: &mut Table) {
        let Some(mut candidates) = self.routes.remove(&route.prefix) else { return };
        if let Some(at) = position(&candidates, route) {
            let mut rest = Way::clone(&candidates[at].way);
            rest.paths.retain(|path| rest.object == 0 && !route.way.has(path));
            if rest.paths.is_empty() {
                candidates.remove(at);
            } else {
                candidates[at].way = self.share(&rest);
            }
        }
        table.set_route(route.prefix, best(&candidates, &self.running).as_ref());
        if !candidates.is_empty() {
            self.routes.insert(route.prefix, candidates);
        }
    }

    pub(super) fn running(&self) -> &Running {
        &self.running
    }

    /// Notes that a link has come up (`Some`) or gone down, and moves the routes that name it.
    pub(super) fn set_link(&mut self, link: u32, state: Option<Option<usize>>, table: &mut Table) {
        match state {
            Some(interface) => self.running.insert(link, interface),
            None => self.running.remove(&link),
        };
        let uses_link = |own: &Candidate| own.way.paths.iter().any(|path| path.link == link);
        for (&prefix, candidates) in self.routes.iter().filter(|(_, all)| all.iter().any(uses_link))
        {
            table.set_route(prefix, best(candidates, &self.running).as_ref());
        }
    }

    /// Whether a route has its paths from this nexthop object.
    pub(super) fn uses_object(&self, id: u32) -> bool {
        self.ways.iter().any(|way| way.object == id && Arc::strong_count(way) > 1)
    }

    /// The prefixes of the routes that `protocol` added.
    pub(super) fn added_by(&self, protocol: u8) -> impl Iterator<Item = IpNet> {
        let is_its = move |own: &Candidate| own.way.protocol == protocol;
        self.routes.iter().filter(move |(_, all)| all.iter().any(is_its)).map(|(&prefix, _)| prefix)
    }

    pub(super) fn forget_unused_ways(&mut self) {
        self.ways.retain(|way| Arc::strong_count(way) > 1);
    }

    /// Call this, `add` every route that Linux has, then call [`sweep`](Self::sweep).
    pub(super) fn begin_reading(&mut self) {
        self.reading += 1;
    }

    /// Removes the routes that the last `readings` all lacked. Returns whether others are in doubt.
    pub(super) fn sweep(&mut self, readings: u32, table: &mut Table) -> bool {
        let mut in_doubt = false;
        self.routes.retain(|&prefix, candidates| {
            let before = candidates.len();
            candidates.retain(|own| self.reading - own.seen < readings);
            in_doubt |= candidates.iter().any(|own| own.seen != self.reading);
            if candidates.len() < before {
                table.set_route(prefix, best(candidates, &self.running).as_ref());
            }
            !candidates.is_empty()
        });
        in_doubt
    }
}
