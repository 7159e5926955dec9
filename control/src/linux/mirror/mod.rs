//! Follows Linux's links, routes and neighbours into the workers' table.
//!
//! Events carry most changes. Linux makes some without one, and then everything is dumped anew.

mod install;
mod links;
mod neighbors;
mod unanswered;

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use dataplane::{Dataplane, Error, Table};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use self::links::Links;
use self::neighbors::Neighbors;
use self::unanswered::Unanswered;
use super::audit::{Audit, RouteWarnings};
use super::netlink::{Event, Request, Route, Unmirrored};
use super::rib::{Placement, Rib};
use super::twins::Twins;
use crate::config::{Statics, is_link_local};
use crate::network;

/// Events that are taken in one go, before the ports' links are looked at again.
const BATCH: usize = 4096;
/// How often neighbours are looked after.
const CHORE_PERIOD: Duration = Duration::from_secs(1);
/// How soon they are looked after when a gateway may be waiting, and so how often at most.
const MIN_CHORE_PERIOD: Duration = Duration::from_millis(20);

/// What the mirror acts on.
pub(crate) struct Targets<'a> {
    pub(crate) dataplane: &'a Dataplane,
    pub(crate) table: &'a mut Table,
    pub(crate) links: &'a mut network::Links,
}

pub(crate) struct Mirror {
    twins: Twins,
    links: Links,
    neighbors: Neighbors,
    unanswered: Unanswered,
    rib: Rib,
    statics: Statics,
    /// Set when Linux may have changed something without an event.
    must_resync: bool,
    /// Set from a loss of events until a dump has made up for it.
    lost_events: bool,
    /// Whether the events at hand came during a dump, which may have shown their effect already.
    replaying: bool,
    /// Linux announces each route of a nexthop object that changes, as if that request replaced it.
    last_nexthop_request: Option<Request>,
    next_chores: Instant,
    warnings: RouteWarnings,
    _audit: Audit,
    /// How often everything has been dumped anew, since the start.
    pub(crate) resyncs: u64,
}

fn unreadable(error: io::Error) -> Error {
    Error::new(format!("cannot read Linux's routes: {error}"), "check that memory is not short")
}

impl Mirror {
    /// Sets the twins up. The table holds all that Linux knows when this returns.
    pub(crate) fn start(
        mut twins: Twins,
        statics: Statics,
        to: &mut Targets,
    ) -> Result<Self, Error> {
        twins.raise(to.dataplane, &to.links.up())?;
        // These tell of the twins' past.
        twins.events.discard_events();
        let mut mirror = Self {
            links: Links::new(&twins),
            _audit: Audit::start(&twins)?,
            twins,
            neighbors: Neighbors::default(),
            unanswered: Unanswered::new(),
            rib: Rib::default(),
            statics: Statics::default(),
            must_resync: true,
            lost_events: true,
            replaying: false,
            last_nexthop_request: None,
            next_chores: Instant::now() + CHORE_PERIOD,
            warnings: RouteWarnings::default(),
            resyncs: 0,
        };
        while mirror.lost_events {
            mirror.catch_up(to)?;
        }
        mirror.remove_leftovers();
        mirror.set_statics(statics)?;
        mirror.catch_up(to)?;
        mirror.resyncs = 0;
        Ok(mirror)
    }

