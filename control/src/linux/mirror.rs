//! Follows Linux's links, routes and neighbours into the workers' table.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use dataplane::{Dataplane, Error, Table};
use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::event::Event;
use super::netlink::Netlink;
use super::objects::{Link, Neighbor, Route};
use super::rib::Rib;
use super::tap;
use super::twins::Twins;
use crate::config::Statics;
use crate::network::Links;

/// Events that are taken in one go, before links are looked at again.
const BATCH: usize = 4096;
/// How often neighbours are looked after.
const CHORES: Duration = Duration::from_secs(1);

/// What the mirror acts on.
pub(crate) struct Targets<'a> {
    pub(crate) dataplane: &'a Dataplane,
    pub(crate) table: &'a mut Table,
    pub(crate) links: &'a mut Links,
}

pub(crate) struct Mirror {
    pub(super) twins: Twins,
    pub(super) rib: Rib,
    pub(super) statics: Statics,
    /// The interface of each twin's link.
    interfaces: HashMap<u32, usize>,
    /// Neighbours that Linux should check as soon as a worker uses them.
    stale: HashSet<(usize, IpAddr)>,
    /// Set when Linux may have changed something without a word.
    must_read: bool,
    next_chores: Instant,
    /// How often everything has been read anew, since the start.
    pub(crate) resyncs: u64,
}

fn unreadable(error: io::Error) -> Error {
    Error::new(format!("cannot read Linux's routes: {error}"), "check that memory is not short")
}

impl Mirror {
    /// Sets the twins up. The table holds all that Linux knows when this returns.
    pub(crate) fn start(twins: Twins, statics: Statics, to: &mut Targets) -> Result<Self, Error> {
        let interfaces = (twins.all.iter().enumerate())
            .filter_map(|(interface, twin)| Some((twin.as_ref()?.link.index, interface)))
            .collect();
        let mut mirror = Self {
            twins,
            rib: Rib::default(),
            statics: Statics::default(),
            interfaces,
            stale: HashSet::new(),
            must_read: false,
            next_chores: Instant::now() + CHORES,
            resyncs: 0,
        };
        mirror.raise_twins(to.dataplane, &to.links.up())?;
        // These tell of the twins' past.
        while !matches!(mirror.twins.events.events(), Err(Errno::EAGAIN)) {}
        mirror.read_all(to).map_err(unreadable)?;
        mirror.remove_leftovers();
        mirror.set_statics(statics)?;
        mirror.catch_up(to)?;
        mirror.resyncs = 0;
        Ok(mirror)
    }

    /// Returns whether an event has come, after `patience` at most.
    pub(crate) fn wait(&self, patience: Duration) -> bool {
        let mut wait = [PollFd::new(self.twins.events.as_fd(), PollFlags::POLLIN)];
        poll(&mut wait, PollTimeout::try_from(patience).unwrap_or(PollTimeout::ZERO)) != Ok(0)
    }

    /// Takes all the events that wait.
    pub(crate) fn catch_up(&mut self, to: &mut Targets) -> Result<(), Error> {
        while !self.follow(to)? {}
        Ok(())
    }

    /// Takes a batch of events. Returns whether that was all of them.
    pub(crate) fn follow(&mut self, to: &mut Targets) -> Result<bool, Error> {
        for _ in 0..BATCH {
            let events: nix::Result<Vec<_>> = self
                .twins
                .events
                .events()
                .map(|messages| messages.filter_map(Event::read).collect());
            match events {
                Ok(events) => events.into_iter().for_each(|event| self.take(event, to)),
                Err(Errno::EAGAIN) => return self.when_quiet(to).map(|()| true),
                Err(Errno::ENOBUFS) => {
                    tracing::info!("Linux's changes came too fast; reading everything anew");
                    self.must_read = true;
                }
                Err(error) => return Err(unreadable(error.into())),
            }
        }
        Ok(false)
    }

    /// An event from before a loss must not be taken after the reading that makes up for it.
    fn when_quiet(&mut self, to: &mut Targets) -> Result<(), Error> {
        if self.must_read {
            self.resyncs += 1;
            self.read_all(to).map_err(unreadable)?;
        } else if Instant::now() >= self.next_chores {
            self.next_chores = Instant::now() + CHORES;
            self.rib.forget_unused_ways();
            self.tend_neighbors(to.table);
        }
        Ok(())
    }

    fn take(&mut self, event: Event, to: &mut Targets) {
        match event {
            Event::Route(route, flags) => self.rib.add(&route, flags, to.table),
            Event::RouteGone(route) => self.rib.remove(&route, to.table),
            Event::Neighbor(neighbor) => _ = self.take_neighbor(&neighbor, to.table),
            Event::Link(link) => self.take_link(link, to),
            Event::LinkGone(link) => {
                if let Some(interface) = self.interfaces.get(&link.index) {
                    let name = self.twins.all[*interface].as_ref().map(|twin| &twin.interface.name);
                    name.inspect(|name| {
                        tracing::warn!("the twin {name:?} is gone; restart to get it back")
                    });
                }
                self.take_link(Link { enabled: false, running: false, ..link }, to);
                self.must_read = true;
            }
            // IPv4 routes go without a word along with their address or their nexthop object.
            Event::AddressGone => self.must_read = true,
            Event::Object(id) => self.must_read |= self.rib.uses_object(id),
        }
    }

