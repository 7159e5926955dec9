//! Circuits and sites, as `fairway check` and `fairway subscribers` print them.

use std::net::IpAddr;

use aqm::Plan;
use serde::{Deserialize, Serialize};
pub use subscribers::Problem;
use subscribers::{Member, Roster, Vlan};

use crate::stats::SideStats;

/// Circuits and sites, with a `T` for each direction of each.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listing<T> {
    /// Whether a running router only observes, and holds nothing back.
    #[serde(default, rename = "observing", skip_serializing_if = "std::ops::Not::not")]
    pub is_observing: bool,
    /// A running router's download and upload, for all circuits and unknown addresses together.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub total: Option<[T; 2]>,
    /// In the file's order.
    pub circuits: Vec<Entry<T>>,
    /// The sites. Each is followed by those below it.
    pub nodes: Vec<Entry<T>>,
    /// The busiest addresses that no circuit has.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unknown: Vec<Stranger>,
    /// What the last load put up with.
    pub warnings: Vec<Problem>,
}

/// One circuit or site.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry<T> {
    /// A site's is its name, unless its file gives it one.
    pub id: String,
    /// A circuit's may be empty.
    pub name: String,
    /// The name of the site that it is under.
    pub parent: Option<String>,
    /// To the subscribers.
    pub down: T,
    /// From them.
    pub up: T,
    /// A circuit's prefixes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub addresses: Option<Vec<String>>,
    /// The VLAN of each of those, as `100` or `100.200`. It is empty if none has one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vlans: Vec<Option<String>>,
    /// Whether a site is only counted.
    #[serde(default, rename = "virtual", skip_serializing_if = "Option::is_none")]
    pub is_virtual: Option<bool>,
    /// What its TCP flows have shown, if any has been sampled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tcp: Option<TcpStats>,
    /// What holds a circuit back now.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limit: Option<Limit>,
    /// What would hold it back, while the router only observes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub if_shaped: Option<Limit>,
}

/// One direction's rates, as they were read.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rates {
    /// Its guarantee.
    pub min_bps: u64,
    /// Its ceiling. Zero for a site that has only the port's.
    pub max_bps: u64,
}

/// One direction in a running router. Bytes are as the shaper charges them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Its guarantee.
    pub min_bps: u64,
    /// Its ceiling.
    pub max_bps: u64,
    /// What it has sent since it came.
    pub bytes: u64,
    /// The same in packets.
    pub packets: u64,
    /// The packets that the shaper has dropped.
    pub drops: u64,
    /// Those that it has marked.
    pub marks: u64,
    /// The sum of the sent packets' waits.
    pub waited_us: u64,
    /// Its rate in the last second.
    pub bps: u64,
    /// The mean wait then.
    pub delay_us: u64,
    /// The share of its packets that the shaper dropped then.
    pub drop_rate: f64,
    /// Those of `bytes` that the shaper would have held back, and that passed since it only observed.
    #[serde(default)]
    pub excess_bytes: u64,
    /// Their rate in the last second.
    #[serde(default)]
    pub excess_bps: u64,
}

/// What TCP shows of either side of the router.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TcpStats {
    /// Between the router and the subscribers.
    pub line: SideStats,
    /// Between the router and their peers.
    pub internet: SideStats,
    /// Every retransmission: each side's, and those for the router's own drops.
    pub retransmits: u64,
}

/// What holds a circuit back.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limit {
    /// In a word.
    pub cause: Cause,
    /// In a sentence.
    pub text: String,
}

/// Where a circuit's trouble is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Cause {
    /// It has all that its plan allows.
    Plan,
    /// A site above it is full, or the port is.
    Site,
    /// Its own line loses packets, or is slow.
    Line,
    /// The way to its peers does, or is.
    Internet,
    /// It asks for next to nothing.
    Idle,
    /// It has all that it asks for.
    None,
}

/// An address that no circuit has.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stranger {
    /// The address.
    pub address: IpAddr,
    /// What it was sent in the last second, and what it sent, whether or not that was dropped.
    pub down_bps: u64,
    /// See `down_bps`.
    pub up_bps: u64,
    /// At least this much of both, since it was first listed.
    pub bytes: u64,
}

/// A part of a [`Listing`], as the control socket gives it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Page {
    pub(crate) listing: Listing<Traffic>,
    /// Counts the reloads, since pages of two rosters do not make a list.
    pub(crate) generation: u64,
}

impl Page {
    /// A page that has fewer is the last.
    pub(crate) const CIRCUITS: usize = 2000;
}

impl<T> Entry<T> {
    pub(crate) fn new(roster: &Roster, member: Member, [down, up]: [T; 2]) -> Self {
        let mut vlans = Vec::new();
        let (id, name, parent, addresses, is_virtual) = match member {
            Member::Circuit(index) => {
                let own = &roster.circuits[index];
                vlans
                    .extend(own.vlans.iter().map(|it| (*it != Vlan::NONE).then(|| it.to_string())));
                let addresses = own.addresses.iter().map(ToString::to_string).collect();
                (&own.id, &own.name, own.parent, Some(addresses), None)
            }
            Member::Site(index) => {
                let own = &roster.sites[index];
                (&own.id, &own.name, own.parent, None, Some(own.is_virtual))
            }
        };
        let parent = parent.map(|site| roster.sites[site].name.to_string());
        let (id, name) = (id.to_string(), name.to_string());
        let (tcp, limit, if_shaped) = (None, None, None);
        Self { id, name, parent, down, up, addresses, vlans, is_virtual, tcp, limit, if_shaped }
    }

    /// Its name, or its ID if it has none.
    pub fn title(&self) -> &str {
        if self.name.is_empty() { &self.id } else { &self.name }
    }
}

impl Listing<Rates> {
    pub(crate) fn of(roster: &Roster) -> Self {
        let rates = |plan: Plan| Rates { min_bps: plan.min.0, max_bps: plan.max.0 };
        let circuits = roster.circuits.iter().enumerate();
        let circuits =
            circuits.map(|(at, own)| Entry::new(roster, Member::Circuit(at), own.plans.map(rates)));
        let sites = roster.sites.iter().zip(roster.site_plans([aqm::Rate(0); 2])).enumerate();
        let sites = sites.map(|(at, (own, shaped))| {
            let rates = |way: usize| Rates { max_bps: shaped[way].max.0, ..rates(own.plans[way]) };
            Entry::new(roster, Member::Site(at), [0, 1].map(rates))
        });
        Self {
            is_observing: false,
            total: None,
            circuits: circuits.collect(),
            nodes: sites.collect(),
            unknown: Vec::new(),
            warnings: roster.warnings.clone(),
        }
    }
}
