//! Circuits with plans, in a tree of sites. `docs/architecture.md` gives the reasoning.
//!
//! The [`Tree`] is all that workers share: a cache line for each circuit, and two clocks and a
//! level for each site. Each worker has a [`TreeShaper`], in which its own packets wait.

mod arrivals;
mod circuit;
mod departures;
mod flows;
mod heap;
mod leases;
mod part;
mod shaper;
mod site;
mod wheel;

use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use arrayvec::ArrayVec;
use bytemuck::Zeroable;
use pages::Pages;

use self::circuit::Circuit;
pub use self::circuit::{Odometer, Usage};
pub use self::shaper::{Held, TreeShaper};
use self::site::Site;
use crate::Rate;

/// How far a circuit or a site may run ahead of its maximum, in nanoseconds. It covers a late
/// worker, and is 3% of 100 ms.
const TOLERANCE: u64 = 3_000_000;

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

    /// A minimum above the maximum is lowered to it.
    pub const fn new(min: Rate, max: Rate) -> Self {
        Self { min: if min.0 < max.0 { min } else { max }, max }
    }
}

/// A number that is read and written whole, and never added to.
#[derive(Zeroable)]
struct Real(AtomicU32);

impl Real {
    #[inline(always)]
    fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    #[inline(always)]
    fn set(&self, value: f32) {
        self.0.store(value.to_bits(), Relaxed);
    }
}

/// Rates here are in bytes a nanosecond.
fn per_nano(rate: Rate) -> f32 {
    (rate.bytes_per_sec() * 1e-9) as f32
}

/// The nanoseconds that `bytes` take at `rate`. Through i64, which converts in one instruction.
#[inline(always)]
fn time_for(bytes: f32, rate: f32) -> u64 {
    (bytes / rate + 0.5).clamp(0.0, 1e12) as i64 as u64
}

/// Every circuit and site, each in a numbered slot. One thread sets them while workers shape by them.
pub struct Tree {
    /// All the downloads, and then all the uploads.
    circuits: Pages<Circuit>,
    sites: Pages<[Site; 2]>,
    parents: Pages<AtomicU32>,
    /// One more than the highest slot that a site has had.
    sites_used: AtomicU32,
    /// Grows when a site's rate falls, which voids the workers' leases.
    cuts: AtomicU32,
    workers: usize,
}

impl Tree {
    /// The slots for circuits.
    pub const CIRCUITS: u32 = 1 << 22;
    /// The slots for sites.
    pub const SITES: u32 = 1 << 18;
    /// The most levels of sites under the root.
    pub const MAX_DEPTH: usize = 32;
    /// The site that all others are under. It must be set before a packet is offered.
    pub const ROOT: u32 = 0;

    /// An empty tree for so many `workers`. It takes memory only as slots are used.
    pub fn new(workers: usize) -> io::Result<Self> {
        Ok(Self {
            circuits: Pages::huge(2 * Self::CIRCUITS as usize)?,
            sites: Pages::new(Self::SITES as usize)?,
            parents: Pages::new(Self::SITES as usize)?,
            sites_used: 0.into(),
            cuts: 0.into(),
            workers,
        })
    }

    /// The packets that so many `workers` may hold together, unless told otherwise. One worker's
    /// are 80 ms of full-size frames at 10 Gbit/s.
    pub fn default_buffers(workers: usize) -> usize {
        (workers + 1) << 15
    }

    /// Sets a site. Its `parent` must have been set first, and must not be below it.
    ///
    /// `floors` has the least ratio of minimum to maximum among its children.
    pub fn set_site(&self, site: u32, parent: u32, plans: [Plan; 2], floors: [f32; 2]) {
        self.sites_used.fetch_max(site + 1, Relaxed);
        for (way, own) in self.sites[site as usize].iter().enumerate() {
            if own.set(plans[way], floors[way]) {
                self.cuts.fetch_add(1, Release);
            }
        }
        self.parents[site as usize].store(parent, Release);
    }

    /// Sets a circuit. What it has queued stays, and leaves at the new rate.
    pub fn set_circuit(&self, circuit: u32, site: u32, plans: [Plan; 2]) {
        for (direction, plan) in Direction::BOTH.into_iter().zip(plans) {
            self.circuits[index(circuit, direction)].set(site, plan);
        }
    }

    /// Whether no worker holds anything of a circuit.
    pub fn is_idle(&self, circuit: u32) -> bool {
        Direction::BOTH.iter().all(|&way| self.circuits[index(circuit, way)].flows() == 0)
    }

    /// A circuit's counters. No worker waits for this.
    pub fn odometer(&self, circuit: u32, direction: Direction) -> Odometer {
        self.circuits[index(circuit, direction)].odometer()
    }

    #[inline(always)]
    fn is_shared(&self) -> bool {
        self.workers > 1
    }

    #[inline(always)]
    fn site(&self, site: u32, direction: Direction) -> &Site {
        &self.sites[site as usize][direction as usize]
    }

    /// Moves the levels from the root down to `site`, so that a change reaches its circuits at once.
    #[cold]
    fn step(&self, site: u32, direction: Direction, now: u64) {
        let above =
            |&site: &u32| (site != Self::ROOT).then(|| self.parents[site as usize].load(Acquire));
        let path: ArrayVec<_, { Self::MAX_DEPTH + 1 }> =
            std::iter::successors(Some(site), above).take(Self::MAX_DEPTH + 1).collect();
        let (mut parent, mut full_above) = (None, 0);
        for site in path.into_iter().rev().map(|site| self.site(site, direction)) {
            site.step(parent, full_above, now);
            (parent, full_above) = (Some(site), full_above + u32::from(site.is_full()));
        }
    }
}

/// The place of one direction of a circuit.
#[inline(always)]
fn index(circuit: u32, direction: Direction) -> usize {
    (direction as u32 * Tree::CIRCUITS + circuit % Tree::CIRCUITS) as usize
}

#[inline(always)]
fn direction_of(index: u32) -> Direction {
    if index < Tree::CIRCUITS { Direction::Down } else { Direction::Up }
}
