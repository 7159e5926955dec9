//! What `fair` learns at each control step: how many flows there are, and what the link carries.

use super::control::FRAME;
use crate::discipline::ControlLaw;
use crate::interval::Interval;

/// The link is taken to carry at least this share of its rate.
const MIN_CAPACITY: f64 = 1.0 / 32.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Law {
    /// The flows that have sent lately.
    pub(super) flows: f64,
    /// Whether an arrival found the queue empty in the interval.
    pub(super) has_emptied: bool,
    /// The share of its rate that the link carries when it has the packets. A paused device, or a
    /// class with priority, makes that less than all.
    pub(super) capacity: f64,
    /// Packets a second.
    pub(super) sent: f64,
    /// The workers that the port is split over.
    pub(super) parts: f64,
}

impl Default for Law {
    fn default() -> Self {
        Self { flows: 0.0, has_emptied: false, capacity: 1.0, sent: 0.0, parts: 1.0 }
    }
}

impl ControlLaw for Law {
    fn adapt(self, interval: &Interval) -> Self {
        let sent = interval.counters.sent;
        // An interval can begin and end within a frame.
        let carried = interval.link.load(sent.bytes + 2 * FRAME as u64, interval.elapsed);
        let capacity = if self.has_emptied { carried.max(2.0 * self.capacity) } else { carried };
        let sent = sent.packets as f64 / interval.elapsed.as_secs_f64();
        Self { capacity: capacity.clamp(MIN_CAPACITY, 1.0), sent, ..self }
    }

    fn merge(self, other: Self) -> Self {
        let has_emptied = self.has_emptied || other.has_emptied;
        let (flows, parts) = (self.flows + other.flows, self.parts + other.parts);
        Self { flows, parts, has_emptied, ..self }
    }
}
