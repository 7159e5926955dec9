//! Estimates what a flow outside the penalty box gets, with no state per flow.

use fastrand::Rng;

use super::list::place;
use crate::Nanos;

const SAMPLE: usize = 256;
/// The time over which rates are averaged, in seconds.
const MEMORY: f64 = 2.0;

/// The last tags admitted in an interval.
#[derive(Clone)]
struct Sample {
    tags: [u32; SAMPLE],
    written: usize,
}

/// A packet matches a random earlier one with the probability of its flow's share. So the bytes
/// that match add up to the flows' mean rate, weighted by rate, in which small flows count little.
#[derive(Clone)]
pub(super) struct FairRate {
    /// From an earlier interval, so that a packet cannot match its own train.
    settled: Sample,
    filling: Sample,
    matched_bytes: u64,
    admitted_bytes: u64,
    /// Bytes a second of a typical flow, and of all flows.
    typical: f64,
    total: f64,
    /// The seconds that those averages cover.
    covered: f64,
}

impl FairRate {
    pub(super) fn new() -> Self {
        let empty = Sample { tags: [0; SAMPLE], written: 0 };
        Self {
            settled: empty.clone(),
            filling: empty,
            matched_bytes: 0,
            admitted_bytes: 0,
            typical: 0.0,
            total: 0.0,
            covered: 0.0,
        }
    }

    #[inline]
    pub(super) fn note(&mut self, tag: u32, bytes: u64, rng: &mut Rng) {
        let earlier = self.settled.tags[place(rng.u32(..), self.settled.written.min(SAMPLE))];
        self.matched_bytes += if earlier == tag { bytes } else { 0 };
        self.admitted_bytes += bytes;
        self.filling.tags[self.filling.written % SAMPLE] = tag;
        self.filling.written += 1;
    }

    pub(super) fn end_interval(&mut self, elapsed: Nanos) {
        let secs = elapsed.max(Nanos(1)).as_secs_f64();
        // The first packets had nothing to be compared with.
        if self.settled.written > 0 || self.filling.written == 0 {
            self.covered = (self.covered + secs).min(MEMORY);
            let weight = (secs / self.covered).min(1.0);
            self.typical += (self.matched_bytes as f64 / secs - self.typical) * weight;
            self.total += (self.admitted_bytes as f64 / secs - self.total) * weight;
        }
        (self.matched_bytes, self.admitted_bytes) = (0, 0);
        if self.filling.written > 0 {
            self.settled.clone_from(&self.filling);
            self.filling.written = 0;
        }
    }

    /// The bytes a second due to each of `boxed` flows, on a link of `capacity`.
    pub(super) fn share(&self, capacity: f64, boxed: usize) -> f64 {
        let even = capacity / (boxed + 1) as f64;
        if self.covered == 0.0 {
            return even;
        }
        // What the others would leave even if they doubled is of no use to them.
        let spare = (capacity - 2.0 * self.total) / boxed.max(1) as f64;
        self.typical.min(even).max(spare)
    }
}
