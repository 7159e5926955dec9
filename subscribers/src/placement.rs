//! Gives each circuit and site a slot in the shaper's tree, and keeps it there through reloads.

use std::collections::HashMap;
use std::sync::Arc;

use aqm::{Direction, Plan, Rate, Tree};

use crate::{Addresses, Circuit, Member, Roster, Unknown, Vlan};

/// Each root of the tree has this part of its port's rate, so that no queue stands at the port itself.
const ROOT_SHARE: f64 = 0.997;

/// A roster that is in effect.
pub struct Placement {
    tree: Arc<Tree>,
    roster: Arc<Roster>,
    addresses: Arc<Addresses>,
    unknown: Unknown,
    /// For each direction, the rate of each port.
    ports: [Vec<Rate>; 2],
    site_plans: Vec<[Plan; 2]>,
    circuits: Slots,
    sites: Slots,
}

/// What a new roster changed.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// How many circuits were added, changed and removed.
    pub circuits: [usize; 3],
    /// The same for sites.
    pub sites: [usize; 3],
    /// Those that are new. Their slots may have been another's.
    pub added: Vec<Member>,
    /// Whether there are new [`Addresses`].
    pub has_new_addresses: bool,
    /// The slots of the circuits that lost an address, in order. [`Unknown::FIRST_SLOT`] stands for
    /// all unknown addresses.
    pub losers: Vec<u32>,
}

struct Slots {
    /// For each of the roster.
    taken: Vec<u32>,
    /// For each slot, its place in the roster.
    owners: Vec<Option<u32>>,
    free: Vec<u32>,
}

impl Slots {
    fn after(reserved: usize) -> Self {
        Self { taken: Vec::new(), owners: vec![None; reserved], free: Vec::new() }
    }

    /// Gives slots to a new list of IDs, and returns where each was in the old one. A slot that is
    /// given up now is not used before the next call, by when the workers have let go of it.
    fn renew<'a>(
        &mut self,
        old: impl Iterator<Item = &'a str>,
        new: impl Iterator<Item = &'a str>,
        is_idle: impl Fn(u32) -> bool,
    ) -> (Vec<Option<usize>>, Vec<u32>) {
        let mut old: HashMap<_, _> = old.zip(0..).collect();
        let places: Vec<Option<usize>> = new.map(|id| old.remove(id)).collect();
        let (mut idle, busy): (Vec<_>, _) = self.free.iter().partition(|&&slot| is_idle(slot));
        let mut removed: Vec<_> = old.into_values().map(|place| self.taken[place]).collect();
        removed.sort_unstable();
        self.owners.fill(None);
        let take = |(index, place): (u32, &Option<usize>)| {
            let slot = place.map(|place| self.taken[place]).or_else(|| idle.pop());
            let slot = slot.unwrap_or(self.owners.len() as u32);
            self.owners.resize(self.owners.len().max(slot as usize + 1), None);
            self.owners[slot as usize] = Some(index);
            slot
        };
        self.taken = (0..).zip(&places).map(take).collect();
        self.free = [busy, idle, removed.clone()].concat();
        (places, removed)
    }
}

impl Placement {
    /// Puts `roster` into an unused `tree`, under a port with these rates.
    pub fn new(tree: Arc<Tree>, roster: Arc<Roster>, unknown: Unknown, rates: [Rate; 2]) -> Self {
        tree.set_circuit(Unknown::DROPPED, Tree::ROOT, [Plan::CLOSED; 2]);
        let mut placement = Self {
            tree,
            roster: Arc::default(),
            addresses: Arc::new(Addresses::new(std::iter::empty(), Unknown::Drop, None)),
            unknown: Unknown::Drop,
            ports: rates.map(|rate| vec![rate]),
            site_plans: Vec::new(),
            circuits: Slots::after(0),
            sites: Slots::after(Tree::ROOT as usize + 1),
        };
        placement.apply(roster, unknown);
        placement
    }

