//! Finds circuits and sites on the board, and describes them.

use std::collections::BTreeSet;
use std::ops::Range;

use aqm::{Plan, Rate, Tree, Usage};
use ipnet::IpNet;
use subscribers::{Circuit, Member, Vlan};

use super::board::{Circuits, State, since};
use super::diagnosis::{Stage, Trouble, diagnose, if_shaped};
use super::history::{Series, Subject};
use super::meter::{Meter, Second};
use crate::subscribers::{Entry, Listing, Stranger, Traffic};
use crate::watch::Flow;

const WARNINGS_LISTED: usize = 1000;
const RANKED: usize = 100;

/// The `count` items with the highest scores above zero, from the highest.
fn top(scored: impl Iterator<Item = (f32, usize)>, count: usize) -> Vec<usize> {
    let mut all: Vec<_> = scored.filter(|(score, _)| *score > 0.0).collect();
    let order = |one: &(f32, usize), other: &(f32, usize)| {
        other.0.total_cmp(&one.0).then(one.1.cmp(&other.1))
    };
    if all.len() > count {
        all.select_nth_unstable_by(count, order);
        all.truncate(count);
    }
    all.sort_by(order);
    all.into_iter().map(|(_, item)| item).collect()
}

/// Whether `text` has `part`, which is in lower case, in any case.
fn holds(text: &str, part: &str) -> bool {
    if !text.is_ascii() {
        return text.to_lowercase().contains(part);
    }
    text.as_bytes().windows(part.len().max(1)).any(|it| it.eq_ignore_ascii_case(part.as_bytes()))
}

impl Circuits {
    fn meter(&self, member: Member) -> &Meter {
        let slot = self.placement.slot(member) as usize;
        match member {
            Member::Circuit(_) => &self.meters[slot].0,
            Member::Site(_) => &self.site_meters[slot],
        }
    }

