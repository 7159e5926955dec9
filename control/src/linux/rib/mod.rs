//! A copy of Linux's routes, from which each prefix's best goes into the table.

mod resolve;
mod routes;

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use dataplane::Table;
use ipnet::IpNet;

use self::resolve::Resolver;
pub(super) use self::routes::Placement;
use self::routes::{Infos, Routes};
use super::netlink::{Nexthop, Route, RouteInfo};

#[derive(Default)]
pub(super) struct Rib {
    prefixes: HashMap<IpNet, Routes>,
    infos: Infos,
    resolver: Resolver,
    /// Counts the dumps.
    dump: u32,
    /// Prefixes that have had rival routes of one rank since the last dump began.
    contested: HashSet<IpNet>,
}

impl Rib {
    fn edit(
        &mut self,
        prefix: IpNet,
        table: &mut Table,
        edit: impl FnOnce(&mut Routes, &mut Infos),
    ) {
        let routes = self.prefixes.entry(prefix).or_insert_with(Routes::new);
        edit(routes, &mut self.infos);
        table.set_route(prefix, self.resolver.best(prefix, routes).as_ref());
        if routes.is_empty() {
            self.prefixes.remove(&prefix);
        } else if routes.has_rivals() {
            self.contested.insert(prefix);
        }
    }

    pub(super) fn add(&mut self, route: &Route, placement: Placement, table: &mut Table) {
        let dump = self.dump;
        // Nearly all of a dump is known already, and the table need not hear of that.
        if placement == Placement::Dumped
            && self.prefixes.get_mut(&route.prefix).is_some_and(|own| own.confirm(route, dump))
        {
            return;
        }
        if matches!(placement, Placement::First | Placement::Last) && route.prefix.addr().is_ipv4()
        {
            self.contested.insert(route.prefix);
        }
        self.edit(route.prefix, table, |routes, infos| routes.add(route, placement, dump, infos));
    }

    pub(super) fn remove(&mut self, route: &Route, table: &mut Table) {
        self.edit(route.prefix, table, |routes, _| routes.remove(route));
    }

    /// Whether it matters that an event for this prefix is taken once only. One that came during a
    /// dump may be in that dump already.
    pub(super) fn is_contested(&self, prefix: IpNet) -> bool {
        self.contested.contains(&prefix)
    }

    /// Picks anew for the prefixes that have an `affected` route, after `edit`.
    fn revisit(
        &mut self,
        table: &mut Table,
        affected: impl Fn(&RouteInfo) -> bool,
        edit: impl Fn(&mut Routes),
    ) {
        // There are far fewer of these than routes.
        if !self.infos.in_use().any(&affected) {
            return;
        }
        self.prefixes.retain(|&prefix, routes| {
            if routes.infos().any(&affected) {
                edit(routes);
                table.set_route(prefix, self.resolver.best(prefix, routes).as_ref());
            }
            !routes.is_empty()
        });
    }

    fn revisit_nexthops(&mut self, ids: &HashSet<u32>, table: &mut Table) {
        if !ids.is_empty() {
            self.revisit(table, |info| info.nexthop.is_some_and(|id| ids.contains(&id)), |_| {});
        }
    }

    /// Notes whether a link is running, and which interface it sends by if the workers have it.
    pub(super) fn set_link(
        &mut self,
        link: u32,
        running: bool,
        interface: Option<usize>,
        table: &mut Table,
    ) {
        if self.resolver.set_link(link, running, interface) {
            let ids = self.resolver.nexthops_with(|path| path.link == link);
            let affected = |info: &RouteInfo| {
                info.nexthop.is_some_and(|id| ids.contains(&id))
                    || info.paths.iter().any(|path| path.link == link)
            };
            self.revisit(table, affected, |_| {});
        }
    }

    /// Notes whether a neighbour has a MAC.
    pub(super) fn set_neighbor(
        &mut self,
        link: u32,
        address: IpAddr,
        has_mac: bool,
        table: &mut Table,
    ) {
        if self.resolver.set_neighbor(link, address, has_mac) {
            let mut ids = self
                .resolver
                .nexthops_with(|path| (path.link, path.gateway) == (link, Some(address)));
            ids.retain(|&id| self.resolver.is_group(id));
            self.revisit_nexthops(&ids, table);
        }
    }

    pub(super) fn set_nexthop(&mut self, id: u32, nexthop: Nexthop, table: &mut Table) {
        if self.resolver.set_nexthop(id, nexthop) {
            self.revisit_nexthops(&self.resolver.with_groups(HashSet::from([id])), table);
        }
    }

    /// Its routes go with it, and IPv4 announces none of them.
    pub(super) fn remove_nexthop(&mut self, id: u32, table: &mut Table) {
        self.resolver.remove_nexthop(id);
        let uses_it = |info: &RouteInfo| info.nexthop == Some(id);
        self.revisit(table, uses_it, |routes| routes.remove_all(uses_it));
    }

    /// Takes all the nexthop objects that Linux has.
    pub(super) fn set_nexthops(&mut self, all: Vec<(u32, Nexthop)>, table: &mut Table) {
        let mut gone: HashSet<_> = self.resolver.nexthop_ids().collect();
        let mut changed = HashSet::new();
        for (id, nexthop) in all {
            gone.remove(&id);
            changed.extend(self.resolver.set_nexthop(id, nexthop).then_some(id));
        }
        gone.iter().for_each(|&id| self.resolver.remove_nexthop(id));
        changed.extend(gone);
        self.revisit_nexthops(&self.resolver.with_groups(changed), table);
    }

    /// The links and gateways that groups leave out for want of a MAC.
    pub(super) fn unresolved_members(&self) -> impl Iterator<Item = (u32, IpAddr)> {
        self.resolver.unresolved_members()
    }

    /// Whether a multipath route leaves out a path on this link. Linux revives it without an event.
    pub(super) fn has_dead_path(&self, link: u32) -> bool {
        let mut paths = self.infos.in_use().flat_map(|info| &info.paths);
        paths.any(|path| path.is_dead && path.link == link)
    }

    /// The prefixes of the routes that `protocol` added.
    pub(super) fn added_by(&self, protocol: u8) -> impl Iterator<Item = IpNet> {
        let is_its = move |info: &RouteInfo| info.protocol == protocol;
        (self.prefixes.iter())
            .filter_map(move |(&prefix, routes)| routes.infos().any(is_its).then_some(prefix))
    }

    pub(super) fn forget_unused_infos(&mut self) {
        self.infos.forget_unused();
    }

    /// Call this, `add` every route that Linux has as [`Placement::Dumped`], then call
    /// [`sweep`](Self::sweep).
    pub(super) fn begin_dump(&mut self) {
        self.dump += 1;
        self.contested.retain(|prefix| self.prefixes.get(prefix).is_some_and(Routes::has_rivals));
    }

    /// Removes the routes that the last `dumps` all lacked.
    pub(super) fn sweep(&mut self, dumps: u32, table: &mut Table) {
        self.prefixes.retain(|&prefix, routes| {
            if routes.sweep(self.dump, dumps) {
                table.set_route(prefix, self.resolver.best(prefix, routes).as_ref());
            }
            !routes.is_empty()
        });
    }

    /// Whether the last dump lacked a route that is still here.
    pub(super) fn has_unseen(&self) -> bool {
        self.prefixes.values().any(|routes| routes.has_unseen(self.dump))
    }
}
