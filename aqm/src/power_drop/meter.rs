//! Every flow's recent arrivals, in fixed memory.

use std::mem;
use std::ops::RangeInclusive;

use crate::{Link, Nanos};

/// A row has a counter for each 100 kbit/s, up to what a core's own cache holds.
const RATE_PER_COUNTER: u64 = 100_000;
/// The weight of arrivals is renewed this often in a window.
const STEPS: u64 = 256;
/// Counters are scaled down once the weight has grown for this many windows, well within an `f64`.
const MAX_WINDOWS: f64 = 600.0;
/// Not zero: so pages are touched at the start, and scaling never ends in slow subnormal numbers.
const EMPTY: f64 = 1e-12;

/// A count-min sketch of two rows that forgets exponentially. Counters are never aged: new
/// arrivals weigh ever more instead.
pub(crate) struct Meter {
    counters: Box<[f64]>,
    /// A row's length, less one.
    mask: usize,
    window: Nanos,
    /// When the weight was 1, and when it is next renewed.
    origin: Nanos,
    renewal: Nanos,
    weight: f64,
    /// From a counter to units a second.
    to_rate: f64,
    total: f64,
}

impl Meter {
    /// The time constants that it is good for.
    pub(crate) const WINDOWS: RangeInclusive<Nanos> = Nanos::from_millis(10)..=Nanos::from_secs(60);

    /// `window` is the time constant of the average.
    pub(crate) fn new(link: &Link, window: Nanos) -> Self {
        let row = (link.rate.0 / RATE_PER_COUNTER).clamp(1 << 12, 1 << 16).next_power_of_two();
        Self {
            counters: vec![EMPTY; 2 * row as usize].into(),
            mask: row as usize - 1,
            window,
            origin: Nanos::ZERO,
            renewal: Nanos::ZERO,
            weight: 1.0,
            to_rate: 0.0,
            total: EMPTY,
        }
    }

    /// Call before each burst.
    #[inline]
    pub(crate) fn advance(&mut self, now: Nanos) {
        if now >= self.renewal {
            self.renew(now);
        }
    }

    fn renew(&mut self, now: Nanos) {
        let mut windows = (now - self.origin).0 as f64 / self.window.0 as f64;
        if windows > MAX_WINDOWS {
            let factor = (-mem::take(&mut windows).min(MAX_WINDOWS + 60.0)).exp();
            for counter in self.counters.iter_mut().chain([&mut self.total]) {
                *counter = (*counter * factor).max(EMPTY);
            }
            self.origin = now;
        }
        self.weight = windows.exp();
        self.to_rate = 1.0 / (self.weight * self.window.as_secs_f64());
        self.renewal = now + Nanos(self.window.0 / STEPS);
    }

    /// Adds each (flow, amount) of `arrivals`, and writes that flow's count so far to `counts`.
    /// Returns the count of all flows together, as the middle one of them found it.
    #[inline(always)]
    pub(crate) fn count(
        &mut self,
        arrivals: impl Iterator<Item = (u32, u16)>,
        counts: &mut [f64],
    ) -> f64 {
        let later = 0.5 - 0.5 / f64::from(counts.len() as u32);
        let (mask, weight, mut sum) = (self.mask, self.weight, 0);
        let (first, second) = self.counters.split_at_mut(mask + 1);
        let (first, second) = (&mut first[..=mask], &mut second[..=mask]);
        for ((flow, amount), count) in arrivals.zip(counts) {
            let added = f64::from(amount) * weight;
            let (one, other) =
                (&mut first[flow as usize & mask], &mut second[(flow >> 16) as usize & mask]);
            (*one, *other) = (*one + added, *other + added);
            *count = if *one < *other { *one } else { *other };
            sum += u32::from(amount);
        }
        let added = f64::from(sum) * weight;
        self.total += added;
        self.total - added * later
    }

    /// Adds flows that are counted elsewhere to the count of all flows together: an `amount` that
    /// came evenly in the last `gap`, and so has partly been forgotten.
    #[inline]
    pub(crate) fn count_others(&mut self, amount: f64, gap: Nanos) {
        let windows = gap.0 as f64 / self.window.0 as f64;
        let remembered = if windows < 0.01 { 1.0 } else { -(-windows).exp_m1() / windows };
        self.total += amount * remembered * self.weight;
    }

    /// Turns a count into units a second.
    #[inline]
    pub(crate) fn rate_per_count(&self) -> f64 {
        self.to_rate
    }

    /// Takes the counts of `previous`, if it is of the same shape.
    pub(crate) fn inherit(&mut self, previous: &mut Self) {
        if (self.mask, self.window) == (previous.mask, previous.window) {
            mem::swap(self, previous);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{EgressConfig, Medium, Rate};

    #[test]
    fn rates_and_shares_stay_true_across_rescaling_and_a_long_silence() {
        let link = EgressConfig::default().link(Medium::Ideal(Rate(1_000_000)));
        let mut meter = Meter::new(&link, Nanos::from_millis(100));
        for start in [0, 86_400_000] {
            for milli in 0..150_000 {
                meter.advance(Nanos::from_millis(start + milli));
                let mut counts = [0.0; 2];
                let total =
                    meter.count([(0x0001_0001, 100), (0x0002_0001, 300)].into_iter(), &mut counts);
                let rate = counts[0] * meter.rate_per_count();
                match milli {
                    0 => assert!(rate < 1100.0, "{rate}"),
                    1000.. => assert!((rate / 100_000.0 - 1.0).abs() < 0.01, "{rate}"),
                    _ => {}
                }
                assert!(milli < 1000 || (counts[1] / total - 0.75).abs() < 0.01);
            }
        }
    }
}
