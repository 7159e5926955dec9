//! Max-min shares, and how near a set of rates comes to them.

use std::collections::BTreeMap;

use aqm::{FlowFields, Nanos, Rate};

use crate::{Flow, Scenario, Subscribers, Traffic};

/// A stream of short connections stands for many flows, so it has its demand before the others.
const TRANSFERS_WEIGHT: f64 = 1e4;
/// Past this many starts and stops, neighbours share a slice, weighted by their time in it.
const MAX_SLICES: usize = 32;

/// Jain's index: 1 if all `values` are equal, and 1/n if one has everything. `None` if all are zero.
///
/// ```
/// assert_eq!(sim::jain([3.0, 3.0]), Some(1.0));
/// assert_eq!(sim::jain([3.0, 0.0]), Some(0.5));
/// ```
pub fn jain(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let (count, sum, squares) = values
        .into_iter()
        .fold((0.0, 0.0, 0.0), |(count, sum, squares), x| (count + 1.0, sum + x, squares + x * x));
    (squares > 0.0).then(|| f64::min(sum * sum / (count * squares), 1.0))
}

/// Each flow's max-min share in bits a second, capped by its demand and averaged from `from` to `to`.
pub fn max_min(scenario: &Scenario, from: Nanos, to: Nanos) -> Vec<f64> {
    Claims::new(scenario).mean_shares(from, to)
}

/// What each flow asks of the network.
pub(crate) struct Claims<'a> {
    scenario: &'a Scenario,
    demands: Vec<f64>,
    /// For each link, the flows that cross it.
    users: Vec<Vec<usize>>,
    /// For each flow and hop, the link's bits that one bit of the flow takes.
    costs: Vec<Vec<f64>>,
    /// Flows that a link's `flow` key counts as one have the same party, and split one share.
    parties: Vec<usize>,
}

