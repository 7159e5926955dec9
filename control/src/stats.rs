//! A router's statistics, as `fairway stats --json` prints them.

use std::collections::BTreeMap;
use std::fmt;

pub use dataplane::{FailedOpen, MemberStatus};
use dataplane::{PortStatus, Status};
use serde::{Deserialize, Serialize};
use serde_json::Value;
pub use subscribers::Source;

use crate::network::State;

/// Counters run from the router's start. Over all ports,
/// received + from Linux + fragments = sent + queued + to Linux + dropped.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// In the file's order.
    pub ports: Vec<PortStats>,
    /// The routing table.
    pub fib: FibStats,
    /// In the file's order.
    pub workers: Vec<WorkerStats>,
    /// The control thread.
    pub control: ControlStats,
    /// The time since the start.
    pub uptime_us: u64,
    /// Set if the router has subscribers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subscribers: Option<SubscriberStats>,
    /// Set if the router has a state folder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<StateStats>,
}

/// The state folder.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StateStats {
    /// Whether the last attempt to write to it failed. The log says why.
    pub failing: bool,
}

/// The circuits and sites that are in effect.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SubscriberStats {
    /// Where they came from.
    #[serde(default)]
    pub source: Source,
    /// How many circuits there are.
    pub circuits: usize,
    /// How many sites.
    pub nodes: usize,
    /// The rows that the last load could not use.
    pub skipped_rows: usize,
    /// The problems that it put up with.
    pub warnings: usize,
    /// The reloads that were refused.
    pub refused_loads: u64,
    /// What was sent to addresses that no circuit has, and from them.
    pub unknown_bytes: [u64; 2],
    /// Whether they are only observed, and nothing is held back.
    #[serde(default, rename = "observing")]
    pub is_observing: bool,
    /// The download and the upload that shaping would have held back meanwhile.
    #[serde(default)]
    pub excess_bytes: [u64; 2],
}

/// What a sample of TCP flows shows of the path on one side of the router. Counts are scaled up to
/// all flows.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SideStats {
    /// The round trip from the router to the hosts there, without the router's own queue.
    pub rtt_us: Option<u64>,
    /// The segments with data that crossed it, either way.
    pub segments: u64,
    /// Those that were sent again because it lost them. The router's own drops are not among them.
    pub retransmits: u64,
    /// The second over the first, in the last few seconds.
    pub loss: Option<f64>,
}

/// One worker.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WorkerStats {
    /// Its CPU core.
    pub core: usize,
    /// All its time in turns that moved a packet.
    pub busy_us: u64,
    /// Their share of the last whole second, from 0 to 1.
    pub load: f64,
}

/// The thread that adapts the disciplines every 100 ms, and those who look on.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ControlStats {
    /// Steps that every worker answered.
    pub ticks: u64,
    /// The longest from a step's due time to its end.
    pub worst_lateness_us: u64,
    /// One for each running capture, and two for each port while flows are sampled.
    pub probes: usize,
}

/// The routing table, as it stood at most 50 ms ago unless it is being read anew.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FibStats {
    /// Prefixes in effect, the router's own addresses and subnets included.
    pub routes: usize,
    /// Neighbours with a MAC.
    pub neighbors: usize,
    /// Routes that it has no room for.
    pub refused: usize,
    /// How often it has been read anew from Linux.
    pub resyncs: u64,
}

/// One port. Bytes are as captured, without the overhead that the shaper adds.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortStats {
    /// Its name in the file.
    pub name: String,
    /// Whether its link is up.
    pub up: bool,
    /// The shaper's rate.
    pub rate_bps: u64,
    /// Frames received.
    pub rx_packets: u64,
    /// Their bytes.
    pub rx_bytes: u64,
    /// Frames sent.
    pub tx_packets: u64,
    /// Their bytes.
    pub tx_bytes: u64,
    /// Received frames that were passed to Linux.
    pub to_linux: u64,
    /// Frames that Linux gave the port to send.
    pub from_linux: u64,
    /// How many more packets the received ones became, through fragmentation.
    pub fragments: u64,
    /// Packets given an ECN mark.
    pub marks: u64,
    /// Packets that a circuit held, and then let go to this port.
    #[serde(default)]
    pub waited_packets: u64,
    /// Every reason, with its count.
    pub drops: BTreeMap<String, u64>,
    /// What the device lost by its own count, before the router received it or after it was sent.
    pub device: BTreeMap<String, u64>,
    /// Every counter of the device's driver, by the driver's own names, summed over a bond's members.
    #[serde(default)]
    pub xstats: BTreeMap<String, u64>,
    /// The frames that came by each RX queue.
    #[serde(default)]
    pub rx_queues: Vec<u64>,
    /// The frames that left by each TX queue.
    #[serde(default)]
    pub tx_queues: Vec<u64>,
    /// A bond's members.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MemberStatus>,
    /// Set if it fails open.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed_open: Option<FailedOpen>,
    /// The egress queue.
    pub queue: QueueStats,
    /// Its discipline.
    pub discipline: DisciplineStats,
    /// What lies beyond it, if TCP is measured.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tcp: Option<SideStats>,
}

