//! Turns the ledger into an outcome.

use std::time::Duration;

use aqm::Nanos;
use hdrhistogram::Histogram;
use sim::{Encapsulation, Flow, Kind, Scenario, Spoof, Traffic};

use super::cake::CAKE;
use super::experiment::{FULL_FRAME, Shaper, TCP_HEADERS, payload, tcp};
use super::ledger::{Account, Ledger, Mean};
use super::session::Measurement;
use super::transfers::Transfer;
use super::{Completions, Delay, Experiment, FlowOutcome, GroupOutcome, Outcome, Ping, Series};

pub(super) fn outcome(
    experiment: &Experiment,
    Measurement { ledger, hosts }: Measurement,
) -> Outcome {
    let scenario = &experiment.scenario;
    let transfers = hosts.transfers.iter().filter(|transfer| transfer.start >= scenario.warm_up);
    let shares = shares(scenario, scenario.warm_up, scenario.duration);
    let flows = scenario.flows.iter().zip(&ledger.accounts).enumerate();
    let flows = flows.map(|(index, (flow, account))| FlowOutcome {
        transfers: is_short(flow)
            .then(|| completions(transfers.clone().filter(|one| one.flow == index))),
        ..flow_outcome(scenario, flow, account, shares[index])
    });
    let flows: Vec<_> = flows.collect();

    let goodput_bps = flows.iter().map(|flow| flow.goodput_bps).sum();
    let [circuits, nodes] = ledger.plans.outcomes(scenario);
    let dues = Some(circuits.iter().map(|circuit| circuit.due_bps).sum::<f64>());
    let dues = dues.filter(|_| scenario.flows.iter().all(|flow| flow.circuit.is_some()));
    let max_goodput_bps =
        dues.unwrap_or(experiment.link.rate().0 as f64) * efficiency(experiment, &ledger);
    let floods = flows.iter().filter(|flow| flow.rtt_ms.is_none() && !flow.under_share);
    let modest = flows.iter().filter(|flow| flow.under_share);
    let of_kinds =
        |kinds: &[Kind]| loss(flows.iter().filter(|flow| kinds.contains(&flow.kind) && !flow.l4s));
    let groups = scenario.groups.iter().enumerate().map(|(group, name)| {
        let members = flows.iter().filter(|flow| flow.group == *name);
        let goodput_bps = members.clone().map(|flow| flow.goodput_bps).sum();
        let share: Option<f64> = members.clone().map(|flow| flow.max_min_bps).sum();
        let own = transfers.clone().filter(|one| scenario.flows[one.flow].group == group);
        GroupOutcome {
            name: name.clone(),
            goodput_bps,
            of_max_min: share.map(|share| goodput_bps / share),
            loss: loss(members.clone()),
            delay: delay(&ledger.delay_us_by_group[group]),
            transfers: members
                .clone()
                .any(|flow| flow.transfers.is_some())
                .then(|| completions(own)),
        }
    });
    let groups = groups.collect();
    Outcome {
        title: scenario.title.clone(),
        name: experiment.name.clone(),
        discipline: match experiment.shaper {
            Shaper::Cake { .. } => CAKE,
            _ => scenario.links[0].egress.discipline().as_str(),
        },
        rate_bps: experiment.link.rate().0,
        warm_up_s: seconds(scenario.warm_up),
        measured_s: seconds(scenario.duration - scenario.warm_up),
        goodput_bps,
        max_goodput_bps,
        utilisation: goodput_bps / max_goodput_bps,
        jain: sim::jain(flows.iter().filter_map(FlowOutcome::multiple)).unwrap_or(0.0),
        flood_multiple: floods.filter_map(FlowOutcome::multiple).reduce(f64::max),
        under_share_loss: modest.filter_map(|flow| flow.loss).reduce(f64::max),
        tcp_loss: of_kinds(&[Kind::Reno, Kind::Sack, Kind::Cubic]),
        bbr_loss: of_kinds(&[Kind::Bbr]),
        bulk_delay: delay(&ledger.bulk_delay_us),
        transfers: scenario.flows.iter().any(is_short).then(|| completions(transfers)),
        series: series(scenario, &ledger, &hosts.pings),
        ping_idle: hosts.ping_idle,
        ping_loaded: hosts.ping_loaded,
        machine: hosts.machine,
        retransmits: hosts.retransmits,
        resent: hosts.resent,
        router: hosts.router,
        flows,
        groups,
        circuits,
        nodes,
    }
}

