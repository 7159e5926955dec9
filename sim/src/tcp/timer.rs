//! The retransmission timer of RFC 6298, with the 200 ms floor that Linux and ns-2 use.

use aqm::Nanos;

const FIRST_TIMEOUT: Nanos = Nanos::from_secs(1);
const SHORTEST: Nanos = Nanos::from_millis(200);
const LONGEST: Nanos = Nanos::from_secs(60);
/// The least margin over the smoothed RTT. A timer with ticks of 10 ms settles at three of them.
const MIN_MARGIN: u64 = 30_000_000;
const STOPPED: Nanos = Nanos(u64::MAX);

pub(super) struct Timer {
    deadline: Nanos,
    /// Zero before the first sample.
    smoothed: u64,
    variation: u64,
    doublings: u8,
}

impl Timer {
    pub fn new() -> Self {
        Self { deadline: STOPPED, smoothed: 0, variation: 0, doublings: 0 }
    }

    #[inline]
    pub fn deadline(&self) -> Option<Nanos> {
        (self.deadline != STOPPED).then_some(self.deadline)
    }

    pub fn smoothed_rtt(&self) -> Nanos {
        Nanos(self.smoothed)
    }

    pub fn sample(&mut self, rtt: Nanos) {
        if self.smoothed == 0 {
            (self.smoothed, self.variation) = (rtt.0, rtt.0 / 2);
        } else {
            self.variation = (3 * self.variation + self.smoothed.abs_diff(rtt.0)) / 4;
            self.smoothed = (7 * self.smoothed + rtt.0) / 8;
        }
    }

    #[inline]
    pub fn restart(&mut self, now: Nanos) {
        let timeout = match self.smoothed {
            0 => FIRST_TIMEOUT,
            smoothed => Nanos(smoothed + MIN_MARGIN.max(4 * self.variation)).max(SHORTEST),
        };
        self.deadline = now + Nanos(timeout.0 << self.doublings).min(LONGEST);
    }

    pub fn stop(&mut self) {
        self.deadline = STOPPED;
    }

    pub fn back_off(&mut self) {
        self.doublings = (self.doublings + 1).min(9);
    }

    pub fn end_backoff(&mut self) {
        self.doublings = 0;
    }
}
