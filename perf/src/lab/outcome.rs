//! What the hosts measured. These types are also the JSON that `fairway lab --json` prints.

use std::time::Duration;

use aqm::{EgressConfig, Link};
use serde::Serialize;

use super::experiment::TCP_HEADERS;
use super::ledger::{Account, Ledger, Mean};
use super::session::{Measurement, Observations};
use super::{Encapsulation, Experiment, FULL_FRAME, Flow, Machine, Traffic, shares};

/// The result of one experiment, after its warm-up.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The bottleneck's discipline.
    pub discipline: &'static str,
    /// The shaper's rate.
    pub rate_bps: u64,
    /// The time before the measurement.
    pub warm_up_s: f64,
    /// How long the measurement lasted.
    pub measured_s: f64,
    /// All flows together.
    pub goodput_bps: f64,
    /// What the rate leaves for payload, in the frames that the flows sent.
    pub max_goodput_bps: f64,
    /// Jain's index of the goodputs over their shares: 1 if each has its share.
    pub jain: f64,
    /// The most that any UDP flow got, as a multiple of its share.
    pub flood_multiple: Option<f64>,
    /// The one-way delay of the bulk TCP flows' packets.
    pub bulk_delay: Option<Delay>,
    /// All short transfers together.
    pub transfers: Option<Completions>,
    /// Ping before the flows start.
    pub ping_idle: Ping,
    /// Ping during the measurement.
    pub ping_loaded: Ping,
    /// Whether the machine kept up.
    pub machine: Machine,
    /// The flows, in the experiment's order.
    pub flows: Vec<FlowOutcome>,
    /// The course of the whole run, for plots.
    pub series: Series,
}

/// One flow's part of an [`Outcome`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FlowOutcome {
    /// Its congestion control, or `udp`.
    pub kind: &'static str,
    /// Its round trip without queueing. UDP has none.
    pub rtt_ms: Option<f64>,
    /// Whether it used ECN.
    pub ecn: bool,
    /// The payload that reached its receiver, each byte counted once.
    pub goodput_bps: f64,
    /// Its max-min fair share, as goodput. Short transfers have none.
    pub max_min_bps: Option<f64>,
    /// Whether it asked for less than an equal part of the link.
    pub under_share: bool,
    /// The packets that it sent.
    pub sent: u64,
    /// Those that never arrived.
    pub lost: u64,
    /// Those that arrived with a congestion mark.
    pub marked: u64,
    /// The mean one-way delay of those that arrived.
    pub delay_ms: Option<f64>,
    /// Its short transfers, if it is made of them.
    pub transfers: Option<Completions>,
    #[serde(skip)]
    pub(super) label: String,
}

/// The one-way delays of many packets.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Delay {
    /// Their mean.
    pub mean_ms: f64,
    /// Their median.
    pub median_ms: f64,
    /// Their 99th percentile.
    pub p99_ms: f64,
}

/// The short transfers that started during the measurement, timed from SYN to the receiver's answer.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Completions {
    /// How many started.
    pub started: usize,
    /// How many of them finished.
    pub finished: usize,
    /// The mean time of those.
    pub mean_ms: Option<f64>,
    /// Their median.
    pub median_ms: Option<f64>,
    /// Their 99th percentile.
    pub p99_ms: Option<f64>,
}

/// A series of pings. It has no percentiles if all were lost.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Ping {
    /// Requests sent.
    pub sent: usize,
    /// Requests never answered.
    pub lost: usize,
    /// The median round trip.
    pub median_ms: Option<f64>,
    /// The 99th percentile.
    pub p99_ms: Option<f64>,
}

/// Means over equal steps from the flows' start.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Series {
    /// The length of a step.
    pub step_s: f64,
    /// By flow, then by step.
    pub goodput_bps: Vec<Vec<f64>>,
    /// The one-way delay of the bulk TCP flows' packets.
    pub bulk_delay_ms: Vec<Option<f64>>,
    /// The round trip of the pings that came back.
    pub ping_ms: Vec<Option<f64>>,
}