    /// Returns whether an event has come, after `timeout` at most.
    pub(crate) fn wait(&self, timeout: Duration) -> bool {
        let timeout = if self.must_resync { Duration::ZERO } else { timeout };
        let mut wait = [PollFd::new(self.twins.events.as_fd(), PollFlags::POLLIN)];
        poll(&mut wait, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::ZERO)) != Ok(0)
    }

    /// Takes all the events that wait.
    pub(crate) fn catch_up(&mut self, to: &mut Targets) -> Result<(), Error> {
        while !self.follow(to)? {}
        Ok(())
    }

    /// Takes a batch of events. Returns whether that was all of them.
    pub(crate) fn follow(&mut self, to: &mut Targets) -> Result<bool, Error> {
        for _ in 0..BATCH {
            let messages = self.twins.events.events();
            match messages.map(|all| all.iter().filter_map(Event::read).collect::<Vec<_>>()) {
                Ok(events) => events.into_iter().for_each(|event| self.take(event, to)),
                Err(Errno::EAGAIN) => return self.when_quiet(to).map(|()| true),
                Err(Errno::ENOBUFS | Errno::EMSGSIZE | Errno::EBADMSG) => {
                    tracing::info!("some of Linux's changes were missed; reading everything anew");
                    (self.must_resync, self.lost_events) = (true, true);
                }
                Err(error) => return Err(unreadable(error.into())),
            }
        }
        Ok(false)
    }

    /// An event from before a loss must not be taken after the dump that makes up for it.
    fn when_quiet(&mut self, to: &mut Targets) -> Result<(), Error> {
        // A route that the dump lacked, and that no event has removed since, is still in doubt.
        self.must_resync |= std::mem::take(&mut self.replaying) && self.rib.has_unseen();
        self.neighbors.forget_recent_uses();
        if self.must_resync {
            self.resyncs += 1;
            match self.resync(to) {
                // `must_resync` is still set, so the next turn tries again.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                other => other.map_err(unreadable)?,
            }
        } else if Instant::now() >= self.next_chores {
            self.next_chores = Instant::now() + CHORE_PERIOD;
            self.rib.forget_unused_infos();
            self.tend_neighbors(to.table);
        }
        self.evict_unanswered(to);
        Ok(())
    }

    fn hasten_chores(&mut self) {
        self.next_chores = self.next_chores.min(Instant::now() + MIN_CHORE_PERIOD);
    }

    fn take(&mut self, event: Event, to: &mut Targets) {
        match event {
            Event::Route(route, flags, request) => {
                let is_side_effect =
                    request.port == 0 || Some(request) == self.last_nexthop_request;
                self.rib.add(&route, Placement::of_event(flags, is_side_effect), to.table);
                self.must_resync |= self.replaying && self.rib.is_contested(route.prefix);
                warn_if_unmirrored(&route, &self.links, &mut self.warnings);
            }
            Event::RouteGone(route) => {
                self.rib.remove(&route, to.table);
                self.must_resync |= self.replaying && self.rib.is_contested(route.prefix);
            }
            Event::Nexthop((id, nexthop), request) => {
                self.last_nexthop_request = Some(request);
                self.rib.set_nexthop(id, nexthop, to.table);
                self.hasten_chores();
            }
            Event::NexthopGone(id) => self.rib.remove_nexthop(id, to.table),
            Event::Neighbor(neighbor) => self.take_neighbor(neighbor, to.table),
            Event::NeighborGone(neighbor) => self.remove_neighbor(&neighbor, to.table),
            Event::Link(link) => self.take_link(link, to),
            Event::LinkGone(link) => self.remove_link(link, to),
            Event::Address(address) => {
                self.must_resync |= self.rib.has_dead_path(address.link);
                self.restore_after_new_address(&address);
            }
            Event::AddressGone(address) => {
                // IPv4 routes go with their source address, and with a link's last one. Paths of
                // either family die when their link loses the family.
                self.must_resync |= address.address.is_ipv4() || address.is_link_local();
                self.restore_after_lost_address(&address);
            }
        }
    }

    /// Dumps everything over what is there, and only then removes the rest. So no packet is lost.
    fn resync(&mut self, to: &mut Targets) -> io::Result<()> {
        self.twins.requests.wait_for_changes()?;
        self.dump_links(to)?;
        self.dump_neighbors(to.table)?;
        self.rib.set_nexthops(self.twins.requests.nexthops()?, to.table);
        self.rib.begin_dump();
        let is_consistent = self.twins.requests.routes(|route| {
            self.rib.add(&route, Placement::Dumped, to.table);
            if self.lost_events {
                warn_if_unmirrored(&route, &self.links, &mut self.warnings);
            }
        })?;
        self.twins.requests.wait_for_changes()?;
        self.replaying = self.wait(Duration::ZERO);
        // A dump can miss a route if others change meanwhile. Then it takes two to be sure that a
        // route is gone, or to have found every one whose event was lost.
        let is_sure = is_consistent && !self.replaying;
        self.rib.sweep(if is_sure { 1 } else { 2 }, to.table);
        let lost_events = std::mem::take(&mut self.lost_events);
        self.must_resync = !is_sure && (lost_events || !self.replaying && self.rib.has_unseen());
        if lost_events {
            self.restore_all();
        }
        Ok(())
    }
}

fn warn_if_unmirrored(route: &Route, links: &Links, warnings: &mut RouteWarnings) {
    // Every link has a link-local route, by which nothing is forwarded.
    let needs_linux = || {
        route.info.needs_linux(|link| links.is_foreign(link)) && !is_link_local(route.prefix.addr())
    };
    if let Some(what) = route.unmirrored.or_else(|| needs_linux().then_some(Unmirrored::SlowPath)) {
        warnings.warn(route.prefix, what);
    }
}