fn loss<'a>(flows: impl Iterator<Item = &'a FlowOutcome>) -> Option<f64> {
    let (lost, sent) = flows.fold((0, 0), |sum, flow| (sum.0 + flow.lost, sum.1 + flow.sent));
    (sent > 0).then(|| lost as f64 / sent as f64)
}

fn delay(micros: &Histogram<u64>) -> Option<Delay> {
    (!micros.is_empty()).then(|| Delay {
        mean_ms: micros.mean() / 1e3,
        median_ms: micros.value_at_quantile(0.5) as f64 / 1e3,
        p99_ms: micros.value_at_quantile(0.99) as f64 / 1e3,
    })
}

/// Exact for round times, which a multiplication by 1e-9 is not.
fn seconds(span: Nanos) -> f64 {
    span.0 as f64 / 1e9
}

fn is_short(flow: &Flow) -> bool {
    matches!(flow.traffic, Traffic::Transfers(..))
}

/// The part of a flow's frames that is payload.
fn useful(flow: &Flow) -> f64 {
    f64::from(payload(flow)) / f64::from(flow.size)
}

/// The max-min shares, as goodput, of the flows that fairness is judged on.
fn shares(scenario: &Scenario, from: Nanos, to: Nanos) -> Vec<Option<f64>> {
    let shares = scenario.flows.iter().zip(sim::max_min(scenario, from, to));
    shares
        .map(|(flow, share)| (share > 0.0 && !is_short(flow)).then(|| share * useful(flow)))
        .collect()
}

/// The part of the link that is payload, if each flow fills its frames and nothing comes twice.
fn efficiency(Experiment { scenario, link, .. }: &Experiment, ledger: &Ledger) -> f64 {
    let of = |payload: u16, size| f64::from(payload) / f64::from(link.charge(size));
    let charged = ledger.accounts.iter().map(|account| account.charged as f64);
    let flows = scenario.flows.iter().zip(charged.clone());
    let payload: f64 = flows.map(|(flow, charged)| charged * of(payload(flow), flow.size)).sum();
    if payload > 0.0 {
        payload / charged.sum::<f64>()
    } else {
        of(FULL_FRAME - TCP_HEADERS, FULL_FRAME)
    }
}

fn flow_outcome(
    scenario: &Scenario,
    flow: &Flow,
    account: &Account,
    share: Option<f64>,
) -> FlowOutcome {
    let measured_s = seconds(scenario.duration - scenario.warm_up);
    let time_on = seconds(flow.active(scenario.warm_up, scenario.duration)) / measured_s;
    let demand = match flow.traffic {
        // A flow that bursts above its share is not under it, whatever its mean.
        Traffic::Udp(udp) => udp.rate.0 as f64,
        _ => flow.demand(&scenario.links),
    };
    let lost = account.sent.saturating_sub(account.delay_ms.count);
    FlowOutcome {
        group: scenario.groups[flow.group].clone(),
        kind: flow.kind,
        rtt_ms: (flow.kind != Kind::Udp).then(|| flow.rtt.0 as f64 / 1e6),
        ecn: flow.ecn,
        l4s: flow.l4s,
        goodput_bps: account.payload as f64 * 8.0 / measured_s,
        max_min_bps: share,
        under_share: share.is_some_and(|share| share >= 0.999 * demand * useful(flow) * time_on),
        sent: account.sent,
        lost,
        loss: (account.sent > 0).then(|| lost as f64 / account.sent as f64),
        marked: account.marked,
        delay_ms: account.delay_ms.value(),
        transfers: None,
        label: label(&scenario.groups[flow.group], flow),
    }
}

