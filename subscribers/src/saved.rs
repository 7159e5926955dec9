//! A roster as the store keeps it, in JSON. Later releases read this, so only add optional fields.

use std::borrow::Cow;
use std::collections::HashSet;

use aqm::{Plan, Rate, Tree};
use serde::{Deserialize, Serialize};

use crate::{Circuit, Roster, Site, Vlan};

/// A minimum and a maximum, in bit/s.
type Rates = (u64, u64);

#[derive(Serialize, Deserialize)]
struct Saved<'a> {
    #[serde(borrow)]
    sites: Vec<SavedSite<'a>>,
    #[serde(borrow)]
    circuits: Vec<SavedCircuit<'a>>,
}

#[derive(Serialize, Deserialize)]
struct SavedSite<'a> {
    #[serde(borrow)]
    id: Cow<'a, str>,
    #[serde(borrow)]
    name: Cow<'a, str>,
    parent: Option<usize>,
    down: Rates,
    up: Rates,
    #[serde(rename = "virtual")]
    is_virtual: bool,
}

#[derive(Serialize, Deserialize)]
struct SavedCircuit<'a> {
    #[serde(borrow)]
    id: Cow<'a, str>,
    #[serde(borrow)]
    name: Cow<'a, str>,
    parent: Option<usize>,
    down: Rates,
    up: Rates,
    addresses: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    vlans: Vec<Vlan>,
}

fn rates(plan: Plan) -> Rates {
    (plan.min.0, plan.max.0)
}

fn plan((min, max): Rates) -> Plan {
    let mut plan = Plan::new(Rate(0), Rate(max));
    // A site without a maximum of its own can still have a minimum.
    plan.min = Rate(min);
    plan
}

impl<'a> SavedSite<'a> {
    fn new(Site { id, name, parent, plans, is_virtual }: &'a Site) -> Self {
        let ([id, name], [down, up]) = ([id, name].map(|it| Cow::from(&**it)), plans.map(rates));
        Self { id, name, parent: *parent, down, up, is_virtual: *is_virtual }
    }

    fn restore(self) -> Site {
        let Self { id, name, parent, down, up, is_virtual } = self;
        Site { id: id.into(), name: name.into(), parent, plans: [down, up].map(plan), is_virtual }
    }
}

impl<'a> SavedCircuit<'a> {
    fn new(Circuit { id, name, parent, plans, addresses, vlans }: &'a Circuit) -> Self {
        let ([id, name], [down, up]) = ([id, name].map(|it| Cow::from(&**it)), plans.map(rates));
        let addresses = addresses.iter().map(ToString::to_string).collect();
        Self { id, name, parent: *parent, down, up, addresses, vlans: vlans.to_vec() }
    }

    fn restore(self) -> Option<Circuit> {
        let Self { id, name, parent, down, up, addresses, vlans } = self;
        let addresses = addresses.iter().map(|it| it.parse().ok()).collect::<Option<_>>()?;
        let plans = [down, up].map(plan);
        Some(Circuit {
            id: id.into(),
            name: name.into(),
            parent,
            plans,
            addresses,
            vlans: vlans.into(),
        })
    }
}

impl Roster {
    /// The circuits and sites, without the warnings, in a form that [`restore`](Self::restore) reads.
    pub fn save(&self) -> Vec<u8> {
        let sites = self.sites.iter().map(SavedSite::new).collect();
        let circuits = self.circuits.iter().map(SavedCircuit::new).collect();
        serde_json::to_vec(&Saved { sites, circuits }).expect("strings and integers are JSON")
    }

    /// Reads what [`save`](Self::save) wrote. Gives `None` for anything that the shaper could not take.
    pub fn restore(saved: &[u8]) -> Option<Self> {
        let Saved { sites, circuits } = serde_json::from_slice(saved).ok()?;
        let sites = sites.into_iter().map(SavedSite::restore).collect();
        let circuits = circuits.into_iter().map(SavedCircuit::restore).collect::<Option<_>>()?;
        Some(Self { sites, circuits, ..Self::default() }).filter(Self::is_sound)
    }

    fn is_sound(&self) -> bool {
        let is_in_range = |plan: &Plan| plan.min.max(plan.max) <= *Self::RATES.end();
        let (mut site_ids, mut circuit_ids) = (HashSet::new(), HashSet::new());
        // In this order, since a path is only finite once the sites before it have passed.
        self.sites.iter().enumerate().all(|(index, site)| {
            site.parent.is_none_or(|parent| parent < index)
                && self.path(Some(index)).count() <= Tree::MAX_DEPTH
                && site.plans.iter().all(is_in_range)
                && site_ids.insert(&site.id)
        }) && self.circuits.iter().all(|circuit| {
            circuit.parent.is_none_or(|parent| parent < self.sites.len())
                && circuit.plans.iter().all(|it| is_in_range(it) && it.max >= *Self::RATES.start())
                && [0, circuit.addresses.len()].contains(&circuit.vlans.len())
                && circuit_ids.insert(&circuit.id)
        })
    }
}
