//! Turns the meters into an outcome.

use aqm::Value;

use super::meter::{FlowMeter, millis, ratio};
use super::network::Network;
use crate::fairness::rtt_exponent;
use crate::{
    FlowOutcome, GroupOutcome, LinkFlow, LinkGroup, LinkOutcome, Outcome, Scenario, Series,
    Traffic, jain, max_min,
};

/// The flows that fairness is judged on: those that were on, and not streams of short connections.
fn judged(scenario: &Scenario, shares: &[f64], flow: usize) -> bool {
    shares[flow] > 0.0 && !matches!(scenario.flows[flow].traffic, Traffic::Transfers(..))
}

/// Jain's index of some flows' rates over their shares.
pub(super) fn jain_against(
    scenario: &Scenario,
    shares: &[f64],
    rates: impl Iterator<Item = (usize, f64)>,
) -> Option<f64> {
    let rates = rates.filter(|&(flow, _)| judged(scenario, shares, flow));
    jain(rates.map(|(flow, rate)| rate / shares[flow]))
}

struct Meters<'a> {
    scenario: &'a Scenario,
    network: &'a Network<'a>,
    shares: Vec<f64>,
}

pub(super) fn outcome(scenario: &Scenario, network: &Network<'_>, series: Series) -> Outcome {
    let (from, to) = (scenario.warm_up, scenario.duration);
    let meters = Meters { scenario, network, shares: max_min(scenario, from, to) };
    let flows: Vec<_> = (0..scenario.flows.len()).map(|flow| meters.flow(flow)).collect();
    let goodputs = flows.iter().map(|flow| flow.goodput_bps).enumerate();
    let uncapped = scenario.flows.iter().zip(&flows).filter(|(flow, _)| {
        matches!(flow.traffic, Traffic::Bulk(tcp) if tcp.window.is_none())
            && flow.active(from, to) == to - from
    });
    let plans = network.circuits.as_ref().map(|circuits| circuits.meter.outcomes(scenario));
    let [circuits, nodes] = plans.unwrap_or_default();
    Outcome {
        title: scenario.title.clone(),
        discipline: disciplines(scenario),
        seed: scenario.seed,
        duration_s: to.0 as f64 / 1e9,
        warm_up_s: from.0 as f64 / 1e9,
        jain: jain_against(scenario, &meters.shares, goodputs).unwrap_or(0.0),
        rtt_exponent: rtt_exponent(uncapped.map(|(_, flow)| (flow.rtt_ms, flow.goodput_bps))),
        groups: (0..scenario.groups.len()).map(|group| meters.group(group, &flows)).collect(),
        links: meters.link_flows().into_iter().enumerate().map(|link| meters.link(link)).collect(),
        flows,
        circuits,
        nodes,
        series,
    }
}

fn disciplines(scenario: &Scenario) -> String {
    let all_fixed = scenario.links.iter().all(|link| link.fixed);
    let mut names = Vec::new();
    for link in scenario.links.iter().filter(|link| all_fixed || !link.fixed) {
        let name = link.egress.discipline().as_str();
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names.join("+")
}

fn loss<'a>(meters: impl Iterator<Item = &'a FlowMeter>) -> f64 {
    let (lost, arrived) = meters.fold((0.0, 0.0), |(lost, arrived), meter| {
        (lost + f64::from(meter.lost), arrived + f64::from(meter.arrived))
    });
    ratio(lost, lost + arrived)
}

