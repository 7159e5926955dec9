//! MAY, Markov Active Yield: drop a packet if its flow turns up in a sample of past drops.
//!
//! Stanojević and Shorten, "On the design of AQM's to achieve asymptotic fairness between
//! competing TCP flows", §3.

mod config;
mod fair_rate;
mod kernel;
mod law;
mod list;
mod penalty_box;
mod sampler;
#[cfg(test)]
mod tests;

use std::mem;
use std::vec::Drain;

use fastrand::Rng;

pub(crate) use config::Config;
use kernel::Kernel;
pub(crate) use law::Law;
use list::{List, tag};
use penalty_box::PenaltyBox;
use sampler::{Sampler, Tags, Trial, Verdicts, bits};

use crate::batch::BATCH;
use crate::discipline::Discipline;
use crate::interval::PERIOD;
use crate::link::TYPICAL_PACKET;
use crate::queue::Queue;
use crate::{DropReason, Link, Nanos, Packet, Parameters};

/// The queue's length, averaged over about one interval's arrivals.
struct AverageQueue {
    length: f64,
    /// The greatest `length` of this interval.
    peak: f64,
    /// q_w.
    weight: f64,
    arrivals: usize,
}

impl AverageQueue {
    /// One step for a whole batch. The queue moves too little within it for more to matter.
    #[inline]
    fn note(&mut self, length: f64, arrivals: usize) {
        self.length += (length - self.length) * (self.weight * f64::from(arrivals as u32)).min(1.0);
        self.peak = self.peak.max(self.length);
        self.arrivals += arrivals;
    }

    /// Returns the interval's peak.
    fn end_interval(&mut self) -> f64 {
        self.weight = 1.0 / mem::take(&mut self.arrivals).max(1) as f64;
        mem::take(&mut self.peak)
    }
}

pub(crate) struct May {
    config: Config,
    kernel: Kernel,
    sampler: Sampler,
    law: Law,
    list: List,
    penalty_box: PenaltyBox,
    average: AverageQueue,
    threshold: f64,
    /// Above this length marks have not worked, and a hit is dropped even if it could be marked.
    overload: f64,
    /// The flow that last overflowed the queue in this interval.
    overflowed: Option<u32>,
    tags: Tags,
    rng: Rng,
}

impl May {
    /// Goes on from `law`. Nothing is compared while the link is underused.
    fn follow(&mut self, law: &Law) {
        self.law.follow(law);
        self.sampler.set_h(if law.load >= self.config.min_load { self.law.h.get() } else { 0.0 });
    }

    /// Queues or drops the next `count` packets, which are at most a batch.
    #[inline]
    fn enqueue_batch<H>(
        &mut self,
        burst: &mut Drain<'_, Packet<H>>,
        count: usize,
        queue: &mut Queue<H>,
    ) {
        let before = queue.length();
        let Verdicts { hits, suspects } = self.kernel.run(Trial {
            packets: &burst.as_slice()[..count],
            tags: &mut self.tags,
            sampler: self.sampler,
            list: &self.list,
            known: self.penalty_box.known(),
            rng: &mut self.rng,
        });
        let (mut next, mut boxed) = (0, 0);
        for index in bits(hits | suspects) {
            self.admit_clear(burst, index - next, queue);
            next = index + 1;
            let Some(packet) = burst.next() else { break };
            boxed |= u64::from(self.decide(packet, hits >> index & 1 == 1, queue)) << index;
        }
        self.admit_clear(burst, count - next, queue);

        // After the comparison, so that no packet can match itself.
        let mut unboxed = count;
        while boxed != 0 {
            let last = boxed.ilog2() as usize;
            boxed ^= 1 << last;
            unboxed -= 1;
            self.tags[last] = self.tags[unboxed];
        }
        self.list.note_arrivals(&self.tags[..unboxed], &mut self.rng);
        self.average.note(before, count);
    }