/// What sets a flow apart, in a few words.
fn label(group: &str, flow: &Flow) -> String {
    let mut words = vec![group.to_owned()];
    words.extend(tcp(flow).and_then(|tcp| tcp.window).map(|most| format!("window {most}")));
    if let Traffic::Udp(udp) = flow.traffic {
        words.push(udp.rate.to_string());
        let spoof = udp.spoof.map(|spoof| match spoof {
            Spoof::Ports => "new ports",
            Spoof::Source => "new sources",
        });
        let inside = udp.encapsulation.map(|encapsulation| match encapsulation {
            Encapsulation::Pppoe => "PPPoE",
            Encapsulation::QinQ => "QinQ",
        });
        words.extend(
            [udp.on_off.map(|_| "on-off"), spoof, inside].into_iter().flatten().map(String::from),
        );
    }
    words.extend(flow.ecn.then(|| if flow.l4s { "L4S" } else { "ECN" }.into()));
    words.extend((flow.dscp != 0).then(|| format!("DSCP {}", flow.dscp)));
    words.join(", ")
}

fn completions<'a>(transfers: impl Iterator<Item = &'a Transfer> + Clone) -> Completions {
    let mut times: Vec<Duration> =
        transfers.clone().filter_map(|one| Some(one.took?.into())).collect();
    times.sort_unstable();
    let total_ms = times.iter().sum::<Duration>().as_secs_f64() * 1e3;
    Completions {
        started: transfers.count(),
        finished: times.len(),
        mean_ms: (!times.is_empty()).then(|| total_ms / times.len() as f64),
        median_ms: percentile_ms(&times, 50),
        p99_ms: percentile_ms(&times, 99),
    }
}

fn series(scenario: &Scenario, ledger: &Ledger, pings: &[(Duration, Duration)]) -> Series {
    let (step_s, steps) = (seconds(ledger.step), ledger.bulk_delay_ms_by_step.len());
    let mut ping_ms = vec![Mean::default(); steps];
    for (sent, round_trip) in pings {
        if let Some(mean) = ping_ms.get_mut((sent.as_secs_f64() / step_s) as usize) {
            mean.add(round_trip.as_secs_f64() * 1e3);
        }
    }
    let rates = |account: &Account| {
        account.payload_by_step.iter().map(|&bytes| bytes as f64 * 8.0 / step_s).collect()
    };
    let goodput_bps: Vec<Vec<f64>> = ledger.accounts.iter().map(rates).collect();
    let jain = (0..steps).map(|step| {
        let start = Nanos(ledger.step.0 * step as u64);
        let flows = goodput_bps.iter().zip(shares(scenario, start, start + ledger.step));
        sim::jain(flows.filter_map(|(rates, share)| Some(rates[step] / share?)))
    });
    let values = |means: &[Mean]| means.iter().map(|mean| mean.value()).collect();
    Series {
        step_s,
        jain: jain.collect(),
        goodput_bps,
        bulk_delay_ms: values(&ledger.bulk_delay_ms_by_step),
        ping_ms: values(&ping_ms),
    }
}

fn percentile_ms(sorted: &[Duration], percent: usize) -> Option<f64> {
    let rank = (sorted.len() * percent).div_ceil(100);
    Some(sorted[rank.checked_sub(1)?].as_nanos() as f64 / 1e6)
}

impl Ping {
    pub(super) fn of(round_trips: &[Option<Duration>]) -> Self {
        let mut answered: Vec<_> = round_trips.iter().flatten().copied().collect();
        answered.sort_unstable();
        Self {
            sent: round_trips.len(),
            lost: round_trips.len() - answered.len(),
            median_ms: percentile_ms(&answered, 50),
            p99_ms: percentile_ms(&answered, 99),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_pings_are_counted_and_left_out_of_the_percentiles() {
        let mut series: Vec<_> = (1..=200).rev().map(Duration::from_millis).map(Some).collect();
        series.extend([None; 3]);
        let expected = Ping { sent: 203, lost: 3, median_ms: Some(100.0), p99_ms: Some(198.0) };
        assert_eq!(Ping::of(&series), expected);
        assert_eq!(Ping::of(&[None]), Ping { sent: 1, lost: 1, median_ms: None, p99_ms: None });
    }
}