/// An egress queue.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueStats {
    /// Packets that wait now.
    pub packets: u64,
    /// Their bytes, as the shaper charges them.
    pub bytes: u64,
    /// The workers that hold a part of it: all of them, or its one owner.
    #[serde(default)]
    pub workers: usize,
    /// How long sent packets waited.
    pub delay_us: Delay,
}

/// Percentiles of a delay in microseconds, within 1%.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Delay {
    /// The median.
    pub p50: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The 99.9th.
    pub p999: u64,
    /// The longest seen.
    pub max: u64,
}

/// A discipline. It displays as `may (h 1.5, simd avx2)`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DisciplineStats {
    /// As the file names it.
    pub name: String,
    /// Its live parameters, the one that adapts first.
    #[serde(flatten)]
    pub parameters: serde_json::Map<String, Value>,
}

impl Stats {
    pub(crate) fn new(names: &[String], status: &Status, network: &State) -> Self {
        let ports = names.iter().zip(&status.ports).zip(&network.up);
        let (table, resyncs) = (network.table, network.resyncs);
        Self {
            ports: ports
                .map(|((name, port), &up)| PortStats { up, ..PortStats::new(name, port) })
                .collect(),
            fib: FibStats {
                routes: table.routes,
                neighbors: table.neighbors,
                refused: table.refused,
                resyncs,
            },
            workers: (status.workers.iter())
                .map(|own| WorkerStats {
                    core: own.core,
                    busy_us: own.busy.0 / 1000,
                    load: own.load,
                })
                .collect(),
            control: ControlStats::default(),
            uptime_us: status.time.0 / 1000,
            subscribers: None,
            state: None,
        }
    }
}

fn named<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> BTreeMap<String, u64> {
    counts.into_iter().map(|(name, count)| (name.to_owned(), count)).collect()
}

fn json(value: aqm::Value) -> Value {
    match value {
        aqm::Value::Number(number) if number.fract() == 0.0 && number.abs() < 1e15 => {
            (number as i64).into()
        }
        aqm::Value::Number(number) => number.into(),
        aqm::Value::Text(text) => text.into(),
    }
}

impl PortStats {
    pub(crate) fn new(name: &str, port: &PortStatus) -> Self {
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|quantile| port.delay_us.value_at_quantile(quantile));
        Self {
            name: name.to_owned(),
            up: port.up,
            rate_bps: port.link.rate().0,
            rx_packets: port.rx_packets,
            rx_bytes: port.rx_bytes,
            tx_packets: port.tx_packets,
            tx_bytes: port.tx_bytes,
            to_linux: port.to_linux,
            from_linux: port.from_linux,
            fragments: port.fragments,
            marks: port.marks,
            waited_packets: port.waited_packets,
            drops: named(port.drops()),
            device: named([
                ("rx_missed", port.device.rx_missed),
                ("rx_errors", port.device.rx_errors),
                ("rx_no_buffer", port.device.rx_no_buffer),
                ("tx_errors", port.device.tx_errors),
            ]),
            xstats: port.xstats.clone(),
            rx_queues: port.rx_queues.clone(),
            tx_queues: port.tx_queues.clone(),
            members: port.members.clone(),
            failed_open: port.failed_open,
            queue: QueueStats {
                packets: port.queued_packets,
                bytes: port.queued_bytes,
                workers: port.workers,
                delay_us: Delay { p50, p99, p999, max: port.delay_us.max() },
            },
            tcp: None,
            discipline: DisciplineStats {
                name: port.discipline.to_string(),
                parameters: port
                    .parameters
                    .iter()
                    .map(|(name, value)| (name.to_owned(), json(value)))
                    .collect(),
            },
        }
    }
}

impl fmt::Display for DisciplineStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |(name, value): (&String, &Value)| match (value.as_str(), value.as_f64()) {
            (Some(text), _) => format!("{name} {text}"),
            (_, Some(number)) if value.is_f64() && (0.01..1e6).contains(&number.abs()) => {
                format!("{name} {number:.3}")
            }
            (_, Some(number)) if value.is_f64() => format!("{name} {number:.3e}"),
            _ => format!("{name} {value}"),
        };
        match self.parameters.iter().map(shown).collect::<Vec<_>>().join(", ") {
            none if none.is_empty() => f.write_str(&self.name),
            parameters => write!(f, "{} ({parameters})", self.name),
        }
    }
}
