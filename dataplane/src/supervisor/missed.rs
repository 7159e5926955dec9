//! Says when a device loses frames because its RX rings are full. No discipline sees those drops.

use std::time::{Duration, Instant};

use crate::Error;

/// Reading a NIC's counters is slow, so it is done seldom.
const PERIOD: Duration = Duration::from_secs(2);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

pub(super) struct Missed {
    next_reading: Instant,
    /// The device's count at the last warning.
    told: u64,
}

impl Missed {
    /// What the device has missed before the workers began to poll is left out.
    pub(super) fn new(now: Instant, count: u64) -> Self {
        Self { next_reading: now + PERIOD, told: count }
    }

    /// `count` reads the device's `rx_missed`.
    pub(super) fn advice(&mut self, now: Instant, count: impl FnOnce() -> u64) -> Option<Error> {
        if now < self.next_reading {
            return None;
        }
        let count = count();
        let new = count.saturating_sub(std::mem::replace(&mut self.told, count));
        self.next_reading = now + if new > 0 { BETWEEN_WARNINGS } else { PERIOD };
        (new > 0).then(|| {
            Error::new(
                format!("the device lost {new} frames because a receive ring was full (rx_missed)"),
                "see each worker's load in `fairway stats`; if all are busy, add workers; if one is, \
                 set `spread = true` on the port; if none is, isolate their cores or raise `rx_ring`",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_rise_is_told_once_and_no_more_than_once_a_minute() {
        let start = Instant::now();
        let mut missed = Missed::new(start, 500);
        let mut told = |seconds, count| {
            let advice = missed.advice(start + Duration::from_secs(seconds), || count)?;
            advice.cause().split(' ').find_map(|word| word.parse::<u64>().ok())
        };
        let readings = [(2, 500), (4, 507), (30, 600), (64, 700), (124, 700), (126, 0), (128, 3)];
        let expected = [None, Some(7), None, Some(193), None, None, Some(3)];
        assert_eq!(readings.map(|(seconds, count)| told(seconds, count)), expected);
    }
}