impl<'a> Claims<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        let (links, flows) = (&scenario.links, &scenario.flows);
        let mut users = vec![Vec::new(); links.len()];
        let mut first_of_party = BTreeMap::new();
        let mut parties = Vec::new();
        for (index, flow) in flows.iter().enumerate() {
            flow.path.iter().for_each(|&link| users[link].push(index));
            let key =
                flow.path.iter().find_map(|&link| match links[link].egress.flow_key().fields {
                    FlowFields::FiveTuple => None,
                    FlowFields::Hosts => Some((Some(flow.host), Some(flow.peer))),
                    FlowFields::Source => Some((Some(flow.host), None)),
                    FlowFields::Destination => Some((None, Some(flow.peer))),
                });
            parties.push(key.map_or(index, |key| *first_of_party.entry(key).or_insert(index)));
        }
        let cost = |flow: &Flow, link: usize| {
            f64::from(links[link].charge(flow.size)) / f64::from(flow.size)
        };
        let costs = |flow: &Flow| flow.path.iter().map(|&link| cost(flow, link)).collect();
        Self {
            scenario,
            demands: flows.iter().map(|flow| flow.demand(links)).collect(),
            users,
            costs: flows.iter().map(costs).collect(),
            parties,
        }
    }

    /// The flows' starts and stops, and the links' steps, strictly between `from` and `to`.
    pub fn changes(&self, from: Nanos, to: Nanos) -> impl Iterator<Item = Nanos> {
        let all = self.scenario.flows.iter().flat_map(|flow| [Some(flow.start), flow.stop]);
        let steps = self.scenario.links.iter().flat_map(|link| &link.steps).map(|step| step.at);
        all.flatten().chain(steps).filter(move |&time| from < time && time < to)
    }

    pub fn mean_shares(&self, from: Nanos, to: Nanos) -> Vec<f64> {
        let mut changes: Vec<_> = self.changes(from, to).collect();
        changes.sort_unstable();
        changes.dedup();
        let stride = changes.len().div_ceil(MAX_SLICES).max(1);
        // A long calm must not share a slice with the crowd of changes beside it.
        let calm = Nanos((to - from).0 / MAX_SLICES as u64);
        let kept = changes.iter().enumerate().filter(|&(index, &time)| {
            index % stride == 0
                || time - changes[index - 1] > calm
                || *changes.get(index + 1).unwrap_or(&to) - time > calm
        });
        let mut means = vec![0.0; self.demands.len()];
        let mut start = from;
        for end in kept.map(|(_, &time)| time).chain([to]) {
            let part = (end - start).0 as f64 / (to - from).0.max(1) as f64;
            for (mean, share) in means.iter_mut().zip(self.shares(start, end)) {
                *mean += share * part;
            }
            start = end;
        }
        means
    }

    /// Each flow's weight in one slice of time, and the level at which its demand is met.
    fn weights(&self, from: Nanos, to: Nanos) -> (Vec<f64>, Vec<f64>) {
        let flows = &self.scenario.flows;
        let presence = |flow: &Flow| flow.active(from, to).0 as f64 / (to - from).0.max(1) as f64;
        let mut members = vec![0.0; flows.len()];
        flows.iter().zip(&self.parties).for_each(|(flow, &party)| members[party] += presence(flow));
        let claims = flows.iter().enumerate().map(|(index, flow)| {
            let weight = match flow.traffic {
                Traffic::Transfers(..) => TRANSFERS_WEIGHT,
                _ => 1.0 / f64::max(members[self.parties[index]], 1.0),
            };
            (weight * presence(flow), self.demands[index] / weight)
        });
        claims.unzip()
    }

    /// Lowers the level at which each flow stops to that at which its circuit has its due.
    fn hold_to_plans(&self, weights: &[f64], sated_at: &mut [f64], rate: f64) {
        let Some(Subscribers { roster, direction, .. }) = &self.scenario.subscribers else {
            return;
        };
        let link = &self.scenario.links[0];
        // For each circuit, its flows with their weights in the link's bits.
        let mut members = vec![Vec::new(); roster.circuits.len()];
        for (index, flow) in self.scenario.flows.iter().enumerate() {
            if let Some(circuit) = flow.circuit.filter(|_| weights[index] > 0.0) {
                let cost = f64::from(link.charge(flow.size)) / f64::from(flow.size);
                members[circuit].push((index, weights[index] * cost));
            }
        }
        let demand =
            |flows: &Vec<(usize, f64)>| flows.iter().map(|&(at, it)| it * sated_at[at]).sum();
        let demands: Vec<_> = members.iter().map(demand).collect();
        let dues = roster.dues(*direction, Rate(rate as u64), &demands);
        for (mut flows, mut spare) in members.into_iter().zip(dues) {
            flows.sort_by(|a, b| sated_at[a.0].total_cmp(&sated_at[b.0]));
            let mut rising: f64 = flows.iter().map(|(_, weight)| weight).sum();
            for (flow, weight) in flows {
                sated_at[flow] = sated_at[flow].min(spare.max(0.0) / rising.max(weight));
                (spare, rising) = (spare - weight * sated_at[flow], rising - weight);
            }
        }
    }

    /// Water-filling: all rates rise together, and each stops at its demand or at a full link.
    fn shares(&self, from: Nanos, to: Nanos) -> Vec<f64> {
        let (weights, mut sated_at) = self.weights(from, to);
        self.hold_to_plans(&weights, &mut sated_at, self.scenario.links[0].mean_rate(from, to));
        let hops = |flow: usize| self.scenario.flows[flow].path.iter().zip(&self.costs[flow]);
        let mut rising: Vec<_> = (0..weights.len()).filter(|&flow| weights[flow] > 0.0).collect();
        rising.sort_by(|&a, &b| sated_at[b].total_cmp(&sated_at[a]));
        let mut pools: Vec<_> = (self.scenario.links.iter())
            .map(|link| Pool { spare: link.mean_rate(from, to), weight: 0.0, flows: 0 })
            .collect();
        for &flow in &rising {
            for (&link, cost) in hops(flow) {
                pools[link].weight += weights[flow] * cost;
                pools[link].flows += 1;
            }
        }
        let mut shares: Vec<_> = weights.iter().map(|&w| (w == 0.0).then_some(0.0)).collect();
        while let Some((tightest, level)) = lowest_level(&pools) {
            let sated = rising.split_off(rising.partition_point(|&flow| sated_at[flow] > level));
            for &flow in if sated.is_empty() { &self.users[tightest] } else { &sated } {
                if shares[flow].is_none() {
                    let share = weights[flow] * level.min(sated_at[flow]);
                    shares[flow] = Some(share);
                    for (&link, cost) in hops(flow) {
                        pools[link].spare -= share * cost;
                        pools[link].weight -= weights[flow] * cost;
                        pools[link].flows -= 1;
                    }
                }
            }
        }
        shares.into_iter().map(Option::unwrap_or_default).collect()
    }
}

/// What a link has left, and the flows on it whose rates still rise.
struct Pool {
    spare: f64,
    weight: f64,
    flows: usize,
}

/// The link that fills first, and the level at which it does.
fn lowest_level(pools: &[Pool]) -> Option<(usize, f64)> {
    let open = pools.iter().enumerate().filter(|(_, pool)| pool.flows > 0);
    let levels = open.map(|(link, pool)| (link, pool.spare.max(0.0) / pool.weight.max(1e-18)));
    levels.min_by(|a, b| a.1.total_cmp(&b.1))
}

/// The a in rate ∝ RTT^-a, by least squares on the logarithms. `None` if the RTTs hardly differ.
pub(crate) fn rtt_exponent(rtts_and_rates: impl Iterator<Item = (f64, f64)>) -> Option<f64> {
    let usable = rtts_and_rates.filter(|&(rtt, rate)| rtt > 0.0 && rate > 0.0);
    let points: Vec<_> = usable.map(|(rtt, rate)| (rtt.ln(), rate.ln())).collect();
    let count = points.len() as f64;
    let mean_x = points.iter().map(|point| point.0).sum::<f64>() / count;
    let spread: f64 = points.iter().map(|(x, _)| (x - mean_x).powi(2)).sum();
    let slope = points.iter().map(|(x, y)| (x - mean_x) * y).sum::<f64>() / spread;
    (spread > 1e-3 * count).then_some(-slope)
}