impl Outcome {
    pub(super) fn new(
        experiment: &Experiment,
        egress: &EgressConfig,
        link: &Link,
        Measurement { ledger, hosts }: Measurement,
    ) -> Self {
        let measured_s = (experiment.duration - experiment.warm_up).0 as f64 / 1e9;
        let shares = shares::goodputs(experiment, link);
        let flows = experiment.flows.iter().zip(&ledger.accounts).enumerate();
        let flows = flows.map(|(index, (flow, account))| FlowOutcome {
            max_min_bps: shares[index],
            transfers: Completions::of(experiment, &hosts, |other| other == index),
            ..FlowOutcome::new(flow, account, measured_s)
        });
        let flows: Vec<_> = flows.collect();
        let multiples: Vec<_> = flows.iter().filter_map(FlowOutcome::multiple).collect();
        let floods = flows.iter().filter(|flow| flow.rtt_ms.is_none() && !flow.under_share);
        let delays = &ledger.bulk_delay_us;
        Self {
            discipline: egress.discipline().as_str(),
            rate_bps: link.rate().0,
            warm_up_s: experiment.warm_up.0 as f64 / 1e9,
            measured_s,
            goodput_bps: flows.iter().map(|flow| flow.goodput_bps).sum(),
            max_goodput_bps: link.rate().0 as f64 * efficiency(experiment, link, &ledger),
            jain: jain(&multiples),
            flood_multiple: floods.filter_map(FlowOutcome::multiple).reduce(f64::max),
            bulk_delay: (!delays.is_empty()).then(|| Delay {
                mean_ms: delays.mean() / 1e3,
                median_ms: delays.value_at_quantile(0.5) as f64 / 1e3,
                p99_ms: delays.value_at_quantile(0.99) as f64 / 1e3,
            }),
            transfers: Completions::of(experiment, &hosts, |_| true),
            series: Series::new(&ledger, &hosts.pings),
            ping_idle: hosts.ping_idle,
            ping_loaded: hosts.ping_loaded,
            machine: hosts.machine,
            flows,
        }
    }
}

/// The part of the link that is payload, if each flow fills its frames and nothing comes twice.
fn efficiency(experiment: &Experiment, link: &Link, ledger: &Ledger) -> f64 {
    let of = |payload: u16, size| f64::from(payload) / f64::from(link.charge(size));
    let charged = ledger.accounts.iter().map(|account| account.charged as f64);
    let flows = experiment.flows.iter().zip(charged.clone());
    let payload: f64 = flows.map(|(flow, charged)| charged * of(flow.payload(), flow.size)).sum();
    if payload > 0.0 {
        payload / charged.sum::<f64>()
    } else {
        of(FULL_FRAME - TCP_HEADERS, FULL_FRAME)
    }
}

impl FlowOutcome {
    fn new(flow: &Flow, account: &Account, measured_s: f64) -> Self {
        let mut notes = Vec::new();
        let kind = match &flow.traffic {
            Traffic::Tcp(tcp) => {
                notes.extend(tcp.window.map(|window| format!("window {window}")));
                notes.extend(tcp.transfers.as_ref().map(|_| "short".into()));
                tcp.control.as_str()
            }
            Traffic::Udp(udp) => {
                notes.push(udp.rate.to_string());
                notes.extend(udp.on_off.map(|_| "on-off".into()));
                notes.extend(udp.new_ports.then(|| "new ports".into()));
                match udp.encapsulation {
                    Encapsulation::None => {}
                    Encapsulation::Pppoe => notes.push("PPPoE".into()),
                    Encapsulation::QinQ => notes.push("QinQ".into()),
                }
                "udp"
            }
        };
        notes.insert(0, kind.into());
        notes.extend(flow.ecn.then(|| "ECN".into()));
        Self {
            kind,
            rtt_ms: flow.rtt().map(|rtt| rtt.0 as f64 / 1e6),
            ecn: flow.ecn,
            goodput_bps: account.payload as f64 * 8.0 / measured_s,
            max_min_bps: None,
            under_share: false,
            sent: account.sent,
            lost: account.sent - account.delay_ms.count,
            marked: account.marked,
            delay_ms: account.delay_ms.value(),
            transfers: None,
            label: notes.join(", "),
        }
    }

