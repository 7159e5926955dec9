//! What happened between one reading and the next.

use std::collections::{BTreeMap, VecDeque};

use control::stats::PortStats;
use control::watch::Snapshot;

/// More than a terminal is wide.
const KEPT: usize = 512;

/// One port over one interval. Rates are per second.
#[derive(Clone, Debug, Default)]
pub struct Interval {
    pub rx_bits: f64,
    pub tx_bits: f64,
    pub tx_packets: f64,
    pub marks: f64,
    /// By reason, the device's own losses included.
    pub drops: BTreeMap<String, f64>,
    /// The median and the 99th percentile, in microseconds, if anything was sent.
    pub delay: Option<[f64; 2]>,
    /// The discipline's first parameter, which is the one that adapts.
    pub adapted: f64,
}

impl Interval {
    pub fn dropped(&self) -> f64 {
        self.drops.values().sum()
    }
}

pub struct History {
    pub latest: Snapshot,
    /// For each port, the newest first.
    pub ports: Vec<VecDeque<Interval>>,
    /// Each worker's load over the last interval.
    pub loads: Vec<f64>,
}

/// A port's drops and its device's losses, by reason.
pub fn losses(port: &PortStats) -> impl Iterator<Item = (String, u64)> {
    let device = port.device.iter().map(|(reason, count)| (format!("device {reason}"), *count));
    port.drops.clone().into_iter().chain(device)
}

impl History {
    pub fn new(first: Snapshot) -> Self {
        Self {
            ports: vec![VecDeque::new(); first.stats.ports.len()],
            loads: first.stats.workers.iter().map(|worker| worker.load).collect(),
            latest: first,
        }
    }

    /// Starts afresh if the router has.
    pub fn add(&mut self, next: Snapshot) {
        if next.started_us != self.latest.started_us {
            *self = Self::new(next);
            return;
        }
        let (now, before) = (&next.stats, &self.latest.stats);
        let seconds = now.uptime_us.saturating_sub(before.uptime_us).max(1) as f64 / 1e6;
        let rate = |now: u64, before: u64| now.saturating_sub(before) as f64 / seconds;
        for (index, (now, before)) in now.ports.iter().zip(&before.ports).enumerate() {
            let drops = losses(now).zip(losses(before));
            let adapted = now.discipline.parameters.values().next();
            self.ports[index].truncate(KEPT);
            self.ports[index].push_front(Interval {
                rx_bits: 8.0 * rate(now.rx_bytes, before.rx_bytes),
                tx_bits: 8.0 * rate(now.tx_bytes, before.tx_bytes),
                tx_packets: rate(now.tx_packets, before.tx_packets),
                marks: rate(now.marks, before.marks),
                drops: drops.map(|((why, now), (_, before))| (why, rate(now, before))).collect(),
                delay: next.delays_since(&self.latest, index),
                adapted: adapted.and_then(|value| value.as_f64()).unwrap_or(0.0),
            });
        }
        let workers = now.workers.iter().zip(&before.workers);
        self.loads = workers.map(|(now, before)| rate(now.busy_us, before.busy_us) / 1e6).collect();
        self.latest = next;
    }

    /// A port's last interval, which is all zeros until there have been two readings.
    pub fn recent(&self, port: usize) -> Interval {
        self.ports[port].front().cloned().unwrap_or_default()
    }
}
