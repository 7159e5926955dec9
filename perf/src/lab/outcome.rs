//! What the hosts measured. These types are also the JSON that `fairway lab --json` prints.

use std::time::Duration;

use aqm::Link;
use serde::Serialize;

use super::{CongestionControl, Experiment};

/// A full frame, and what is left of it after the Ethernet, IPv4 and TCP headers with timestamps.
const FRAME_BYTES: u16 = 1514;
const PAYLOAD_BYTES: f64 = 1448.0;

/// The result of one experiment, after its warm-up. It displays as tables.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The bottleneck's discipline.
    pub discipline: &'static str,
    /// The shaper's rate.
    pub rate_bps: u64,
    /// How long the measurement lasted.
    pub measured_s: f64,
    /// All flows together.
    pub goodput_bps: f64,
    /// What the rate leaves for payload, in full frames.
    pub max_goodput_bps: f64,
    /// Jain's index of the flows' goodputs: 1 if they are equal, 1/n if one has it all.
    pub jain: f64,
    /// The flows, in the experiment's order.
    pub flows: Vec<FlowOutcome>,
    /// Ping before the flows start.
    pub ping_idle: Ping,
    /// Ping during the measurement.
    pub ping_loaded: Ping,
}

/// One flow's part of an [`Outcome`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FlowOutcome {
    /// Its congestion control.
    pub kind: CongestionControl,
    /// Its round trip without queueing.
    pub rtt_ms: f64,
    /// Whether it used ECN.
    pub ecn: bool,
    /// What its receiving application read.
    pub goodput_bps: f64,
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

/// The raw figures of a run.
pub(super) struct Measurement {
    pub span: Duration,
    pub bytes: Vec<u64>,
    pub ping_idle: Ping,
    pub ping_loaded: Ping,
}

impl Outcome {
    pub(super) fn new(
        experiment: &Experiment,
        discipline: &'static str,
        link: &Link,
        measurement: Measurement,
    ) -> Self {
        let Measurement { span, bytes, ping_idle, ping_loaded } = measurement;
        let measured_s = span.as_secs_f64();
        let goodputs: Vec<_> = bytes.iter().map(|&bytes| bytes as f64 * 8.0 / measured_s).collect();
        let flows = experiment.flows.iter().zip(&goodputs).map(|(flow, &goodput_bps)| {
            let rtt_ms = flow.rtt.0 as f64 / 1e6;
            FlowOutcome { kind: flow.kind, rtt_ms, ecn: flow.ecn, goodput_bps }
        });
        let charge = f64::from(link.charge(FRAME_BYTES));
        Self {
            discipline,
            rate_bps: link.rate().0,
            measured_s,
            goodput_bps: goodputs.iter().sum(),
            max_goodput_bps: link.rate().0 as f64 * PAYLOAD_BYTES / charge,
            jain: jain(&goodputs),
            flows: flows.collect(),
            ping_idle,
            ping_loaded,
        }
    }
}

impl Ping {
    pub(super) fn of(round_trips: &[Option<Duration>]) -> Self {
        let mut answered: Vec<_> = round_trips.iter().flatten().collect();
        answered.sort_unstable();
        let percentile = |percent: usize| {
            let rank = (answered.len() * percent).div_ceil(100);
            Some(answered[rank.checked_sub(1)?].as_nanos() as f64 / 1e6)
        };
        Self {
            sent: round_trips.len(),
            lost: round_trips.len() - answered.len(),
            median_ms: percentile(50),
            p99_ms: percentile(99),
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
