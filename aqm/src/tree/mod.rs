//! Circuits with plans, in a tree of sites. `docs/architecture.md` gives the reasoning.
//!
//! The [`Tree`] is all that workers share. Each worker has a [`TreeShaper`], in which its own
//! packets wait. Nothing is booked ahead: clocks and tags are charged as packets leave.

mod admission;
mod arrivals;
mod atomics;
mod backlog;
mod circuit;
mod clock;
mod departures;
mod flows;
mod heap;
mod leases;
mod observation;
mod packets;
mod passing;
mod policy;
mod port;
mod schedule;
mod scheduler;
mod shaper;
mod site;
#[cfg(test)]
mod tests;
mod turns;
mod wheel;

use std::io;

use crossbeam::utils::CachePadded;
use pages::Pages;

pub use self::arrivals::Arrivals;
use self::atomics::{SharedU32, SharedU64};
use self::backlog::{Backlog, Classes};
use self::circuit::Circuit;
pub use self::circuit::{CounterSnapshot, Usage};
use self::packets::Pool;
pub use self::policy::FlowPolicy;
use self::schedule::{Child, Head, Tags};
pub use self::shaper::{Held, TreeShaper};
use self::site::Site;
use crate::Rate;

const CIRCUITS: usize = Tree::CIRCUITS as usize;
const SITES: usize = Tree::SITES as usize;

/// Which way a subscriber's packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the subscriber.
    Down,
    /// From the subscriber.
    Up,
}

impl Direction {
    /// In the order of every pair that has one item for each.
    pub const BOTH: [Self; 2] = [Self::Down, Self::Up];
}

/// What a circuit or a site may send, one way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plan {
    /// It has this much of a full parent, unless the busy children's minimums do not fit there.
    pub min: Rate,
    /// Its ceiling, and its weight in what the minimums leave.
    pub max: Rate,
}

impl Plan {
    /// A circuit with this plan drops every packet.
    pub const CLOSED: Self = Self::new(Rate(0), Rate(0));

    /// A plan with no minimum still has one part in so many of its maximum, so that none starves.
    pub const LEAST_SHARE: u16 = 1024;

    /// A minimum above the maximum is lowered to it.
    pub const fn new(min: Rate, max: Rate) -> Self {
        Self { min: if min.0 < max.0 { min } else { max }, max }
    }

    /// What the plan counts for under a site or a port of this `rate`.
    pub fn capped(self, rate: Rate) -> Self {
        Self::new(self.min, self.max.min(rate))
    }
}

/// One direction of one port. Each has a root of its own, above the same sites.
#[derive(Clone, Copy)]
struct Outlet(u32);

impl Outlet {
    #[inline(always)]
    fn new(port: usize, direction: Direction) -> Self {
        Self(2 * port as u32 + direction as u32)
    }

    #[inline(always)]
    fn index(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    fn port(self) -> usize {
        self.index() / 2
    }
}

/// A circuit's or a site's slot, and the outlet by which its packets leave.
#[derive(Clone, Copy, Default, PartialEq)]
struct Id<const SLOTS: usize>(u32);

type CircuitId = Id<CIRCUITS>;
type SiteId = Id<SITES>;

impl<const SLOTS: usize> Id<SLOTS> {
    #[inline(always)]
    fn new(outlet: Outlet, slot: u32) -> Self {
        Self(outlet.0 * SLOTS as u32 + slot % SLOTS as u32)
    }

    #[inline(always)]
    fn outlet(self) -> Outlet {
        Outlet(self.0 / SLOTS as u32)
    }

    #[inline(always)]
    fn slot(self) -> u32 {
        self.0 % SLOTS as u32
    }

    /// Its place in a worker's own arrays.
    #[inline(always)]
    fn index(self) -> usize {
        self.0 as usize
    }

