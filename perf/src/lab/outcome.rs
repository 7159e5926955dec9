//! What the hosts measured. These types are also the JSON that `fairway lab --json` prints.

use serde::Serialize;
use sim::{Kind, PlanOutcome};

use super::Machine;

/// The result of one experiment, after its warm-up.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The scenario's title.
    pub title: String,
    /// The case's name, or else the discipline's.
    pub name: String,
    /// The bottleneck's discipline, or `cake` if that stood in for the router.
    pub discipline: &'static str,
    /// The shaper's rate.
    pub rate_bps: u64,
    /// The time before the measurement.
    pub warm_up_s: f64,
    /// How long the measurement lasted.
    pub measured_s: f64,
    /// All flows together.
    pub goodput_bps: f64,
    /// What the rate, or the circuits' dues, leave for payload, in the frames that the flows sent.
    pub max_goodput_bps: f64,
    /// The first over the second.
    pub utilisation: f64,
    /// Jain's index of the goodputs over their shares: 1 if each has its share.
    pub jain: f64,
    /// The most that any UDP flow got, as a multiple of its share.
    pub flood_multiple: Option<f64>,
    /// The worst loss, from 0 to 1, among the flows that ask for less than their share.
    pub under_share_loss: Option<f64>,
    /// The share of their packets that the Reno and CUBIC flows lost.
    pub tcp_loss: Option<f64>,
    /// The same for BBR, which ignores most loss.
    pub bbr_loss: Option<f64>,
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
    /// The flows by name, in order of first use.
    pub groups: Vec<GroupOutcome>,
    /// Each circuit, if the scenario has subscribers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub circuits: Vec<PlanOutcome>,
    /// Each of their sites.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<PlanOutcome>,
    /// The segments that Linux's senders had sent again by the end, the warm-up included.
    pub retransmits: u64,
    /// The share of their segments that had been sent before.
    pub resent: Option<f64>,
    /// If ACKs crossed the router, what it said at the end: `fairway subscribers`, or else `fairway stats`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub router: Option<serde_json::Value>,
    /// The course of the whole run, for plots.
    pub series: Series,
}

/// One flow's part of an [`Outcome`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FlowOutcome {
    /// Its group's name.
    pub group: String,
    /// Its sender.
    pub kind: Kind,
    /// Its round trip without queueing. UDP has none.
    pub rtt_ms: Option<f64>,
    /// Whether it used ECN.
    pub ecn: bool,
    /// Whether it was an L4S flow.
    pub l4s: bool,
    /// The payload that reached its receiver, each byte counted once.
    pub goodput_bps: f64,
    /// Its max-min fair share, as goodput. Short transfers, and flows that were off, have none.
    pub max_min_bps: Option<f64>,
    /// Whether it asked for no more than that.
    pub under_share: bool,
    /// The packets that it sent.
    pub sent: u64,
    /// Those that never arrived.
    pub lost: u64,
    /// The second over the first.
    pub loss: Option<f64>,
    /// Those that arrived with a congestion mark.
    pub marked: u64,
    /// The mean one-way delay of those that arrived.
    pub delay_ms: Option<f64>,
    /// Its short transfers, if it is made of them.
    pub transfers: Option<Completions>,
    #[serde(skip)]
    pub(super) label: String,
}

/// The flows of an [`Outcome`] that share a name.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GroupOutcome {
    /// That name.
    pub name: String,
    /// Their total goodput.
    pub goodput_bps: f64,
    /// That over the total of their fair shares.
    pub of_max_min: Option<f64>,
    /// The share of their packets that never arrived.
    pub loss: Option<f64>,
    /// The one-way delay of those that did.
    pub delay: Option<Delay>,
    /// Their short transfers, if they have any.
    pub transfers: Option<Completions>,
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
    /// Jain's index in each step.
    pub jain: Vec<Option<f64>>,
    /// By flow, then by step.
    pub goodput_bps: Vec<Vec<f64>>,
    /// The one-way delay of the bulk TCP flows' packets.
    pub bulk_delay_ms: Vec<Option<f64>>,
    /// The round trip of the pings that came back.
    pub ping_ms: Vec<Option<f64>>,
}

impl FlowOutcome {
    /// Its goodput over its share.
    pub(super) fn multiple(&self) -> Option<f64> {
        Some(self.goodput_bps / self.max_min_bps?)
    }
}
