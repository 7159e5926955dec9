//! CoDel's estimator and control loop (RFC 8289, §5), for one queue.

use crate::invalid::within;
use crate::link::FULL_FRAME;
use crate::queue::Queue;
use crate::{DropReason, Invalid, Link, Nanos, Packet, Parameters};

const TARGET: Nanos = Nanos::from_millis(5);
const INTERVAL: Nanos = Nanos::from_millis(100);
/// A drop state that returns within this many intervals resumes at its old rate.
const MEMORY: u64 = 16;

/// The times that steer a [`Controller`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    target: Nanos,
    interval: Nanos,
    /// A packet that waited longer shows that marks have not worked.
    overload: Nanos,
}

impl Timing {
    pub(crate) fn new(target: Option<Nanos>, interval: Option<Nanos>, link: &Link) -> Self {
        let full = link.limit_time();
        // A target is out of reach above the limit, and too harsh below one frame (RFC 8290, §5.2.2).
        let target =
            target.unwrap_or(TARGET.min(Nanos(full.0 / 2)).max(link.rate.time_for(FULL_FRAME)));
        let interval = interval.unwrap_or(INTERVAL.max(target + target));
        Self { target, interval, overload: Nanos(target.0.midpoint(full.0)) }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        within("target", self.target, Nanos(1)..=Nanos::from_secs(30))?;
        within("interval", self.interval, Nanos::from_micros(10)..=Nanos::from_secs(60))?;
        if self.interval <= self.target {
            let cause =
                format!("`interval` is {}, and the target is {}", self.interval, self.target);
            let cure = "use about the longest round trip, and 10 to 20 times `target`";
            return Err(Invalid::new("interval", cause, cure));
        }
        Ok(())
    }

    pub(crate) fn report(&self, parameters: Parameters) -> Parameters {
        parameters
            .with("target_us", self.target.0 as f64 / 1e3)
            .with("interval_us", self.interval.0 as f64 / 1e3)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Controller {
    /// When the delay will have been above the target for an interval. Zero while it is below.
    persistent_at: Nanos,
    next_signal: Nanos,
    count: u32,
    /// `count` as the drop state began.
    first_count: u32,
    dropping: bool,
    /// Whether the queue has lost packets at the limit since the delay was last below the target.
    overflowed: bool,
}

impl Controller {
    /// Judges a packet that has just left the backlog. Returns it, perhaps marked, or drops it.
    #[inline]
    pub(crate) fn pass<H>(
        &mut self,
        mut packet: Packet<H>,
        timing: &Timing,
        queue: &mut Queue<H>,
    ) -> Option<Packet<H>> {
        let waited = packet.waited(queue.now);
        if waited < timing.target || queue.backlog.bytes <= FULL_FRAME.max(packet.wire_bytes()) {
            self.rest();
        } else if self.signals(queue.now, timing.interval)
            && (self.overflowed || waited > timing.overload || !queue.mark(&mut packet))
        {
            queue.discard(packet, DropReason::Early);
            return None;
        }
        Some(packet)
    }

    /// The delay is below the target, or the queue is empty.
    #[inline]
    pub(crate) fn rest(&mut self) {
        self.persistent_at = Nanos::ZERO;
        (self.dropping, self.overflowed) = (false, false);
    }

    /// Marks have not kept the queue from its limit, so drops take their place.
    pub(crate) fn note_overflow(&mut self) {
        self.overflowed = true;
    }

    /// The count that sets the rate of signals, or zero outside the drop state.
    pub(crate) fn count(&self) -> u32 {
        if self.dropping { self.count } else { 0 }
    }

    /// Whether a packet above the target is to signal congestion.
    #[inline]
    fn signals(&mut self, now: Nanos, interval: Nanos) -> bool {
        if self.dropping {
            if now < self.next_signal {
                return false;
            }
            self.count = self.count.saturating_add(1);
        } else {
            if self.persistent_at == Nanos::ZERO {
                self.persistent_at = now + interval;
            }
            if now < self.persistent_at {
                return false;
            }
            let recent = (now - self.next_signal).0 < MEMORY * interval.0;
            self.count = if recent { (self.count - self.first_count).max(1) } else { 1 };
            (self.first_count, self.next_signal, self.dropping) = (self.count, now, true);
        }
        self.next_signal += Nanos((interval.0 as f64 / f64::from(self.count).sqrt()) as u64);
        true
    }
}
