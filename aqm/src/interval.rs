//! What a control law is told about the time since its last step.

use crate::{Counters, Link, Nanos, Volume};

/// The period that control laws are written for.
pub(crate) const PERIOD: Nanos = Nanos::from_millis(100);
/// A tick later than this many periods says little more, and must not fling a parameter away.
const MAX_STEPS: f64 = 10.0;

/// One period of the control thread, as it really passed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interval {
    pub(crate) link: Link,
    pub(crate) elapsed: Nanos,
    /// What happened in this interval alone.
    pub(crate) counters: Counters,
}

impl Interval {
    /// How many periods passed. Raise a law's factor to this power.
    pub(crate) fn steps(&self) -> f64 {
        (self.elapsed.as_secs_f64() / PERIOD.as_secs_f64()).min(MAX_STEPS)
    }

    /// `volume` as a share of what the link could have sent.
    pub(crate) fn load(&self, volume: Volume) -> f64 {
        self.link.load(volume.bytes, self.elapsed)
    }
}
