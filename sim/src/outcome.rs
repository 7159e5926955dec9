//! What a run measured. It serialises as the JSON of `fairway sim`.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::{Kind, PlanOutcome};

/// The results of one run. All but `series` cover the time after the warm-up.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The scenario's title.
    pub title: String,
    /// The disciplines that ran, joined by `+` if the links differ.
    pub discipline: String,
    /// The seed.
    pub seed: u64,
    /// When the run ended.
    pub duration_s: f64,
    /// When measurement started.
    pub warm_up_s: f64,
    /// Jain's index of goodput over max-min share. Zero if nothing arrived.
    pub jain: f64,
    /// The a in goodput ∝ RTT^-a, over the TCP flows that have no cap.
    pub rtt_exponent: Option<f64>,
    /// Each flow, in file order.
    pub flows: Vec<FlowOutcome>,
    /// Each group of flows.
    pub groups: Vec<GroupOutcome>,
    /// Each link, in file order.
    pub links: Vec<LinkOutcome>,
    /// Each circuit, if the scenario has subscribers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub circuits: Vec<PlanOutcome>,
    /// Each of their sites.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<PlanOutcome>,
    /// The whole run, step by step.
    pub series: Series,
}

/// One flow's results.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FlowOutcome {
    /// Its group's name.
    pub group: String,
    /// Its sender.
    pub kind: Kind,
    /// Its round trip without queueing.
    pub rtt_ms: f64,
    /// What reached the receiver, duplicates apart.
    pub goodput_bps: f64,
    /// Its fair share.
    pub max_min_bps: f64,
    /// The fraction of its packets that were lost.
    pub loss: f64,
    /// Its packets that arrived with a congestion mark.
    pub marks: u64,
    /// Its retransmission timeouts.
    pub timeouts: u64,
    /// Its packets' mean time in queues.
    pub delay_mean_ms: f64,
}

/// Time spent in queues.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Delay {
    /// The mean.
    pub delay_mean_ms: f64,
    /// The median.
    pub delay_p50_ms: f64,
    /// The 99th percentile.
    pub delay_p99_ms: f64,
    /// The longest.
    pub delay_max_ms: f64,
}

/// The results of the flows that share a name.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GroupOutcome {
    /// That name.
    pub name: String,
    /// How many flows have it.
    pub flows: usize,
    /// Their total goodput.
    pub goodput_bps: f64,
    /// The total of their fair shares.
    pub max_min_bps: f64,
    /// The first over the second.
    pub of_max_min: Option<f64>,
    /// Their fraction of all goodput.
    pub share: f64,
    /// Jain's index among them.
    pub jain: Option<f64>,
    /// The fraction of their packets that were lost.
    pub loss: f64,
    /// Their packets' time in queues.
    #[serde(flatten)]
    pub delay: Delay,
    /// Short connections that started after the warm-up, and finished.
    pub completed: u64,
    /// Those that did not finish.
    pub unfinished: u64,
    /// The mean time from a short connection's handshake to its last acknowledgement.
    pub completion_mean_ms: Option<f64>,
    /// The median of that time.
    pub completion_p50_ms: Option<f64>,
    /// Its 99th percentile.
    pub completion_p99_ms: Option<f64>,
}

/// One link's results.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkOutcome {
    /// The node where it starts.
    pub from: String,
    /// The node where it ends.
    pub to: String,
    /// Its discipline.
    pub discipline: &'static str,
    /// Its rate.
    pub rate_bps: u64,
    /// The fraction of the time that it was sending.
    pub utilisation: f64,
    /// The packets waiting, averaged over time.
    pub queue_mean: f64,
    /// The most packets waiting.
    pub queue_max: u64,
    /// Packets offered to its queue.
    pub arrivals: u64,
    /// Packets that its queue dropped.
    pub drops: u64,
    /// Those of them that found it full.
    pub overflows: u64,
    /// Packets that its queue marked.
    pub marks: u64,
    /// Drops over arrivals.
    pub loss: f64,
    /// Time spent in its queue.
    #[serde(flatten)]
    pub delay: Delay,
    /// Jain's index of its flows' throughput here, over their max-min shares.
    pub jain: Option<f64>,
    /// Jain's index of that throughput as it is.
    pub jain_equal: Option<f64>,
    /// The discipline's numeric parameters at the end.
    pub parameters: BTreeMap<&'static str, f64>,
    /// Each group that crosses it.
    pub groups: Vec<LinkGroup>,
    /// Each flow that crosses it.
    pub flows: Vec<LinkFlow>,
}

/// What one link sent of one group.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkGroup {
    /// The group's name.
    pub name: String,
    /// Its total throughput.
    pub throughput_bps: f64,
    /// Its fraction of all that the link sent.
    pub share: f64,
}

/// What one link sent of one flow.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkFlow {
    /// An index into [`Outcome::flows`].
    pub flow: usize,
    /// Its throughput.
    pub throughput_bps: f64,
}

/// Figures for each step of the run, warm-up included.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Series {
    /// When each step ended.
    pub time_s: Vec<f64>,
    /// Jain's index within the step.
    pub jain: Vec<Option<f64>>,
    /// Each link.
    pub links: Vec<LinkSeries>,
    /// Each group of flows.
    pub groups: Vec<GroupSeries>,
}

/// One link, step by step.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkSeries {
    /// As [`LinkOutcome::utilisation`].
    pub utilisation: Vec<f64>,
    /// As [`LinkOutcome::queue_mean`].
    pub queue_mean: Vec<f64>,
    /// As [`Delay::delay_mean_ms`].
    pub delay_mean_ms: Vec<f64>,
    /// Drops over arrivals.
    pub loss: Vec<f64>,
    /// Marks over arrivals.
    pub marking: Vec<f64>,
    /// The name of the parameter that the discipline adapts.
    pub parameter_name: Option<&'static str>,
    /// Its value at the end of the step.
    pub parameter: Vec<f64>,
}

/// One group of flows, step by step.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GroupSeries {
    /// Their total goodput.
    pub goodput_bps: Vec<f64>,
}