    fn stage(&self, member: Member) -> Stage<'_> {
        Stage::new(self.meter(member), self.placement.plans(member))
    }

    fn port(&self) -> Stage<'_> {
        let plans = self.placement.port_rates().map(|rate| Plan::new(Rate(0), rate));
        let trunks = self.placement.tree().trunks();
        let is_trunk = self.placement.ports().iter().all(|ports| ports.len() == trunks);
        Stage { meter: &self.site_meters[Tree::ROOT as usize], plans, is_trunk }
    }

    /// The shaped sites above a circuit from the nearest, and then the port.
    fn above(&self, circuit: usize) -> impl Iterator<Item = (Option<&str>, Stage<'_>)> + Clone {
        let roster = self.placement.roster();
        let first = roster.shaper_of(roster.circuits[circuit].parent);
        let sites =
            std::iter::successors(first, |&site| roster.shaper_of(roster.sites[site].parent));
        let sites =
            sites.map(|site| (Some(&*roster.sites[site].name), self.stage(Member::Site(site))));
        sites.chain([(None, self.port())])
    }

    fn trouble(&self, circuit: usize) -> Trouble<'_> {
        diagnose(self.stage(Member::Circuit(circuit)), self.above(circuit), self.is_observing)
    }

    /// What a circuit has counted since the last second ended.
    fn unread(&self, circuit: usize) -> [Usage; 2] {
        let slot = self.placement.slot(Member::Circuit(circuit));
        since(self.placement.tree(), slot, &self.meters[slot as usize].1).0
    }

    fn entry_with(&self, member: Member, unread: [Usage; 2]) -> Entry<Traffic> {
        let stage @ Stage { meter, plans, .. } = self.stage(member);
        let traffic = [0, 1].map(|way| meter.gauges[way].traffic(plans[way], unread[way]));
        let entry =
            Entry { tcp: meter.tcp(), ..Entry::new(self.placement.roster(), member, traffic) };
        let Member::Circuit(circuit) = member else { return entry };
        Entry {
            limit: Some(self.trouble(circuit).limit(stage)),
            if_shaped: self.is_observing.then(|| if_shaped(stage, self.above(circuit))).flatten(),
            ..entry
        }
    }

    /// A site's counters are as the last second left them.
    pub(crate) fn entry(&self, member: Member) -> Entry<Traffic> {
        let unread = if let Member::Circuit(circuit) = member {
            self.unread(circuit)
        } else {
            Default::default()
        };
        self.entry_with(member, unread)
    }

    pub(crate) fn entries(&self, circuits: impl IntoIterator<Item = usize>) -> Vec<Entry<Traffic>> {
        circuits.into_iter().map(|circuit| self.entry(Member::Circuit(circuit))).collect()
    }

    /// The traffic of all circuits together, and of the unknown addresses.
    pub(crate) fn totals(&self) -> [[Traffic; 2]; 2] {
        let Stage { meter, plans, .. } = self.port();
        [meter, &self.unknown]
            .map(|it| [0, 1].map(|way| it.gauges[way].traffic(plans[way], Usage::default())))
    }

    /// A site's rates each way in the last second, and its maximums.
    pub(crate) fn load_of(&self, site: usize) -> ([u64; 2], [u64; 2]) {
        let Stage { meter, plans, .. } = self.stage(Member::Site(site));
        (meter.gauges.map(|gauge| gauge.bps as u64), plans.map(|plan| plan.max.0))
    }

    /// The sites that are at `site` or below it.
    pub(crate) fn subtree(&self, site: usize) -> Range<usize> {
        let sites = &self.placement.roster().sites;
        let is_outside = |&other: &usize| sites[other].parent.is_none_or(|parent| parent < site);
        site..(site + 1..sites.len()).find(is_outside).unwrap_or(sites.len())
    }

    /// The circuits that are below `site`, or all.
    pub(crate) fn below(&self, site: Option<usize>) -> impl Iterator<Item = usize> {
        let (sites, circuits) =
            (site.map(|site| self.subtree(site)), &self.placement.roster().circuits);
        let is_below = move |parent: Option<usize>| {
            sites.as_ref().is_none_or(|all| parent.is_some_and(|it| all.contains(&it)))
        };
        (0..circuits.len()).filter(move |&circuit| is_below(circuits[circuit].parent))
    }

    pub(crate) fn busiest(&self, site: Option<usize>, count: usize) -> Vec<usize> {
        let scores = || self.below(site).map(|it| (self.meter(Member::Circuit(it)).bps(), it));
        if site.is_some() {
            return top(scores(), count);
        }
        self.rankings[0].get_or_init(|| top(scores(), RANKED)).iter().copied().take(count).collect()
    }

    pub(crate) fn worst_off(&self, count: usize) -> Vec<usize> {
        let busy = self.below(None).filter(|&it| !self.meter(Member::Circuit(it)).is_still);
        let scores =
            busy.map(|it| (self.trouble(it).severity(self.stage(Member::Circuit(it))), it));
        self.rankings[1].get_or_init(|| top(scores, RANKED)).iter().copied().take(count).collect()
    }

    /// The circuits of which shaping would hold back the most.
    pub(crate) fn most_excess(&self, count: usize) -> Vec<usize> {
        let scores = self.below(None).map(|it| (self.meter(Member::Circuit(it)).excess_bps(), it));
        self.rankings[2].get_or_init(|| top(scores, RANKED)).iter().copied().take(count).collect()
    }

    pub(crate) fn fullest(&self, count: usize) -> Vec<usize> {
        let fill = |site| {
            let (bps, max_bps) = self.load_of(site);
            (0..2)
                .map(|way| bps[way] as f32 / max_bps[way].max(1) as f32)
                .fold(f32::MIN_POSITIVE, f32::max)
        };
        top((0..self.placement.roster().sites.len()).map(|site| (fill(site), site)), count)
    }

    pub(crate) fn flows_of(&self, circuit: usize) -> &[Flow] {
        self.flows.get(&self.placement.slot(Member::Circuit(circuit))).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn strangers(&self) -> &[Stranger] {
        &self.strangers
    }

    pub(crate) fn warnings(&self) -> &[subscribers::Problem] {
        let all = &self.placement.roster().warnings;
        &all[..all.len().min(WARNINGS_LISTED)]
    }

    pub(crate) fn circuit_by_id(&self, id: &str) -> Option<usize> {
        self.placement.roster().circuits.iter().position(|circuit| *circuit.id == *id)
    }

    /// By its ID, or else by its name.
    pub(crate) fn site_by_id(&self, id: &str) -> Option<usize> {
        let sites = &self.placement.roster().sites;
        sites
            .iter()
            .position(|site| *site.id == *id)
            .or_else(|| sites.iter().position(|site| *site.name == *id))
    }

    /// The circuits that have `prefix`: one at most in each VLAN.
    fn owners_of(&self, prefix: IpNet) -> Vec<usize> {
        let addresses = self.placement.addresses();
        let circuits = self.placement.roster().circuits.iter().filter(|it| !it.vlans.is_empty());
        let claims = circuits.flat_map(Circuit::claims).filter(|(own, _)| own.contains(&prefix));
        let slots = claims
            .map(|(_, vlan)| vlan)
            .chain([Vlan::NONE])
            .filter_map(|it| addresses.find_in(prefix, it));
        let owners: BTreeSet<_> =
            slots.filter_map(|slot| self.placement.circuit_in(slot)).collect();
        owners.into_iter().collect()
    }

    /// Those that have `query` as their ID, their name or one of their addresses.
    fn find_exactly(&self, query: &str) -> Vec<Member> {
        let (roster, lower) = (self.placement.roster(), query.to_lowercase());
        let prefix =
            query.parse().or_else(|_| query.parse::<std::net::IpAddr>().map(IpNet::from)).ok();
        let is_named = |name: &str| name.len() == query.len() && holds(name, &lower);
        let mut circuits = Vec::from_iter(self.circuit_by_id(query));
        if let Some(prefix) = prefix.filter(|_| circuits.is_empty()) {
            circuits = self.owners_of(prefix);
        }
        if circuits.is_empty() {
            circuits.extend(self.below(None).filter(|&it| is_named(&roster.circuits[it].name)));
        }
        let sites = (0..roster.sites.len())
            .filter(|&it| *roster.sites[it].id == *query || is_named(&roster.sites[it].name));
        circuits.into_iter().map(Member::Circuit).chain(sites.map(Member::Site)).collect()
    }

    /// The same, and then those that have it as a part of one, `most` at most.
    pub(crate) fn search(&self, query: &str, most: usize) -> Vec<Member> {
        let (roster, exact, lower) =
            (self.placement.roster(), self.find_exactly(query), query.to_lowercase());
        let prefix = query.parse::<IpNet>().ok();
        let is_address = lower.contains(['.', ':'])
            && lower.chars().all(|it| it.is_ascii_hexdigit() || ".:/".contains(it));
        let has_address = |own: &IpNet| match prefix {
            Some(prefix) => prefix.contains(own),
            None => {
                own.addr().is_ipv6() == lower.contains(':') && own.to_string().starts_with(&lower)
            }
        };
        let sites = (0..roster.sites.len()).filter(|&site| holds(&roster.sites[site].name, &lower));
        let circuits = self.below(None).filter(|&circuit| {
            let own = &roster.circuits[circuit];
            holds(&own.name, &lower)
                || holds(&own.id, &lower)
                || is_address && own.addresses.iter().any(has_address)
        });
        let partial = sites.map(Member::Site).chain(circuits.map(Member::Circuit));
        let first = &exact[..exact.len().min(most)];
        first
            .iter()
            .copied()
            .chain(partial.filter(|member| !first.contains(member)))
            .take(most)
            .collect()
    }

    /// Sites with their counters up to the moment.
    fn site_entries(&self, sites: impl Iterator<Item = usize>) -> Vec<Entry<Traffic>> {
        let roster = self.placement.roster();
        let mut sums = vec![Second::default(); 1 + roster.sites.len()];
        for (index, circuit) in roster.circuits.iter().enumerate() {
            sums[circuit.parent.map_or(0, |site| site + 1)]
                .add(&Second { usage: self.unread(index), ..Second::default() });
        }
        self.sum_upwards(&mut sums);
        sites.map(|site| self.entry_with(Member::Site(site), sums[site + 1].usage)).collect()
    }
}