    /// Admits a run of packets that matched nothing.
    #[inline]
    fn admit_clear<H>(
        &mut self,
        burst: &mut Drain<'_, Packet<H>>,
        count: usize,
        queue: &mut Queue<H>,
    ) {
        self.note_admitted(&burst.as_slice()[..count]);
        let now = queue.now;
        queue.admit_next(burst, count, |flow| self.note_overflow(tag(flow), now));
    }

    #[inline]
    fn note_admitted<H>(&mut self, packets: &[Packet<H>]) {
        if self.penalty_box.boxed() > 0 {
            self.penalty_box.fair_rate.note(packets, &mut self.rng);
        }
    }

    /// Handles a packet that hit, or that the box may know. Returns whether its flow is boxed.
    fn decide<H>(&mut self, packet: Packet<H>, hit: bool, queue: &mut Queue<H>) -> bool {
        let tag = tag(packet.flow);
        if let Some(conforms) = self.penalty_box.police(tag, packet.wire, queue.now) {
            if conforms {
                queue.admit(packet);
            } else {
                queue.discard(packet, DropReason::Policed);
            }
            return true;
        }
        let fits = queue.has_room(&packet);
        if !hit {
            self.note_admitted(std::slice::from_ref(&packet));
            queue.admit(packet);
        } else if fits && queue.length() > self.overload {
            queue.discard(packet, DropReason::Early);
        } else {
            queue.signal(packet);
        }
        // A mark counts as a drop, here and in the history.
        let dropped = hit || !fits;
        let boxed = self.penalty_box.witness(tag, dropped, queue.now, &queue.link);
        if boxed {
            self.list.erase(tag);
        } else if dropped {
            self.note_drop(tag, queue.now);
        }
        boxed
    }

    /// A burst that overflows is one signal to its sender. Counted in full, it would hold the flow
    /// down until the history turns over, which takes minutes on a link with few drops.
    fn note_overflow(&mut self, tag: u32, now: Nanos) {
        if self.overflowed.replace(tag) != Some(tag) {
            self.note_drop(tag, now);
        }
    }

    /// A flow that fills much of the history soon lands on its own tag, and is then watched.
    fn note_drop(&mut self, tag: u32, now: Nanos) {
        if self.list.note_drop(tag, &mut self.rng) && self.config.penalty_box {
            self.penalty_box.watch(tag, now);
        }
    }
}

impl<H> Discipline<H> for May {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let law = Law::new(config, config.list(link));
        let threshold = config.threshold(link);
        let weight = TYPICAL_PACKET / link.rate.bytes_in(PERIOD);
        let mut may = Self {
            config: config.clone(),
            kernel: Kernel::choose(config.simd).unwrap_or_default(),
            sampler: Sampler::new(config),
            law,
            list: List::new(config.list(link), config.history, &mut rng),
            penalty_box: PenaltyBox::new(),
            average: AverageQueue { length: 0.0, peak: 0.0, weight, arrivals: 0 },
            threshold,
            overload: threshold.midpoint(link.limit()),
            overflowed: None,
            tags: [0; _],
            rng,
        };
        may.follow(&law);
        may
    }

    #[inline]
    fn enqueue(&mut self, mut burst: Drain<'_, Packet<H>>, queue: &mut Queue<H>) {
        while burst.len() > 0 {
            let count = burst.len().min(BATCH);
            self.enqueue_batch(&mut burst, count, queue);
        }
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        self.penalty_box.review(queue.now, &queue.link);
        self.overflowed = None;
        self.law.congested = self.average.end_interval() > self.threshold;
        self.law
    }

    fn tune(&mut self, law: &Law, _queue: &Queue<H>) {
        self.follow(law);
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        Parameters::default()
            .with("h", self.law.h.get())
            .with("list", self.list.len() as f64)
            .with("load", self.law.load)
            .with("boxed", self.penalty_box.boxed() as f64)
            .with("simd", self.kernel.name())
    }

    fn inherit(&mut self, previous: &mut Self, queue: &Queue<H>) {
        self.follow(&previous.law);
        self.list.inherit(&mut previous.list);
        if self.config.penalty_box {
            mem::swap(&mut self.penalty_box, &mut previous.penalty_box);
        }
        // The old average may be in another unit.
        self.average.length = queue.length();
    }
}
