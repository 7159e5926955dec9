//! Looking into a running router: snapshots, the heaviest flows and captures.

mod capture;
mod flows;
mod observer;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use self::capture::{Capture, Captured};
pub use self::flows::Flow;
pub(crate) use self::flows::Flows;
pub(crate) use self::observer::Observer;
use crate::stats::Stats;
use crate::subscribers::{Entry, Traffic};

/// The statistics, with what it takes to tell what happened between two readings.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// When the router started, in microseconds of Unix time.
    pub started_us: u64,
    /// The counters.
    pub stats: Stats,
    /// For each port, queue delays in microseconds from the least up, each with its packets.
    pub delays_us: Vec<Vec<(u64, u64)>>,
    /// The heaviest flows of the last second, if they were asked for and have been sampled so long.
    pub flows: Option<Vec<Flow>>,
    /// The busiest circuits, if flows were asked for.
    #[serde(default)]
    pub circuits: Vec<Entry<Traffic>>,
    /// The fullest sites, likewise.
    #[serde(default)]
    pub nodes: Vec<Entry<Traffic>>,
}

impl Snapshot {
    /// The median and the 99th percentile of a port's delay since an `earlier` snapshot, in
    /// microseconds, if it has sent anything.
    pub fn delays_since(&self, earlier: &Self, port: usize) -> Option<[f64; 2]> {
        let before: BTreeMap<_, _> = earlier.delays_us[port].iter().copied().collect();
        let running = self.delays_us[port].iter().scan(0, |total, (delay, count)| {
            *total += count.saturating_sub(before.get(delay).copied().unwrap_or(0));
            Some((*delay as f64, *total as f64))
        });
        let running: Vec<_> = running.collect();
        let total = running.last().map(|(_, total)| *total).filter(|total| *total > 0.0)?;
        Some(
            [0.5, 0.99]
                .map(|share| running[running.partition_point(|step| step.1 < share * total)].0),
        )
    }
}