impl State {
    /// Every site.
    pub(crate) fn sites(&self) -> Vec<Entry<Traffic>> {
        let all = self.circuits.iter();
        all.flat_map(|all| all.site_entries(0..all.placement.roster().sites.len())).collect()
    }

    /// The circuits that `query` finds, or all, from the places `wanted` among them. A site stands
    /// for all that is below it. The first page also has the sites that they are under.
    pub(crate) fn list(
        &self,
        query: Option<&str>,
        wanted: Range<usize>,
    ) -> Option<Listing<Traffic>> {
        let all = self.circuits.as_ref()?;
        let roster = all.placement.roster();
        let mut circuits = vec![query.is_none(); roster.circuits.len()];
        let mut sites = vec![query.is_none(); roster.sites.len()];
        let exact = query.map(|query| (query, all.find_exactly(query)));
        let found = exact.map(
            |(query, exact)| if exact.is_empty() { all.search(query, usize::MAX) } else { exact },
        );
        let mut whole = vec![false; roster.sites.len()];
        for member in found.into_iter().flatten() {
            let above = match member {
                Member::Circuit(circuit) => {
                    circuits[circuit] = true;
                    roster.circuits[circuit].parent
                }
                Member::Site(site) => {
                    whole[all.subtree(site)].fill(true);
                    Some(site)
                }
            };
            roster.path(above).for_each(|site| sites[site] = true);
        }
        let is_listed = |&it: &usize| {
            circuits[it] || roster.circuits[it].parent.is_some_and(|site| whole[site])
        };
        let circuits =
            all.entries(all.below(None).filter(is_listed).skip(wanted.start).take(wanted.len()));
        let is_first = wanted.start == 0;
        let nodes = is_first
            .then(|| all.site_entries((0..sites.len()).filter(|&site| sites[site] || whole[site])));
        let (unknown, warnings) = if is_first && query.is_none() {
            (all.strangers.clone(), all.warnings().to_vec())
        } else {
            Default::default()
        };
        let (is_observing, total, nodes) =
            (all.is_observing, Some(all.totals()[0]), nodes.unwrap_or_default());
        Some(Listing { is_observing, total, circuits, nodes, unknown, warnings })
    }

    /// The last `seconds` of a subject, as far as they are kept.
    pub(crate) fn series(&self, subject: Subject, seconds: usize) -> Option<Series> {
        let [ports, sites, circuits] = self.histories.as_ref()?;
        let (history, slot) = match subject {
            Subject::Port(port) => (ports, port),
            Subject::Member(member) => {
                let history = if matches!(member, Member::Site(_)) { sites } else { circuits };
                (history, self.circuits.as_ref()?.placement.slot(member) as usize)
            }
        };
        Some(history.series(slot, seconds))
    }
}