impl Meters<'_> {
    fn rate(&self, bytes: u64) -> f64 {
        bytes as f64 * 8e9 / (self.scenario.duration - self.scenario.warm_up).0 as f64
    }

    fn flow(&self, index: usize) -> FlowOutcome {
        let (flow, meter) = (&self.scenario.flows[index], &self.network.routes[index].meter);
        FlowOutcome {
            group: self.scenario.groups[flow.group].clone(),
            kind: flow.kind,
            rtt_ms: millis(flow.rtt.0 as f64),
            goodput_bps: self.rate(meter.goodput_bytes),
            max_min_bps: self.shares[index],
            loss: loss([meter].into_iter()),
            marks: meter.marks.into(),
            timeouts: meter.timeouts.into(),
            delay_mean_ms: millis(ratio(meter.waited, meter.arrived.into())),
        }
    }

    fn group(&self, group: usize, flows: &[FlowOutcome]) -> GroupOutcome {
        let members = (0..flows.len()).filter(|&flow| self.scenario.flows[flow].group == group);
        let goodputs = members.clone().map(|flow| (flow, flows[flow].goodput_bps));
        let goodput_bps = goodputs.clone().map(|(_, goodput)| goodput).sum();
        let max_min_bps: f64 = members.clone().map(|flow| self.shares[flow]).sum();
        let meter = &self.network.groups[group];
        let completed = meter.completions.count();
        let completion = (completed > 0).then(|| meter.completions.summary());
        GroupOutcome {
            name: self.scenario.groups[group].clone(),
            flows: members.clone().count(),
            goodput_bps,
            max_min_bps,
            of_max_min: (max_min_bps > 0.0).then(|| goodput_bps / max_min_bps),
            share: ratio(goodput_bps, flows.iter().map(|flow| flow.goodput_bps).sum()),
            jain: jain_against(self.scenario, &self.shares, goodputs),
            loss: loss(members.map(|flow| &self.network.routes[flow].meter)),
            delay: meter.delays.summary(),
            completed,
            unfinished: meter.transfers_started.saturating_sub(completed),
            completion_mean_ms: completion.map(|times| times.delay_mean_ms),
            completion_p50_ms: completion.map(|times| times.delay_p50_ms),
            completion_p99_ms: completion.map(|times| times.delay_p99_ms),
        }
    }

    fn link_flows(&self) -> Vec<Vec<LinkFlow>> {
        let mut links = vec![Vec::new(); self.scenario.links.len()];
        for (flow, settings) in self.scenario.flows.iter().enumerate() {
            let hops = &self.network.hops[self.network.routes[flow].first_hop as usize..];
            for (&link, hop) in settings.path.iter().zip(hops) {
                links[link].push(LinkFlow { flow, throughput_bps: self.rate(hop.sent_bytes) });
            }
        }
        links
    }

    fn link_groups(&self, flows: &[LinkFlow]) -> Vec<LinkGroup> {
        let mut totals = vec![None; self.scenario.groups.len()];
        for flow in flows {
            *totals[self.scenario.flows[flow.flow].group].get_or_insert(0.0) += flow.throughput_bps;
        }
        let all = totals.iter().flatten().sum();
        let groups = self.scenario.groups.iter().zip(totals).filter_map(|(name, total)| {
            Some(LinkGroup {
                name: name.clone(),
                throughput_bps: total?,
                share: ratio(total?, all),
            })
        });
        groups.collect()
    }

    fn link(&self, (index, flows): (usize, Vec<LinkFlow>)) -> LinkOutcome {
        let (link, port) = (&self.scenario.links[index], &self.network.ports[index]);
        let (before, after) = (port.baseline, port.reading());
        let usage = port.usage_since(link, &before);
        let rates = flows.iter().map(|flow| (flow.flow, flow.throughput_bps));
        let equal = rates.clone().filter(|&(flow, _)| judged(self.scenario, &self.shares, flow));
        let parameters = port.egress.parameters();
        let numbers = parameters.iter().filter_map(|(name, value)| match value {
            Value::Number(number) => Some((name, number)),
            Value::Text(_) => None,
        });
        LinkOutcome {
            from: link.from.clone(),
            to: link.to.clone(),
            discipline: link.egress.discipline().as_str(),
            rate_bps: link.rate.0,
            utilisation: usage.utilisation,
            queue_mean: usage.queue_mean,
            queue_max: port.longest_queue,
            arrivals: after.arrivals - before.arrivals,
            drops: after.drops - before.drops,
            overflows: after.overflows - before.overflows,
            marks: after.marks - before.marks,
            loss: usage.loss,
            delay: port.delays.summary(),
            jain: jain_against(self.scenario, &self.shares, rates),
            jain_equal: jain(equal.map(|(_, rate)| rate)),
            parameters: numbers.collect(),
            groups: self.link_groups(&flows),
            flows,
        }
    }
}
