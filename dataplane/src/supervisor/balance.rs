//! Says when RSS leaves one worker with nearly all of a port's traffic.

use std::time::{Duration, Instant};

use crate::Error;

const WINDOW: Duration = Duration::from_secs(2);
/// Below this, one worker is enough by far.
const MIN_PACKETS_PER_SECOND: f64 = 10_000.0;
const NEARLY_ALL: f64 = 0.9;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(3600);

pub(super) struct Balance {
    since: Instant,
    /// Each RX queue's count at that time.
    counts: Vec<u64>,
    quiet_until: Instant,
}

impl Balance {
    pub(super) fn new(now: Instant, counts: Vec<u64>) -> Self {
        Self { since: now, counts, quiet_until: now }
    }

    /// `counts` has the frames that each RX queue has had.
    pub(super) fn advice(&mut self, now: Instant, counts: Vec<u64>) -> Option<Error> {
        let span = Some(now - self.since).filter(|&span| span >= WINDOW)?;
        let new = counts.iter().zip(&self.counts).map(|(count, before)| (count - before) as f64);
        let (total, largest) =
            new.fold((0.0, 0.0), |(total, largest), new| (total + new, new.max(largest)));
        (self.since, self.counts) = (now, counts);
        let rate = total / span.as_secs_f64();
        if now < self.quiet_until || rate < MIN_PACKETS_PER_SECOND || largest < NEARLY_ALL * total {
            return None;
        }
        self.quiet_until = now + BETWEEN_WARNINGS;
        let reason = if self.counts.len() == 1 {
            "the device has one RX queue"
        } else {
            "RSS does not split one flow, and may not see through PPPoE, MPLS or two VLAN tags"
        };
        Some(Error::new(
            format!(
                "one worker gets {:.0}% of its {rate:.0} packets/s: {reason}",
                100.0 * largest / total
            ),
            "if that worker is overloaded by many flows, set `spread = true` on the port",
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_heavy_and_lopsided_traffic_is_told_of_and_only_once() {
        let start = Instant::now();
        let mut balance = Balance::new(start, vec![0, 0]);
        let mut advice = |windows: u32, counts: [u64; 2]| {
            balance.advice(start + windows * WINDOW, counts.into())
        };
        assert!(advice(1, [1000, 0]).is_none());
        assert!(advice(2, [701_000, 300_000]).is_none());
        let told = advice(3, [751_000, 1_250_000]).unwrap();
        assert!(told.cause().starts_with("one worker gets 95% of its 500000 packets/s: RSS"));
        assert!(advice(4, [751_000, 9_000_000]).is_none());
    }
}
