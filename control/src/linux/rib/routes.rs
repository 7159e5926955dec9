//! The routes to one prefix, in Linux's order.
//!
//! An event names the route that came or went, and not the one that it displaced. So this follows
//! the rules of `fib_table_insert` for IPv4 and of `fib6_add_rt2node` for IPv6.
//!
//! IPv6 holds each path of a multipath route as a route of its own, and calls them siblings. All
//! routes of one rank that have a plain gateway are siblings, even with others between them.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::route::RouteProtocol;

use crate::linux::netlink::{Path, Rank, Route, RouteInfo};

/// Where a route goes among those of its rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::linux) enum Placement {
    /// There are no others.
    Only,
    /// IPv6 puts it last all the same.
    First,
    Last,
    /// It displaces another.
    Replace,
    /// It is there already, and something about it has changed.
    Update,
    /// After those that the dump has listed so far.
    Dumped,
}

impl Placement {
    /// By the flags of an event. `is_side_effect` says that nobody asked for this very route.
    pub(in crate::linux) fn of_event(flags: u16, is_side_effect: bool) -> Self {
        match flags {
            _ if flags & NLM_F_REPLACE != 0 && is_side_effect => Self::Update,
            _ if flags & NLM_F_REPLACE != 0 => Self::Replace,
            _ if flags & NLM_F_EXCL != 0 => Self::Only,
            _ if flags & NLM_F_APPEND != 0 => Self::Last,
            _ => Self::First,
        }
    }
}

/// Keeps one copy of each [`RouteInfo`].
#[derive(Default)]
pub(super) struct Infos(HashSet<Arc<RouteInfo>>);

impl Infos {
    fn share(&mut self, info: &RouteInfo) -> Arc<RouteInfo> {
        self.0.get(info).cloned().unwrap_or_else(|| {
            let info = Arc::new(info.clone());
            self.0.insert(info.clone());
            info
        })
    }

    pub(super) fn in_use(&self) -> impl Iterator<Item = &RouteInfo> {
        self.0.iter().filter(|info| Arc::strong_count(info) > 1).map(Arc::as_ref)
    }

    pub(super) fn forget_unused(&mut self) {
        self.0.retain(|info| Arc::strong_count(info) > 1);
    }
}

pub(super) struct Entry {
    pub(super) rank: Rank,
    pub(super) info: Arc<RouteInfo>,
    /// Whether it is an IPv6 path that shares flows with any others of its rank.
    pub(super) is_sibling: bool,
    /// The last dump that it was in or came after.
    seen: u32,
}

pub(super) struct Routes(Vec<Entry>);

fn is_same_ipv4_route(one: &RouteInfo, other: &RouteInfo) -> bool {
    let is_same_path =
        |(one, other): (&Path, &Path)| *one == Path { is_dead: one.is_dead, ..other.clone() };
    // A route takes its paths from its object, and shows as a blackhole while that is one.
    let has_same_paths = one.nexthop.is_some()
        || (one.kind, one.paths.len()) == (other.kind, other.paths.len())
            && one.paths.iter().zip(&other.paths).all(is_same_path);
    (one.nexthop, one.protocol, one.scope) == (other.nexthop, other.protocol, other.scope)
        && one.options == other.options
        && has_same_paths
}

fn is_same_ipv6_route(one: &RouteInfo, other: &RouteInfo) -> bool {
    let (own, its) = (&one.paths[0], &other.paths[0]);
    one.nexthop == other.nexthop
        && (one.nexthop.is_some()
            || (one.kind, own.link, own.gateway) == (other.kind, its.link, its.gateway)
                && own.options == its.options)
}

/// Calls `take` with each of the routes that Linux holds for a message.
fn for_each_part(route: &Route, mut take: impl FnMut(usize, &RouteInfo)) {
    let info = &route.info;
    if route.prefix.addr().is_ipv4() || info.nexthop.is_some() || info.paths.len() == 1 {
        return take(0, info);
    }
    for (index, path) in info.paths.iter().enumerate() {
        take(index, &RouteInfo { paths: vec![path.clone()], ..info.clone() });
    }
}

/// Routers that Linux learns from advertisements never share flows.
fn has_siblings_or_could(Route { prefix, info, .. }: &Route) -> bool {
    prefix.addr().is_ipv6()
        && info.nexthop.is_none()
        && info.paths[0].gateway.is_some()
        && (info.paths.len() > 1 || RouteProtocol::from(info.protocol) != RouteProtocol::Ra)
}

impl Routes {
    pub(super) fn new() -> Self {
        // Nearly every prefix of a full table has one route.
        Self(Vec::with_capacity(1))
    }

    pub(super) fn entries(&self) -> &[Entry] {
        &self.0
    }

