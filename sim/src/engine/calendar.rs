//! The future events, as a timing wheel.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::mem;

use aqm::Nanos;

/// Sorting a bucket costs more as it grows, and finding the next one costs more as it shrinks.
const EVENTS_PER_BUCKET: f64 = 8.0;
const MAX_BUCKETS: u64 = 1 << 17;

struct Entry<T> {
    time: Nanos,
    event: T,
}

/// Gives events back in order of time. Equal times come in an order that is arbitrary but repeatable.
pub(super) struct Calendar<T> {
    /// The bucket that is being served, latest first.
    due: Vec<Entry<T>>,
    /// Its number: a time shifted right by `shift`.
    position: u64,
    shift: u32,
    /// The buckets that follow it, unsorted.
    wheel: Vec<Vec<Entry<T>>>,
    in_wheel: usize,
    /// Events too near or too far for the wheel.
    others: BinaryHeap<Entry<T>>,
    /// Emptied buckets, whose memory is still in the cache.
    spare: Vec<Vec<Entry<T>>>,
}

impl<T> Calendar<T> {
    /// Sized for `events_per_sec`, most of them less than `horizon` ahead. Both affect speed only.
    pub fn new(events_per_sec: f64, horizon: Nanos) -> Self {
        let width = (EVENTS_PER_BUCKET * 1e9 / events_per_sec).min(1e8) as u64;
        let shift = width.max(horizon.0 / MAX_BUCKETS).max(1).next_power_of_two().ilog2();
        let buckets = ((horizon.0 >> shift) + 2).next_power_of_two();
        Self {
            due: Vec::new(),
            position: 0,
            shift,
            wheel: (0..buckets).map(|_| Vec::new()).collect(),
            in_wheel: 0,
            others: BinaryHeap::new(),
            spare: Vec::new(),
        }
    }

    #[inline]
    pub fn add(&mut self, time: Nanos, event: T) {
        let (number, buckets) = (time.0 >> self.shift, self.wheel.len());
        if number <= self.position || number - self.position >= buckets as u64 {
            return self.others.push(Entry { time, event });
        }
        let bucket = &mut self.wheel[number as usize & (buckets - 1)];
        if bucket.capacity() == 0 {
            *bucket = self.spare.pop().unwrap_or_default();
        }
        bucket.push(Entry { time, event });
        self.in_wheel += 1;
    }

    #[inline]
    pub fn pop(&mut self) -> Option<(Nanos, T)> {
        if self.due.is_empty() {
            self.turn();
        }
        let entry = match (self.due.last(), self.others.peek()) {
            (Some(due), Some(other)) if other.time < due.time => self.others.pop(),
            (Some(_), _) => self.due.pop(),
            (None, _) => self.others.pop(),
        };
        entry.map(|entry| (entry.time, entry.event))
    }

    /// Moves on to the first bucket with an event in it, here or among `others`.
    fn turn(&mut self) {
        let other = self.others.peek().map(|entry| entry.time.0 >> self.shift);
        if self.in_wheel == 0 {
            self.position = self.position.max(other.unwrap_or(0));
            return;
        }
        let mask = self.wheel.len() - 1;
        while self.position < other.unwrap_or(u64::MAX) {
            self.position += 1;
            let bucket = &mut self.wheel[self.position as usize & mask];
            if !bucket.is_empty() {
                self.spare.push(mem::replace(&mut self.due, mem::take(bucket)));
                self.in_wheel -= self.due.len();
                // Buckets fill roughly in order of time, which is the sort's easy case.
                self.due.reverse();
                self.due.sort_unstable_by_key(|entry| Reverse(entry.time));
                return;
            }
        }
    }
}

impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.time.cmp(&self.time)
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.time == other.time
    }
}

impl<T> Eq for Entry<T> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_back_in_order_however_near_or_far() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut calendar = Calendar::new(1e6, Nanos::from_millis(1));
        let mut reference = BinaryHeap::new();
        let mut now = Nanos::ZERO;
        for _ in 0..100_000 {
            for _ in 0..rng.u8(..3) {
                let reach = 1 << rng.u32(..26);
                let time = now + Nanos(rng.u64(..reach));
                calendar.add(time, ());
                reference.push(Reverse(time));
            }
            let next = calendar.pop().map(|(time, ())| time);
            assert_eq!(next, reference.pop().map(|Reverse(time)| time));
            now = next.unwrap_or(now);
        }
    }
}