    /// Returns the neighbour's interface and address, if it is on a twin.
    fn take_neighbor(&mut self, neighbor: &Neighbor, table: &mut Table) -> Option<(usize, IpAddr)> {
        let (interface, address) = (*self.interfaces.get(&neighbor.link)?, neighbor.address);
        table.set_neighbor(interface, address, neighbor.mac);
        if neighbor.stale {
            table.watch(interface, address);
            self.stale.insert((interface, address));
        } else {
            self.stale.remove(&(interface, address));
        }
        Some((interface, address))
    }

    /// Linux sees none of the forwarded traffic, so it is told which neighbours are needed.
    fn tend_neighbors(&mut self, table: &Table) {
        let mut needed: Vec<_> = table
            .unresolved_gateways()
            .map(|gateway| (gateway.interface, gateway.address))
            .collect();
        self.stale.retain(|&(interface, address)| {
            let used = table.was_used(interface, address);
            needed.extend((used == Some(true)).then_some((interface, address)));
            used == Some(false)
        });
        for (interface, address) in needed {
            if let Some(twin) = &self.twins.all[interface] {
                // If Linux's table is full, the next round tries again.
                let _ = self.twins.requests.use_neighbor(twin.link.index, address);
            }
        }
    }

    fn take_link(&mut self, link: Link, to: &mut Targets) {
        let interface = self.interfaces.get(&link.index).copied();
        if let Some(Err(error)) = interface.map(|interface| self.take_twin(interface, link, to)) {
            tracing::warn!("{error}");
        }
        if self.rib.running().contains_key(&link.index) != link.running {
            self.rib.set_link(link.index, link.running.then_some(interface), to.table);
            // Its routes are out of use at once. A reading shows which of them Linux has kept.
            self.must_read |= !link.running;
        }
    }

    fn take_twin(&mut self, interface: usize, link: Link, to: &mut Targets) -> Result<(), Error> {
        let Some(twin) = &mut self.twins.all[interface] else { return Ok(()) };
        let (old, own) = (std::mem::replace(&mut twin.link, link), &twin.interface);
        let (mac, mtu) = (to.dataplane.mac(own.port), link.mtu.min(own.mtu.into()));
        if (link.mac, link.mtu) != (mac, mtu) {
            tracing::warn!(
                "{:?} keeps the file's MAC, and an MTU of {} at most",
                own.name,
                own.mtu
            );
            let _ = self.twins.requests.shape_link(link.index, mac, mtu);
        }
        if (old.enabled, old.mtu) != (link.enabled, link.mtu) {
            to.dataplane.set_interface(interface, link.enabled, mtu as u16)?;
        }
        if old.enabled == link.enabled {
            return Ok(());
        }
        self.must_read |= !link.enabled;
        if own.vlan.is_none() {
            to.links.enable(own.port, link.enabled, to.dataplane);
        }
        if link.enabled { self.reinstall(interface) } else { Ok(()) }
    }

    /// Gives each twin its port's carrier.
    pub(crate) fn set_carriers(&mut self, to: &mut Targets) -> Result<(), Error> {
        let up = to.links.up();
        for twin in self.twins.all.iter().flatten() {
            // It fails only for a twin that is gone.
            let _ = tap::set_carrier(&twin.tap, up[twin.interface.port]);
        }
        // Linux may hold the event back for a second.
        self.catch_up(to)?;
        self.read_links(to).map_err(unreadable)
    }

    fn read_links(&mut self, to: &mut Targets) -> io::Result<()> {
        let links = dump(&mut self.twins.requests, libc::RTM_GETLINK, libc::AF_UNSPEC, Link::read)?;
        links.into_iter().for_each(|link| self.take_link(link, to));
        Ok(())
    }

    /// Reads everything over what is there, and only then removes the rest. So no packet is lost.
    fn read_all(&mut self, to: &mut Targets) -> io::Result<()> {
        // This also waits for the lock that Linux holds while it removes a link's routes.
        self.read_links(to)?;
        let mut kept = HashSet::new();
        for family in [libc::AF_INET, libc::AF_INET6] {
            let found = dump(&mut self.twins.requests, libc::RTM_GETNEIGH, family, Neighbor::read)?;
            kept.extend(found.iter().filter_map(|neighbor| self.take_neighbor(neighbor, to.table)));
        }
        to.table.keep_neighbors(&kept);
        self.rib.begin_reading();
        for family in [libc::AF_INET, libc::AF_INET6] {
            self.twins.requests.dump(libc::RTM_GETROUTE, family, |message| {
                Route::read(message.body)
                    .inspect(|route| self.rib.add(route, message.flags, to.table));
            })?;
        }
        // A reading can miss a route if others change meanwhile, so then it takes two.
        let readings = if self.wait(Duration::ZERO) { 2 } else { 1 };
        self.must_read = self.rib.sweep(readings, to.table);
        Ok(())
    }
}

fn dump<T>(
    netlink: &mut Netlink,
    kind: u16,
    family: i32,
    read: fn(&[u8]) -> Option<T>,
) -> io::Result<Vec<T>> {
    let mut all = Vec::new();
    netlink.dump(kind, family, |message| all.extend(read(message.body)))?;
    Ok(all)
}