    pub(super) fn infos(&self) -> impl Iterator<Item = &RouteInfo> {
        self.0.iter().map(|entry| &*entry.info)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether two routes of one rank are more than paths of one multipath route.
    pub(super) fn has_rivals(&self) -> bool {
        (self.0.windows(2))
            .any(|pair| pair[0].rank == pair[1].rank && !pair.iter().all(|own| own.is_sibling))
    }

    fn of_rank(&self, rank: Rank) -> Range<usize> {
        self.0.partition_point(|own| own.rank < rank)
            ..self.0.partition_point(|own| own.rank <= rank)
    }

    /// The places of the entries that `info`, a part of `route`, could mean.
    fn matches(&self, route: &Route, rank: Rank, info: &RouteInfo) -> impl Iterator<Item = usize> {
        let is_same =
            if route.prefix.addr().is_ipv4() { is_same_ipv4_route } else { is_same_ipv6_route };
        self.of_rank(rank).filter(move |&at| is_same(&self.0[at].info, info))
    }

    pub(super) fn add(
        &mut self,
        route: &Route,
        placement: Placement,
        dump: u32,
        infos: &mut Infos,
    ) {
        let Some(rank) = route.rank else { return };
        let (is_ipv4, is_sibling) = (route.prefix.addr().is_ipv4(), has_siblings_or_could(route));
        let mut vacated = match placement {
            Placement::Only => {
                self.0.retain(|own| own.rank != rank);
                None
            }
            Placement::Replace => self.displace(rank, is_sibling),
            _ => None,
        };
        for_each_part(route, |index, info| {
            let (all, same) = (self.of_rank(rank), || self.matches(route, rank, info));
            let old = match placement {
                // Linux allows routes that netlink shows alike, and a dump can repeat itself.
                Placement::Dumped => same().min_by_key(|&at| self.0[at].seen == dump),
                Placement::Update => {
                    same().min_by_key(|&at| self.0[at].info.protocol != info.protocol)
                }
                _ if is_ipv4 || vacated.is_some() => None,
                _ => same().next(),
            };
            let info = match old.filter(|_| index > 0) {
                // All but the paths describes the message's first sibling.
                Some(at) => {
                    let kept = RouteInfo::clone(&self.0[at].info);
                    infos.share(&RouteInfo { paths: info.paths.clone(), ..kept })
                }
                None => infos.share(info),
            };
            let place = match (placement, old) {
                (Placement::Dumped, Some(at)) if self.0[at].seen == dump => at,
                // A dump lists all siblings together, and so says nothing of the places between them.
                (Placement::Dumped, Some(at)) if self.is_between_siblings(at, dump) => at,
                (Placement::Dumped, _) => {
                    let last_listed = all.clone().rfind(|&at| self.0[at].seen == dump);
                    let next = last_listed.map_or(all.start, |at| at + 1);
                    old.map_or(next, |at| if at < next { next - 1 } else { at })
                }
                (_, Some(at)) => at,
                (Placement::First, None) if is_ipv4 => all.start,
                (_, None) => vacated.take().unwrap_or(all.end),
            };
            old.map(|at| self.0.remove(at));
            self.0.insert(place, Entry { rank, info, is_sibling, seen: dump });
        });
    }

    /// Whether the entry `at` is no sibling, and lies between two that `dump` has listed.
    fn is_between_siblings(&self, at: usize, dump: u32) -> bool {
        let all = self.of_rank(self.0[at].rank);
        let is_listed = |own: &Entry| own.is_sibling && own.seen == dump;
        !self.0[at].is_sibling
            && [all.start..at, at..all.end]
                .into_iter()
                .all(|side| self.0[side].iter().any(is_listed))
    }

    /// Notes that `dump` has `route`, if that is all there is here and it is unchanged.
    pub(super) fn confirm(&mut self, route: &Route, dump: u32) -> bool {
        match &mut self.0[..] {
            [only] if Some(only.rank) == route.rank && *only.info == route.info => {
                only.seen = dump;
                true
            }
            _ => false,
        }
    }

    /// Removes what a replacement displaces, and returns its place. That is the first route of the
    /// new one's sort, sibling or not, or else the first of all. A sibling takes the others along.
    fn displace(&mut self, rank: Rank, is_sibling: bool) -> Option<usize> {
        let mut all = self.of_rank(rank);
        let at = all.clone().find(|&at| self.0[at].is_sibling == is_sibling).or(all.next())?;
        if self.0.remove(at).is_sibling {
            self.0.retain(|own| own.rank != rank || !own.is_sibling);
        }
        Some(at)
    }

    pub(super) fn remove(&mut self, route: &Route) {
        let Some(rank) = route.rank else { return };
        for_each_part(route, |_, info| {
            let differs = |&at: &usize| {
                let own = &self.0[at].info;
                (own.protocol, own.preference) != (info.protocol, info.preference)
            };
            let at = self.matches(route, rank, info).min_by_key(differs);
            at.map(|at| self.0.remove(at));
        });
    }

    pub(super) fn remove_all(&mut self, is_gone: impl Fn(&RouteInfo) -> bool) {
        self.0.retain(|own| !is_gone(&own.info));
    }

    /// Removes the routes that the last `dumps`, up to `dump`, all lacked. Returns whether there were any.
    pub(super) fn sweep(&mut self, dump: u32, dumps: u32) -> bool {
        // An older kernel's dump skips from the first sibling to the last.
        for at in 0..self.0.len() {
            if self.0[at].seen != dump && self.is_between_siblings(at, dump) {
                self.0[at].seen = dump;
            }
        }
        let before = self.0.len();
        self.0.retain(|own| dump - own.seen < dumps);
        self.0.len() < before
    }

    pub(super) fn has_unseen(&self, dump: u32) -> bool {
        self.0.iter().any(|own| own.seen != dump)
    }
}
