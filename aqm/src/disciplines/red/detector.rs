//! RED's average, curve and spacing, apart from any queue: a real or a virtual one can use them.

use std::ops::Range;

use fastrand::Rng;
use simd::first_lanes;

use super::Config;
use crate::burst::{LANES, mask, span};
use crate::link::TYPICAL_PACKET;
use crate::queue::Queue;
use crate::{Burst, Link, Nanos, Parameters};

/// A batch moves the average at most this share of the way to the queue's length.
const MAX_GAIN: f64 = 1.0 / 16.0;
/// An average this small is zero. Decaying it further would end in slow subnormal numbers.
const NEGLIGIBLE: f64 = 1e-9;

/// Decides which arrivals signal congestion. For each batch, call [`note`](Self::note) and then
/// [`pick`](Self::pick). A batch of one packet is RED exactly as ns-2 has it.
#[derive(Debug)]
pub(crate) struct Detector {
    min: f64,
    max: f64,
    limit: f64,
    max_p: f64,
    /// How fast p rises below `max`, and above it.
    slopes: (f64, f64),
    /// From this average on, every arrival is dropped.
    ceiling: f64,
    /// From this average on, marks have not worked.
    overload: f64,
    wait: bool,
    /// The average's gain for each size of batch.
    gains: [f64; LANES + 1],
    batch: usize,
    /// The logarithm of what is left of the average after one arrival.
    decay: f64,
    /// The logarithm of what is left of the average after an idle nanosecond.
    idle_decay: f64,
    /// One packet, in the queue's unit.
    packet: f64,
    nanos_per_byte: f64,
    /// When the real queue will have emptied, unless more arrives.
    busy_until: Nanos,
    average: f64,
    /// p_b.
    probability: f64,
    /// Arrivals since the last signal.
    count: i64,
}

impl Detector {
    pub(crate) fn new(config: &Config, link: &Link) -> Self {
        let (min, max) = config.thresholds(link);
        let (max_p, weight) = (config.max_p(), config.weight(link));
        let ceiling = if config.gentle.unwrap_or(true) { 2.0 * max } else { max };
        let packet = if link.in_bytes() { TYPICAL_PACKET } else { 1.0 };
        let nanos_per_byte = 1e9 / link.rate.bytes_per_sec();
        let decay = (-weight).ln_1p().max(f64::MIN);
        Self {
            min,
            max,
            limit: link.limit(),
            max_p,
            slopes: (max_p / (max - min), (1.0 - max_p) / max),
            ceiling,
            overload: ceiling.min(max.midpoint(link.limit())),
            wait: config.wait.unwrap_or(true),
            gains: std::array::from_fn(|arrivals| -(decay * arrivals as f64).exp_m1()),
            batch: ((MAX_GAIN / weight).min(max / packet / 4.0) as usize).clamp(1, LANES),
            decay,
            idle_decay: decay / (nanos_per_byte * TYPICAL_PACKET),
            packet,
            nanos_per_byte,
            busy_until: Nanos::ZERO,
            average: 0.0,
            probability: 0.0,
            count: 0,
        }
    }

    /// The most arrivals that may share one step of the average.
    #[inline]
    pub(crate) fn batch(&self) -> usize {
        self.batch
    }

    /// Ages the average as if typical packets had found the queue empty for all of `idle`.
    #[inline]
    pub(crate) fn rest(&mut self, idle: Nanos) {
        if idle > Nanos::ZERO && self.average > 0.0 {
            self.average *= (self.idle_decay * idle.0 as f64).exp();
        }
    }

    /// Takes in the arrivals at a split port's other parts, which found the queue at `length`.
    #[inline]
    pub(crate) fn note_others<H>(&mut self, length: f64, queue: &Queue<H>) {
        if let Some(others) = queue.others.arrivals() {
            self.average += (self.average - length) * (self.decay * others.packets).exp_m1();
        }
    }

    /// Judges a burst that comes to the real queue. For each batch of lanes, `pick` gives those that
    /// signal congestion, and of these the ones that must be dropped.
    #[inline(always)]
    pub(crate) fn judge<H>(
        &mut self,
        burst: &mut Burst<H>,
        queue: &mut Queue<H>,
        mut pick: impl FnMut(&mut Self, &Burst<H>, Range<usize>, &mut Queue<H>) -> (u64, u64),
    ) {
        if queue.backlog.packets == 0 && queue.others.arrivals().is_none() {
            self.rest(queue.now - self.busy_until);
        }
        self.note_others(self.length(queue), queue);
        for batch in burst.runs(self.batch) {
            self.note(self.length(queue), batch.len());
            let (hits, drops) = pick(self, burst, batch.clone(), queue);
            let may_mark = if self.may_mark() { hits & !drops } else { 0 };
            queue.settle(burst, span(&batch), hits << batch.start, may_mark << batch.start);
        }
        // Working out now when the queue will empty leaves departures free of work.
        let drain = queue.backlog.bytes as i64 as f64 * self.nanos_per_byte;
        self.busy_until = queue.now + Nanos(drain as i64 as u64);
    }