    /// Its place in the arrays that all ports share: the downloads, and then the uploads.
    #[inline(always)]
    fn shared_index(self) -> usize {
        self.index() % (2 * SLOTS)
    }
}

impl SiteId {
    #[inline(always)]
    fn is_root(self) -> bool {
        self.slot() == Tree::ROOT
    }
}

/// Every circuit and site, each in a numbered slot. One thread sets them while workers shape by them.
pub struct Tree {
    circuits: Pages<Circuit>,
    backlogs: Pages<Backlog>,
    classes: Pages<Classes>,
    /// For each circuit. It is apart, since only a shaper that observes writes to it.
    excess_bytes: Pages<SharedU64>,
    /// The downloads, the uploads, and then the roots of the outlets after the first port's.
    sites: Pages<Site>,
    parents: Pages<SharedU32>,
    /// For each of `sites`, a head for each worker and port.
    heads: Pages<Head>,
    /// For each of those later outlets, the tags of every circuit and site at its root.
    root_tags: Pages<Tags>,
    /// For each worker, about when it is next due to serve its sites' queues.
    workers_due: Box<[CachePadded<SharedU64>]>,
    /// One more than the highest slot that a site has had.
    sites_used: SharedU32,
    /// Grows when a site's rate falls, which voids the workers' leases.
    cuts: SharedU32,
    /// Grows with every change, which has the workers sort what waits at their sites again.
    changes: SharedU32,
    shapers_made: SharedU32,
    pool: CachePadded<Pool>,
    workers: usize,
    ports: usize,
    /// The first so many ports have one root for both directions.
    trunks: usize,
}

impl Tree {
    /// The slots for circuits.
    pub const CIRCUITS: u32 = 1 << 22;
    /// The slots for sites.
    pub const SITES: u32 = 1 << 18;
    /// The most levels of sites under the root.
    pub const MAX_DEPTH: usize = 32;
    /// The site that all others are under: the port. It must be set before a packet is offered.
    pub const ROOT: u32 = 0;
    const MAX_PORTS: usize = 256;

    /// An empty tree for so many `workers`. It takes memory only as slots are used.
    pub fn new(workers: usize) -> io::Result<Self> {
        Self::with_ports(workers, 1)
    }

    /// The same, for packets that leave by so many `ports` each way. Each port is a bottleneck of
    /// its own, and needs its [rate](Self::set_port).
    pub fn with_ports(workers: usize, ports: usize) -> io::Result<Self> {
        Self::with_trunks(workers, ports, 0)
    }