    /// Takes on a new roster. A circuit or a site whose ID stays keeps its slot, and what it holds.
    pub fn apply(&mut self, roster: Arc<Roster>, unknown: Unknown) -> Changes {
        let (old, mut changes) = (std::mem::replace(&mut self.roster, roster), Changes::default());
        let (new, tree) = (self.roster.clone(), self.tree.clone());
        let old_sites = self.sites.taken.clone();
        let slot = |slots: &[u32], site: Option<usize>| site.map_or(Tree::ROOT, |site| slots[site]);

        let [before, after] = [&old, &new].map(|all| all.sites.iter().map(|site| &*site.id));
        let (places, removed) = self.sites.renew(before, after, |_| true);
        changes.sites[2] = removed.len();
        for (index, (site, place)) in new.sites.iter().zip(places).enumerate() {
            let Some(before) = place.map(|place| &old.sites[place]) else {
                changes.sites[0] += 1;
                changes.added.push(Member::Site(index));
                continue;
            };
            let has_moved = slot(&old_sites, before.parent) != slot(&self.sites.taken, site.parent);
            let is_same = (before.plans, before.is_virtual, &before.name)
                == (site.plans, site.is_virtual, &site.name);
            changes.sites[1] += usize::from(has_moved || !is_same);
        }
        self.set_sites();

        let [before, after] = [&old, &new].map(|all| all.circuits.iter().map(|own| &*own.id));
        let (places, removed) = self.circuits.renew(before, after, |slot| tree.is_idle(slot));
        (changes.circuits[2], changes.losers) = (removed.len(), removed);
        for (index, (circuit, place)) in new.circuits.iter().zip(places).enumerate() {
            let (own, before) = (self.circuits.taken[index], place.map(|at| &old.circuits[at]));
            let site = slot(&self.sites.taken, new.shaper_of(circuit.parent));
            let shaping = before.map(|it| (slot(&old_sites, old.shaper_of(it.parent)), it.plans));
            if shaping != Some((site, circuit.plans)) {
                tree.set_circuit(own, site, circuit.plans);
            }
            let had = || before.into_iter().flat_map(Circuit::claims);
            let has_same_addresses = had().eq(circuit.claims());
            if !has_same_addresses {
                changes.has_new_addresses = true;
                // Both lists are in order.
                let (had, has): (Vec<_>, Vec<_>) = (had().collect(), circuit.claims().collect());
                let lacks = |all: &[_], claim| all.binary_search(claim).is_err();
                for &(prefix, vlan) in has.iter().filter(|claim| lacks(&had, claim)) {
                    let owners = [vlan, Vlan::ANY].map(|it| self.addresses.find_in(prefix, it));
                    changes.losers.extend(owners.map(|slot| slot.unwrap_or(Unknown::FIRST_SLOT)));
                }
                changes.losers.extend(had.iter().any(|it| lacks(&has, it)).then_some(own));
            }
            let Some(before) = before else {
                changes.circuits[0] += 1;
                changes.added.push(Member::Circuit(index));
                continue;
            };
            let has_moved =
                slot(&old_sites, before.parent) != slot(&self.sites.taken, circuit.parent);
            let is_same = has_same_addresses
                && (before.plans, &before.name) == (circuit.plans, &circuit.name);
            changes.circuits[1] += usize::from(has_moved || !is_same);
        }

        if std::mem::replace(&mut self.unknown, unknown) != unknown {
            changes.losers.push(Unknown::FIRST_SLOT);
            if let Unknown::Rate(rate) = unknown {
                let plans = [Plan::new(Rate(0), rate); 2];
                unknown.slots().for_each(|slot| tree.set_circuit(slot, Tree::ROOT, plans));
            }
        }
        changes.losers.sort_unstable();
        changes.losers.dedup();
        changes.has_new_addresses |= !changes.losers.is_empty();
        if changes.has_new_addresses {
            let circuits = new.circuits.iter().zip(&self.circuits.taken);
            let prefixes =
                circuits.flat_map(|(circuit, &slot)| circuit.claims().map(move |it| (it, slot)));
            self.addresses = Arc::new(Addresses::new(prefixes, unknown, Some(&self.addresses)));
        }
        changes
    }