    /// Its goodput over its share.
    pub(super) fn multiple(&self) -> Option<f64> {
        Some(self.goodput_bps / self.max_min_bps?)
    }

    /// The fraction of its packets that were lost.
    pub(super) fn loss(&self) -> Option<f64> {
        (self.sent > 0).then(|| self.lost as f64 / self.sent as f64)
    }
}

impl Completions {
    /// Of the flows whose index is `chosen`, if any of them is made of short transfers.
    fn of(
        experiment: &Experiment,
        hosts: &Observations,
        chosen: impl Fn(usize) -> bool,
    ) -> Option<Self> {
        let flows = experiment.flows.iter().enumerate().filter(|&(index, _)| chosen(index));
        let plans = flows.filter_map(|(_, flow)| match &flow.traffic {
            Traffic::Tcp(tcp) => tcp.transfers.as_ref(),
            Traffic::Udp(_) => None,
        });
        let counts =
            plans.map(|plan| plan.iter().filter(|(start, _)| *start >= experiment.warm_up).count());
        let started = counts.reduce(|a, b| a + b)?;
        let done = hosts.completions.iter();
        let done = done.filter(|done| chosen(done.flow) && done.start >= experiment.warm_up);
        let mut times: Vec<Duration> = done.map(|done| done.took.into()).collect();
        times.sort_unstable();
        let total_ms = times.iter().sum::<Duration>().as_secs_f64() * 1e3;
        Some(Self {
            started,
            finished: times.len(),
            mean_ms: (!times.is_empty()).then(|| total_ms / times.len() as f64),
            median_ms: percentile_ms(&times, 50),
            p99_ms: percentile_ms(&times, 99),
        })
    }
}

impl Series {
    fn new(ledger: &Ledger, pings: &[(Duration, Duration)]) -> Self {
        let step_s = ledger.step.as_secs_f64();
        let mut ping_ms = vec![Mean::default(); ledger.bulk_delay_ms_by_step.len()];
        for (sent, round_trip) in pings {
            if let Some(mean) = ping_ms.get_mut((sent.as_secs_f64() / step_s) as usize) {
                mean.add(round_trip.as_secs_f64() * 1e3);
            }
        }
        let rates = |account: &Account| {
            account.payload_by_step.iter().map(|&bytes| bytes as f64 * 8.0 / step_s).collect()
        };
        let values = |means: &[Mean]| means.iter().map(|mean| mean.value()).collect();
        Self {
            step_s,
            goodput_bps: ledger.accounts.iter().map(rates).collect(),
            bulk_delay_ms: values(&ledger.bulk_delay_ms_by_step),
            ping_ms: values(&ping_ms),
        }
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

/// Zero if nothing arrived, which no one would call fair.
fn jain(rates: &[f64]) -> f64 {
    let sum: f64 = rates.iter().sum();
    let squares: f64 = rates.iter().map(|rate| rate * rate).sum();
    if squares == 0.0 { 0.0 } else { sum * sum / (rates.len() as f64 * squares) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jain_runs_from_one_over_n_to_one() {
        assert_eq!(jain(&[3.0; 4]), 1.0);
        assert_eq!(jain(&[3.0, 0.0, 0.0, 0.0]), 0.25);
        assert_eq!(jain(&[0.0; 4]), 0.0);
    }

    #[test]
    fn lost_pings_are_counted_and_left_out_of_the_percentiles() {
        let mut series: Vec<_> = (1..=200).rev().map(Duration::from_millis).map(Some).collect();
        series.extend([None; 3]);
        let expected = Ping { sent: 203, lost: 3, median_ms: Some(100.0), p99_ms: Some(198.0) };
        assert_eq!(Ping::of(&series), expected);
        assert_eq!(Ping::of(&[None]), Ping { sent: 1, lost: 1, median_ms: None, p99_ms: None });
    }
}