    /// The same, where the first so many ports are *trunks*: downloads and uploads both leave by one,
    /// and share its rate by their plans.
    pub fn with_trunks(workers: usize, ports: usize, trunks: usize) -> io::Result<Self> {
        // A trunk's root needs the heads of two ports.
        let ports = if trunks > 0 { ports.max(2) } else { ports };
        if workers == 0 || !(1..=Self::MAX_PORTS).contains(&ports) {
            let cause = format!("a tree cannot have {workers} workers and {ports} ports");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let later_outlets = 2 * (ports - 1);
        Ok(Self {
            circuits: Pages::huge(2 * CIRCUITS)?,
            backlogs: Pages::huge(2 * CIRCUITS)?,
            classes: Pages::new(2 * CIRCUITS)?,
            excess_bytes: Pages::new(2 * CIRCUITS)?,
            sites: Pages::new(2 * SITES + later_outlets)?,
            parents: Pages::new(SITES)?,
            heads: Pages::new((2 * SITES + later_outlets) * workers * ports)?,
            root_tags: Pages::new(later_outlets * (CIRCUITS + SITES))?,
            workers_due: (0..workers).map(|_| CachePadded::default()).collect(),
            sites_used: SharedU32::default(),
            cuts: SharedU32::default(),
            changes: SharedU32::default(),
            shapers_made: SharedU32::default(),
            pool: CachePadded::default(),
            workers,
            ports,
            trunks,
        })
    }

    /// How many of its ports are [trunks](Self::with_trunks).
    pub fn trunks(&self) -> usize {
        self.trunks
    }

    /// The packets that so many `workers` may hold together, unless told otherwise. One worker's
    /// are 80 ms of full-size frames at 10 Gbit/s.
    pub fn default_buffers(workers: usize) -> usize {
        (workers + 1) << 15
    }

    /// Sets a site. Its `parent` must have been set first, and must not be below it. Setting the
    /// [root](Self::ROOT) sets the first port.
    pub fn place_site(&self, site: u32, parent: u32, plans: [Plan; 2]) {
        for (direction, plan) in Direction::BOTH.into_iter().zip(plans) {
            self.set_plan(SiteId::new(Outlet::new(0, direction), site), plan);
        }
        self.parents[site as usize].set(parent);
        self.changes.add(1, true);
    }

    /// Sets what may leave by one port, one way.
    pub fn set_port(&self, port: usize, direction: Direction, rate: Rate) {
        let root = SiteId::new(Outlet::new(port, direction), Self::ROOT);
        self.set_plan(root, Plan::new(Rate(0), rate));
        self.changes.add(1, true);
    }

    fn set_plan(&self, id: SiteId, plan: Plan) {
        self.sites_used.set(self.sites_used.get().max(id.slot() + 1));
        if self.site(id).set(plan) < 1.0 {
            self.cuts.add(1, true);
        }
    }

    /// Sets a circuit. What it has queued stays, and leaves at the new rate.
    pub fn set_circuit(&self, circuit: u32, site: u32, plans: [Plan; 2]) {
        for (direction, plan) in Direction::BOTH.into_iter().zip(plans) {
            self.circuit(CircuitId::new(Outlet::new(0, direction), circuit)).set(site, plan);
        }
        self.changes.add(1, true);
    }

    /// Whether no worker holds anything of a circuit.
    pub fn is_idle(&self, circuit: u32) -> bool {
        let ids = Direction::BOTH.map(|it| CircuitId::new(Outlet::new(0, it), circuit));
        ids.iter().all(|&id| self.circuit(id).is_idle())
    }

    /// A circuit's counters. No worker waits for this.
    pub fn counters(&self, circuit: u32, direction: Direction) -> CounterSnapshot {
        let id = CircuitId::new(Outlet::new(0, direction), circuit);
        self.circuit(id).counters(self.excess_bytes[id.shared_index()].get())
    }

    #[inline]
    fn count_excess(&self, id: CircuitId, bytes: u32) {
        self.excess_bytes[id.shared_index()].add(bytes.into(), self.is_contended());
    }

    /// Whether several workers write to it.
    #[inline(always)]
    fn is_contended(&self) -> bool {
        self.workers > 1
    }

    /// How many queues can wait at one site: one for each worker and port.
    #[inline(always)]
    fn queues(&self) -> usize {
        self.workers * self.ports
    }

    #[inline(always)]
    fn circuit(&self, id: CircuitId) -> &Circuit {
        &self.circuits[id.shared_index()]
    }

    #[inline(always)]
    fn site_of(&self, id: CircuitId) -> SiteId {
        SiteId::new(id.outlet(), self.circuit(id).site())
    }

    #[inline(always)]
    fn parent_of(&self, id: SiteId) -> Option<SiteId> {
        (!id.is_root()).then(|| SiteId::new(id.outlet(), self.parents[id.slot() as usize].get()))
    }

    /// A site, and then those above it.
    #[inline(always)]
    fn path(&self, id: SiteId) -> impl Iterator<Item = SiteId> {
        std::iter::successors(Some(id), |&id| self.parent_of(id))
    }

    #[inline(always)]
    fn congested_parent(&self, id: SiteId, now: u64) -> Option<SiteId> {
        self.parent_of(id).filter(|&parent| self.site(parent).schedule.is_congested(now))
    }

    #[inline(always)]
    fn is_trunk_root(&self, id: SiteId) -> bool {
        id.is_root() && id.outlet().port() < self.trunks
    }

    #[inline(always)]
    fn site_index(&self, mut id: SiteId) -> usize {
        if self.is_trunk_root(id) {
            id = SiteId::new(Outlet::new(id.outlet().port(), Direction::Down), Self::ROOT);
        }
        match id.outlet().index().checked_sub(2) {
            Some(later) if id.is_root() => 2 * SITES + later,
            _ => id.shared_index(),
        }
    }

    #[inline(always)]
    fn site(&self, id: SiteId) -> &Site {
        &self.sites[self.site_index(id)]
    }

    #[inline(always)]
    fn heads(&self, id: SiteId) -> &[Head] {
        &self.heads[self.site_index(id) * self.queues()..][..self.queues()]
    }

    /// One worker's head for the queue `id`. A trunk's root has a queue for each direction.
    #[inline(always)]
    fn head(&self, id: SiteId, worker: usize) -> &Head {
        let outlet = id.outlet();
        let queue = if self.is_trunk_root(id) { outlet.index() % 2 } else { outlet.port() };
        &self.heads(id)[queue * self.workers + worker]
    }

    /// A circuit as a child of `site`.
    #[inline(always)]
    fn circuit_at(&self, id: CircuitId, site: SiteId) -> Child<'_> {
        let circuit = self.circuit(id);
        let tags = self.root_tags(site, id.slot() as usize).unwrap_or(&circuit.tags);
        self.site(site).child(&circuit.prices, tags)
    }

    /// A site as a child of `parent`.
    #[inline(always)]
    fn site_at(&self, id: SiteId, parent: SiteId) -> Child<'_> {
        let site = self.site(id);
        let tags = self.root_tags(parent, CIRCUITS + id.slot() as usize).unwrap_or(&site.tags);
        self.site(parent).child(&site.prices, tags)
    }

    /// Each root has a virtual time of its own, so a child needs other tags under each.
    #[inline(always)]
    fn root_tags(&self, parent: SiteId, child: usize) -> Option<&Tags> {
        let later = parent.outlet().index().checked_sub(2).filter(|_| parent.is_root())?;
        Some(&self.root_tags[later * (CIRCUITS + SITES) + child])
    }
}