    /// The length of the real queue. Small packets can use up its slots long before its bytes, so
    /// the second half of the slots counts as the whole way from empty to `limit`.
    #[inline]
    pub(crate) fn length<H>(&self, queue: &Queue<H>) -> f64 {
        let (length, slots) = (queue.length(), queue.link.limit_packets);
        match (2 * queue.backlog.packets).checked_sub(slots) {
            Some(past_half) => length.max(self.limit * (past_half as f64 / slots as f64).min(1.0)),
            None => length,
        }
    }

    /// Takes in a batch of `arrivals` that found the queue at `length`, in the unit of `limit`.
    #[inline]
    pub(crate) fn note(&mut self, length: f64, arrivals: usize) {
        let average = self.average + (length - self.average) * self.gains[arrivals];
        self.average = if average < NEGLIGIBLE { 0.0 } else { average };
        // However high the average, a queue that is about to run dry loses nothing.
        self.probability = if average <= self.min || length <= self.packet {
            0.0
        } else if average < self.max {
            (average - self.min) * self.slopes.0
        } else if average < self.ceiling {
            self.max_p + (average - self.max) * self.slopes.1
        } else {
            1.0
        };
    }

    /// A bit for each arrival of that batch that is to signal congestion.
    #[inline]
    pub(crate) fn pick(&mut self, arrivals: usize, rng: &mut Rng) -> u64 {
        if self.probability <= 0.0 || self.probability >= 1.0 {
            self.count = 0;
            return if self.probability <= 0.0 { 0 } else { first_lanes(arrivals) };
        }
        // RED's rising chance makes the gap between signals uniform. So one draw among the gaps
        // that are still possible stands for a draw at every packet.
        let span = 1.0 / self.probability.max(1e-15);
        let (shortest, end) = if self.wait { (span as i64 + 1, 2.0 * span) } else { (1, span) };
        let mut gap = |least: i64| least + (rng.f64() * (end - least as f64).max(0.0)) as i64;
        let (mut hits, mut last) = (0, -self.count - 1);
        let mut next = last + gap(shortest.max(self.count + 1));
        while next < arrivals as i64 {
            hits |= 1 << next;
            last = next;
            next += gap(shortest);
        }
        self.count = arrivals as i64 - 1 - last;
        hits
    }

    /// As [`pick`](Self::pick), where each arrival's p is lower by its own `relief`.
    #[inline]
    pub(crate) fn pick_relieved(&mut self, reliefs: &[f32], rng: &mut Rng) -> u64 {
        if self.probability <= 0.0 || !self.may_mark() {
            return self.pick(reliefs.len(), rng);
        }
        let (shared, start) = (self.probability as f32, f32::from(u8::from(self.wait)));
        let mut count = self.count as i32;
        let hits = mask(reliefs, |relief| {
            count = count.saturating_add(1);
            let p = (shared - relief).max(0.0);
            let elapsed = count as f32 * p - start;
            // The chance is p / (1 - elapsed).
            let hit = elapsed >= 0.0 && rng.f32() * (1.0 - elapsed) < p;
            if hit {
                count = 0;
            }
            hit
        });
        self.count = count.into();
        hits
    }

    /// Where the average lies: 0 at `min`, and 1 at `max`.
    #[inline]
    pub(crate) fn level(&self) -> f64 {
        (self.average - self.min) / (self.max - self.min)
    }

    /// Whether a signal may be a mark. A flood can set ECT and never slow down.
    #[inline]
    pub(crate) fn may_mark(&self) -> bool {
        self.average < self.overload
    }

    pub(crate) fn parameters(&self) -> Parameters {
        Parameters::default()
            .with("p", self.probability)
            .with("average", self.average)
            .with("min", self.min)
            .with("max", self.max)
    }

    /// Goes on from the average of `previous`, which may be in another unit.
    pub(crate) fn inherit(&mut self, previous: &Self) {
        self.average = previous.average / previous.packet * self.packet;
        (self.count, self.busy_until) = (previous.count, previous.busy_until);
    }
}
