//! Looking into a running router: snapshots, the heaviest flows and captures.

mod capture;
mod flows;
mod observer;

use serde::{Deserialize, Serialize};

pub use self::capture::{Capture, Captured};
pub use self::flows::Flow;
pub(crate) use self::flows::Flows;
pub(crate) use self::observer::Observer;
use crate::stats::Stats;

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
}
