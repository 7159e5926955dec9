//! Says when RSS leaves one worker with far more than its share of a port's traffic.

use std::time::{Duration, Instant};

use crate::Error;

const WINDOW: Duration = Duration::from_secs(2);
/// Below this, one worker is enough by far.
const MIN_PACKETS_PER_SECOND: f64 = 10_000.0;
/// A worker is told of at twice its fair share, within these bounds. Below the lower one, a few
/// large flows that share a worker by chance would be enough.
const WARNING_SHARES: (f64, f64) = (1.0 / 3.0, 0.9);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(3600);

pub(super) struct Balance {
    workers: usize,
    since: Instant,
    /// Each RX queue's count at that time.
    counts: Vec<u64>,
    quiet_until: Instant,
}

impl Balance {
    pub(super) fn new(now: Instant, workers: usize, counts: Vec<u64>) -> Self {
        Self { workers, since: now, counts, quiet_until: now }
    }

    /// `counts` has the frames that each RX queue has had.
    pub(super) fn advice(&mut self, now: Instant, counts: Vec<u64>) -> Option<Error> {
        let span = Some(now - self.since).filter(|&span| span >= WINDOW)?;
        // The workers take the queues in turn.
        let mut by_worker = vec![0; self.workers.min(counts.len())];
        for (queue, (count, before)) in counts.iter().zip(&self.counts).enumerate() {
            by_worker[queue % self.workers] += count - before;
        }
        let (total, largest) =
            (by_worker.iter().sum::<u64>() as f64, *by_worker.iter().max()? as f64);
        let share = (2.0 / by_worker.len() as f64).clamp(WARNING_SHARES.0, WARNING_SHARES.1);
        (self.since, self.counts) = (now, counts);
        let rate = total / span.as_secs_f64();
        if now < self.quiet_until || rate < MIN_PACKETS_PER_SECOND || largest < share * total {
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
            "if that worker is overloaded by many flows, set `spread = true` on the port; \
             Intel's 800 series can spread PPPoE itself, with the Comms DDP package",
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_heavy_and_lopsided_traffic_is_told_of_and_only_once() {
        let start = Instant::now();
        let mut balance = Balance::new(start, 2, vec![0, 0]);
        let mut advice = |windows: u32, counts: [u64; 2]| {
            balance.advice(start + windows * WINDOW, counts.into())
        };
        assert!(advice(1, [1000, 0]).is_none());
        assert!(advice(2, [701_000, 300_000]).is_none());
        let told = advice(3, [751_000, 1_250_000]).unwrap();
        assert!(told.cause().starts_with("one worker gets 95% of its 500000 packets/s: RSS"));
        assert!(advice(4, [751_000, 9_000_000]).is_none());
    }

    /// What is said when one of so many queues gets a `stuck` share, and all get an equal part of the rest.
    fn told(workers: usize, queues: u64, stuck: f64) -> Option<String> {
        let start = Instant::now();
        let mut counts = vec![(2e6 * (1.0 - stuck)) as u64 / queues; queues as usize];
        counts[1] += (2e6 * stuck) as u64;
        let mut balance = Balance::new(start, workers, vec![0; counts.len()]);
        Some(balance.advice(start + WINDOW, counts)?.to_string())
    }

    #[test]
    fn half_of_the_traffic_on_one_of_many_workers_is_told_of_with_both_cures() {
        let said = told(14, 14, 0.5).unwrap();
        assert!(["gets 54%", "`spread = true`", "Comms DDP"].iter().all(|it| said.contains(it)));
        assert!(told(4, 4, 0.5).is_some() && told(14, 14, 0.2).is_none());
        // Fewer queues than workers are no imbalance, and a worker's queues count together.
        assert!(told(14, 2, 0.0).is_none());
        assert!(told(4, 16, 0.5).unwrap().contains("gets 6"));
    }
}
