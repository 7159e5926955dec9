//! Samples the backlog at a fixed period, for controllers faster than the control thread.

use crate::queue::Queue;
use crate::{Nanos, Volume};

/// The most samples made up at once, which bounds the work after a stall.
const MAX_OVERDUE: u64 = 1024;

/// The backlog at one instant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sample {
    pub(crate) bytes: f64,
    /// In the unit of `limit`.
    pub(crate) length: f64,
}

/// Needs no timer: between arrivals the backlog falls at the link's rate, so a sample that was
/// due then can be worked out at the next arrival or control tick.
#[derive(Debug)]
pub(crate) struct Sampling {
    period: Nanos,
    /// Zero until the first call.
    due: Nanos,
    /// When the last burst came, and the backlog that it left.
    latest: (Nanos, Volume),
}

impl Sampling {
    pub(crate) fn new(period: Nanos) -> Self {
        Self { period, due: Nanos::ZERO, latest: (Nanos::ZERO, Volume::default()) }
    }

    /// The oldest sample that is due. Take them all before a burst is queued.
    #[inline]
    pub(crate) fn next<H>(&mut self, queue: &Queue<H>) -> Option<Sample> {
        (queue.now >= self.due).then(|| self.take(queue))
    }

    fn take<H>(&mut self, queue: &Queue<H>) -> Sample {
        let oldest = queue.now - Nanos(self.period.0 * MAX_OVERDUE);
        let time = if self.due == Nanos::ZERO { queue.now } else { self.due.max(oldest) };
        self.due = time + self.period;

        let (then, left) = self.latest;
        let bytes = left.bytes as f64 - queue.link.rate.bytes_in(time - then);
        if bytes <= queue.backlog.bytes as f64 {
            return Sample { bytes: queue.backlog.bytes as f64, length: queue.length() };
        }
        let packets = left.packets as f64 * bytes / left.bytes as f64;
        Sample { bytes, length: if queue.link.in_bytes() { bytes } else { packets } }
    }

    /// Call this after each burst.
    #[inline]
    pub(crate) fn note<H>(&mut self, queue: &Queue<H>) {
        self.latest = (queue.now, queue.backlog);
    }
}
