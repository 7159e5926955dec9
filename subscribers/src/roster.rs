//! The circuits and sites, as their files give them.

use std::ops::RangeInclusive;

use aqm::{Plan, Rate};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{Problem, Vlan};

/// Every circuit and site. Pairs are in the order of [`Direction::BOTH`](aqm::Direction::BOTH).
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Roster {
    /// Each is followed by those below it.
    pub sites: Vec<Site>,
    /// In the file's order.
    pub circuits: Vec<Circuit>,
    /// All that was wrong with the files, and was put up with.
    pub warnings: Vec<Problem>,
    /// The rows that could not be used.
    pub skipped_rows: usize,
    /// Where the circuits and sites came from.
    pub source: Source,
}

/// Where a roster came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Source {
    /// Its files.
    #[default]
    Files,
    /// The store, since the files were refused at the start.
    LastGood,
    /// Nowhere: the files were refused at the start, and the store had none. Nobody is to be shaped.
    None,
}

/// One subscriber's service.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Circuit {
    /// No other circuit has it. Like every name here, it has no control characters.
    pub id: Box<str>,
    /// It may be empty.
    pub name: Box<str>,
    /// An index into [`Roster::sites`].
    pub parent: Option<usize>,
    /// Its rates.
    pub plans: [Plan; 2],
    /// No other circuit has one of these in the same VLAN, though it may have a prefix within one.
    pub addresses: Box<[IpNet]>,
    /// The VLAN of each of those. It is empty if none has one.
    pub vlans: Box<[Vlan]>,
}

impl Circuit {
    /// Each of its addresses with its VLAN, in order.
    pub fn claims(&self) -> impl Iterator<Item = (IpNet, Vlan)> + '_ {
        let vlans = self.vlans.iter().copied().chain(std::iter::repeat(Vlan::NONE));
        self.addresses.iter().copied().zip(vlans)
    }
}

/// A link that circuits or other sites share.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Site {
    /// Its name, unless its file gives it one.
    pub id: Box<str>,
    /// No other site has it.
    pub name: Box<str>,
    /// An index into [`Roster::sites`], before its own.
    pub parent: Option<usize>,
    /// A maximum of zero is its parent's, and a minimum of zero is the sum of its children's.
    pub plans: [Plan; 2],
    /// Whether it is only counted, and not shaped.
    pub is_virtual: bool,
}

/// A place in a roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Member {
    /// An index into [`Roster::circuits`].
    Circuit(usize),
    /// An index into [`Roster::sites`].
    Site(usize),
}

impl Roster {
    /// The maximum that a circuit or a site may have.
    pub const RATES: RangeInclusive<Rate> = Rate(10_000)..=Rate(1_600_000_000_000);

    /// `site` and those above it.
    pub fn path(&self, site: Option<usize>) -> impl Iterator<Item = usize> + '_ {
        std::iter::successors(site, |&site| self.sites[site].parent)
    }

    /// The first of that path that is shaped.
    pub fn shaper_of(&self, site: Option<usize>) -> Option<usize> {
        self.path(site).find(|&site| !self.sites[site].is_virtual)
    }

    /// The rates that each site is shaped to, under a port of these `rates`.
    pub fn site_plans(&self, rates: [Rate; 2]) -> Vec<[Plan; 2]> {
        let mut maxima: Vec<[Rate; 2]> = Vec::new();
        for site in &self.sites {
            let above = self.shaper_of(site.parent).map_or(rates, |parent| maxima[parent]);
            let own = |way: usize| Some(site.plans[way].max).filter(|max| max.0 > 0);
            maxima.push([0, 1].map(|way| own(way).unwrap_or(above[way])));
        }
        let mut sums = vec![[0; 2]; self.sites.len()];
        let add = |sums: &mut [[u64; 2]], parent, plans: [Plan; 2]| {
            if let Some(parent) = self.shaper_of(parent) {
                (0..2).for_each(|way| sums[parent][way] += plans[way].min.min(plans[way].max).0);
            }
        };
        self.circuits.iter().for_each(|circuit| add(&mut sums, circuit.parent, circuit.plans));
        let mut plans = vec![[Plan::CLOSED; 2]; self.sites.len()];
        for (index, site) in self.sites.iter().enumerate().rev() {
            plans[index] = [0, 1].map(|way| match site.plans[way].min {
                Rate(0) => Plan::new(Rate(sums[index][way]), maxima[index][way]),
                min => Plan::new(min, maxima[index][way]),
            });
            if !site.is_virtual {
                add(&mut sums, site.parent, plans[index]);
            }
        }
        plans
    }

    /// What those `site_plans` count for: no more than the slowest site above, or the port.
    pub(crate) fn capped(&self, site_plans: &[[Plan; 2]], rates: [Rate; 2]) -> Vec<[Plan; 2]> {
        let mut capped: Vec<[Plan; 2]> = Vec::with_capacity(site_plans.len());
        for (site, plans) in self.sites.iter().zip(site_plans) {
            let above = self.shaper_of(site.parent).map_or(rates, |at| capped[at].map(|it| it.max));
            capped.push([0, 1].map(|way| plans[way].capped(above[way])));
        }
        capped
    }
}
