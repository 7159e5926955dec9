//! Estimates what a flow outside the penalty box gets, with no state per flow.

use std::ops::Add;

use fastrand::Rng;
use simd::lanes;

use super::list::{place, tag};
use crate::{Burst, Nanos};

const SAMPLE: usize = 256;
/// The packets looked at in an interval. Among 10,000 flows, that gives 65 matches in `MEMORY`.
const LOOKS: usize = 1 << 15;
/// The time over which rates are averaged, in seconds.
const MEMORY: f64 = 2.0;
/// The same for what the flows leave, which must soon be used once one is boxed or the rate is cut.
const SHORT_MEMORY: f64 = 0.2;

/// The last tags admitted in an interval.
#[derive(Clone)]
struct Sample {
    tags: [u32; SAMPLE],
    written: usize,
}

/// A packet matches a random earlier one with the probability of its flow's share. So the bytes
/// that match add up to the flows' mean rate, weighted by rate, in which small flows count little.
pub(super) struct FairRate {
    /// From an earlier interval, so that a packet cannot match its own train.
    settled: Sample,
    filling: Sample,
    /// One packet in so many is looked at, and stands for them all.
    stride: usize,
    /// The packets before the next look.
    skip: usize,
    matched_bytes: u64,
    admitted_bytes: u64,
    /// Bytes a second of a typical flow, and of all flows.
    typical: f64,
    total: f64,
    recent_total: f64,
    /// The seconds that those averages cover.
    covered: f64,
}

impl FairRate {
    pub(super) fn new() -> Self {
        let empty = Sample { tags: [0; SAMPLE], written: 0 };
        Self {
            settled: empty.clone(),
            filling: empty,
            stride: 1,
            skip: 0,
            matched_bytes: 0,
            admitted_bytes: 0,
            typical: 0.0,
            total: 0.0,
            recent_total: 0.0,
            covered: 0.0,
        }
    }

    /// Takes the lanes of `burst` that were `admitted`.
    #[inline]
    pub(super) fn note<H>(&mut self, burst: &Burst<H>, admitted: u64, rng: &mut Rng) {
        let (count, mut admitted, mut passed) =
            (admitted.count_ones() as usize, lanes(admitted), 0);
        while self.skip < count
            && let Some(lane) = admitted.nth(self.skip - passed)
        {
            passed = self.skip + 1;
            let (tag, bytes) = (tag(burst.flows[lane]), u64::from(burst.wires[lane]));
            let bytes = bytes * self.stride as u64;
            let earlier = self.settled.tags[place(rng.u32(..), self.settled.written.min(SAMPLE))];
            self.matched_bytes += if earlier == tag { bytes } else { 0 };
            self.admitted_bytes += bytes;
            self.filling.tags[self.filling.written % SAMPLE] = tag;
            self.filling.written += 1;
            // Uneven steps, which cannot fall in with a generator's round of flows.
            self.skip += 1 + place(rng.u32(..), 2 * self.stride - 1);
        }
        self.skip -= count;
    }

    pub(super) fn end_interval(&mut self, elapsed: Nanos) {
        let secs = elapsed.max(Nanos(1)).as_secs_f64();
        // The first packets had nothing to be compared with.
        if self.settled.written > 0 || self.filling.written == 0 {
            self.covered = (self.covered + secs).min(MEMORY);
            let weight = (secs / self.covered).min(1.0);
            self.typical += (self.matched_bytes as f64 / secs - self.typical) * weight;
            self.total += (self.admitted_bytes as f64 / secs - self.total) * weight;
            let weight = weight.max(secs / SHORT_MEMORY).min(1.0);
            self.recent_total += (self.admitted_bytes as f64 / secs - self.recent_total) * weight;
        }
        (self.matched_bytes, self.admitted_bytes) = (0, 0);
        self.stride = (self.filling.written * self.stride / LOOKS).max(1);
        if self.filling.written > 0 {
            self.settled.clone_from(&self.filling);
            self.filling.written = 0;
        }
    }

    /// What it has measured, beside so many `boxed` flows.
    pub(super) fn census(&self, boxed: usize) -> Census {
        let is_measured = self.covered > 0.0;
        let Self { total, recent_total, .. } = *self;
        Census { boxed, is_measured, total, recent_total, weighted: self.typical * total }
    }
}

/// The flows inside and outside the box, in a form that adds up over the parts of a split port.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Census {
    pub(super) boxed: usize,
    is_measured: bool,
    /// Bytes a second of all flows outside, and that times a typical one's.
    total: f64,
    weighted: f64,
    recent_total: f64,
}

impl Add for Census {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            boxed: self.boxed + other.boxed,
            is_measured: self.is_measured && other.is_measured,
            total: self.total + other.total,
            weighted: self.weighted + other.weighted,
            recent_total: self.recent_total + other.recent_total,
        }
    }
}

impl Census {
    pub(super) fn with_one_more(self) -> Self {
        Self { boxed: self.boxed + 1, ..self }
    }

    /// The bytes a second due to each boxed flow, on a link of `capacity`.
    pub(super) fn share(&self, capacity: f64) -> f64 {
        let even = capacity / (self.boxed + 1) as f64;
        if !self.is_measured {
            return even;
        }
        // What the others would leave even if they doubled is of no use to them.
        let spare = (capacity - 2.0 * self.total.min(self.recent_total)) / self.boxed.max(1) as f64;
        (self.weighted / self.total.max(f64::MIN_POSITIVE)).min(even).max(spare)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_estimate_holds_whether_or_not_packets_are_skipped() {
        for (flows, rounds) in [(10, 20), (64, 4000)] {
            let (mut rate, mut rng) = (FairRate::new(), Rng::with_seed(1));
            let mut round = Burst::default();
            (0..flows).for_each(|flow| round.push((), flow, 100, 0));
            round.wires = round.lens;
            for _ in 0..40 {
                (0..rounds).for_each(|_| rate.note(&round, round.all(), &mut rng));
                rate.end_interval(Nanos::from_millis(100));
            }
            let each = f64::from(rounds) * 1000.0;
            let share = rate.census(1).share(each * f64::from(flows) * 1.5);
            assert!((share / each - 1.0).abs() < 0.15, "{share} is not {each}");
        }
    }
}