    /// Gives one circuit or site other rates, until the next [`apply`](Self::apply). A minimum that
    /// a lower maximum has cut comes back when that rises again.
    pub fn set(&mut self, member: Member, plans: [Plan; 2]) {
        let roster = Arc::make_mut(&mut self.roster);
        match member {
            Member::Site(site) => roster.sites[site].plans = plans,
            Member::Circuit(circuit) => {
                roster.circuits[circuit].plans = plans;
                let site = roster.shaper_of(roster.circuits[circuit].parent);
                let site = site.map_or(Tree::ROOT, |site| self.sites.taken[site]);
                self.tree.set_circuit(
                    self.circuits.taken[circuit],
                    site,
                    plans.map(|it| Plan::new(it.min, it.max)),
                );
            }
        }
        self.set_sites();
    }

    /// Notes the rates of the only port.
    pub fn set_port_rates(&mut self, rates: [Rate; 2]) {
        self.set_ports(rates.map(|rate| vec![rate]));
    }

    /// Notes, for each direction, the rate of each of the [tree's ports](Tree::with_ports).
    pub fn set_ports(&mut self, ports: [Vec<Rate>; 2]) {
        if self.ports != ports {
            self.ports = ports;
            self.set_sites();
        }
    }

    /// Sets every site from the top, so that no worker ever finds one below itself.
    fn set_sites(&mut self) {
        let all_ports = self.port_rates();
        let Self { roster, tree, sites, ports, .. } = self;
        let shaped = |rate: Rate| Rate((rate.0 as f64 * ROOT_SHARE) as u64);
        for (direction, rates) in Direction::BOTH.into_iter().zip(ports) {
            (0..).zip(rates).for_each(|(port, rate)| tree.set_port(port, direction, shaped(*rate)));
        }
        let passed = all_ports.map(|rate| Plan::new(Rate(0), shaped(rate)));
        tree.set_circuit(Unknown::PASSED, Tree::ROOT, passed);
        self.site_plans = roster.site_plans(all_ports);
        let plans = roster.capped(&self.site_plans, all_ports);
        for (index, site) in roster.sites.iter().enumerate() {
            let parent = roster.shaper_of(site.parent).map_or(Tree::ROOT, |at| sites.taken[at]);
            tree.place_site(sites.taken[index], parent, plans[index]);
        }
    }

    /// The roster, with any rates that have been [set](Self::set).
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// The same, to keep.
    pub fn share_roster(&self) -> Arc<Roster> {
        self.roster.clone()
    }

    /// What the workers shape by.
    pub fn tree(&self) -> &Arc<Tree> {
        &self.tree
    }

    /// What they find circuits by.
    pub fn addresses(&self) -> &Arc<Addresses> {
        &self.addresses
    }

    /// The rule for unknown addresses.
    pub fn unknown(&self) -> Unknown {
        self.unknown
    }

    /// The rates of all ports together.
    pub fn port_rates(&self) -> [Rate; 2] {
        self.ports.each_ref().map(|rates| Rate(rates.iter().map(|rate| rate.0).sum()))
    }

    /// For each direction, the rate of each port.
    pub fn ports(&self) -> &[Vec<Rate>; 2] {
        &self.ports
    }

    /// The rates that a member is shaped to, with a site's defaults filled in.
    pub fn plans(&self, member: Member) -> [Plan; 2] {
        match member {
            Member::Circuit(circuit) => self.roster.circuits[circuit].plans,
            Member::Site(site) => self.site_plans[site],
        }
    }

    /// A member's slot, among those of its kind.
    pub fn slot(&self, member: Member) -> u32 {
        match member {
            Member::Circuit(circuit) => self.circuits.taken[circuit],
            Member::Site(site) => self.sites.taken[site],
        }
    }

    /// One more than the highest slot of a circuit, and of a site.
    pub fn slots_used(&self) -> [usize; 2] {
        [self.circuits.owners.len(), self.sites.owners.len()]
    }

    /// The index of the circuit in a slot.
    pub fn circuit_in(&self, slot: u32) -> Option<usize> {
        Some((*self.circuits.owners.get(slot as usize)?)? as usize)
    }
}
