//! MAY, Markov Active Yield: drop a packet if its flow turns up in a sample of past drops.
//!
//! Stanojević and Shorten, "On the design of AQM's to achieve asymptotic fairness between
//! competing TCP flows", §3.

mod buffer;
mod config;
mod fair_rate;
mod law;
mod list;
mod penalty_box;
mod sampler;
#[cfg(test)]
mod tests;

use std::mem;

use fastrand::Rng;
use simd::{Width, lanes};

use buffer::Buffer;
pub(crate) use config::Config;
pub(crate) use law::Law;
use list::List;
use penalty_box::PenaltyBox;
use sampler::{Sampler, Tags, Trial, Verdicts};

use crate::discipline::Discipline;
use crate::interval::PERIOD;
use crate::link::TYPICAL_PACKET;
use crate::queue::Queue;
use crate::{Burst, DropReason, Link, Nanos, Parameters};

const FLOWS_GAIN: f64 = 0.25;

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
    /// One step for a whole burst. The queue moves too little within it for more to matter.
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
    width: Width,
    sampler: Sampler,
    law: Law,
    list: List,
    penalty_box: PenaltyBox,
    average: AverageQueue,
    buffer: Buffer,
    /// The flows in this part, averaged over the last few intervals.
    flows: f64,
    /// The flow that last overflowed the queue in this interval.
    overflowed: Option<u32>,
    /// The drops that were written to the history since the last observation, and its time.
    drops: (u64, Nanos),
    /// How many this part wrote in a second before that, and how many the port's other parts did.
    own_drop_rate: f64,
    others_drop_rate: f64,
    tags: Tags,
    rng: Rng,
}

impl May {
    /// Goes on from `law`. Nothing is compared while the link is underused.
    fn follow(&mut self, law: &Law) {
        self.law.follow(law);
        self.sampler.set_h(if law.load >= self.config.min_load { self.law.h.get() } else { 0.0 });
    }

    /// Polices those of `suspects` that are boxed. Returns them, and those that it dropped.
    #[inline]
    fn police<H>(&mut self, burst: &Burst<H>, suspects: u64, now: Nanos) -> (u64, u64) {
        lanes(suspects).fold((0, 0), |(boxed, dropped), lane| {
            match self.penalty_box.police(self.tags[lane], burst.wires[lane], now) {
                Some(conforms) => (boxed | 1 << lane, dropped | u64::from(!conforms) << lane),
                None => (boxed, dropped),
            }
        })
    }

    /// Tells the box which of `suspects` were `dropped`. Returns those that it boxes.
    #[inline]
    fn witness<H>(&mut self, suspects: u64, dropped: u64, queue: &Queue<H>) -> u64 {
        lanes(suspects).fold(0, |boxed, lane| {
            let (tag, was_dropped) = (self.tags[lane], dropped >> lane & 1 == 1);
            let is_boxed = self.penalty_box.witness(tag, was_dropped, queue.now, &queue.link);
            if is_boxed {
                self.list.erase(tag);
            }
            boxed | u64::from(is_boxed) << lane
        })
    }

    /// Writes the arrivals to the list, apart from the `boxed` ones of `count`.
    #[inline]
    fn note_arrivals(&mut self, mut count: usize, mut boxed: u64) {
        while boxed != 0 {
            let last = boxed.ilog2() as usize;
            boxed ^= 1 << last;
            count -= 1;
            self.tags[last] = self.tags[count];
        }
        self.list.note_arrivals(&self.tags[..count], &mut self.rng);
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
        self.drops.0 += 1;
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
        let weight = TYPICAL_PACKET / link.rate.bytes_in(PERIOD);
        let mut may = Self {
            config: config.clone(),
            width: config.simd.width().unwrap_or_default(),
            sampler: Sampler::new(config),
            law,
            list: List::new(config.list(link), config.history, &mut rng),
            penalty_box: PenaltyBox::new(),
            average: AverageQueue { length: 0.0, peak: 0.0, weight, arrivals: 0 },
            buffer: Buffer::new(config, *link, &law),
            flows: 0.0,
            overflowed: None,
            drops: (0, Nanos::ZERO),
            own_drop_rate: 0.0,
            others_drop_rate: 0.0,
            tags: [0; _],
            rng,
        };
        may.follow(&law);
        may
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        // Nothing is compared on a link that is underused, and a queue soon renews the list.
        if queue.backlog.packets == 0
            && self.sampler.is_off()
            && self.penalty_box.known().is_empty()
        {
            self.average.note(0.0, burst.len());
            return queue.admit_all(burst);
        }
        if let Some(others) = queue.others.arrivals() {
            let drops = self.others_drop_rate * queue.others.gap.as_secs_f64();
            self.list.note_others(others.packets, drops, &mut self.rng);
        }
        let (count, length) = (burst.len(), queue.length());
        let Verdicts { hits, suspects } = self.width.run(Trial {
            flows: &burst.flows[..count],
            wires: &burst.wires[..count],
            tags: &mut self.tags,
            sampler: self.sampler,
            list: &self.list,
            known: self.penalty_box.known(),
            rng: &mut self.rng,
        });
        let (mut boxed, policed) = self.police(burst, suspects, queue.now);
        queue.refuse(burst, policed, DropReason::Policed);
        let hits = hits & !boxed;
        let may_mark = if length > self.buffer.overload { 0 } else { hits };
        let link = mem::replace(&mut queue.link, self.buffer.link);
        let overflows = queue.settle(burst, burst.all() & !policed, hits, may_mark);
        queue.link = link;
        if self.penalty_box.is_in_use() {
            self.penalty_box.fair_rate.note(burst, burst.all() & !(boxed | hits), &mut self.rng);
        }
        // A mark counts as a drop, here and in the history.
        boxed |= self.witness(suspects & !boxed, hits | overflows, queue);
        let signals = hits | overflows & suspects;
        lanes(signals & !boxed).for_each(|lane| self.note_drop(self.tags[lane], queue.now));
        lanes(overflows & !(signals | boxed))
            .for_each(|lane| self.note_overflow(self.tags[lane], queue.now));
        // After the comparison, so that no packet can match itself.
        self.note_arrivals(count, boxed);
        self.average.note(length, count);
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        let (drops, since) = mem::replace(&mut self.drops, (0, queue.now));
        self.own_drop_rate = drops as f64 / (queue.now - since).max(Nanos(1)).as_secs_f64();
        self.overflowed = None;
        if Buffer::follows_flows(&self.config, &queue.link) {
            self.flows += (self.list.flows() - self.flows) * FLOWS_GAIN;
        }
        self.law.flows = self.flows;
        self.law.drop_rate = self.own_drop_rate;
        self.law.census = self.penalty_box.review(queue.now);
        self.law.congested = self.average.end_interval() > self.buffer.threshold;
        self.law
    }

    fn tune(&mut self, law: &Law, queue: &mut Queue<H>) {
        self.follow(law);
        self.buffer = Buffer::new(&self.config, queue.link, law);
        self.others_drop_rate = (law.drop_rate - self.own_drop_rate).max(0.0);
        if self.config.penalty_box {
            self.penalty_box.follow(law.census, queue.now, &queue.link);
        }
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        Parameters::default()
            .with("h", self.law.h.get())
            .with("list", self.list.len() as f64)
            .with("load", self.law.load)
            .with("boxed", self.penalty_box.boxed() as f64)
            .with("simd", self.width.name())
    }

    fn inherit(&mut self, previous: &mut Self, queue: &Queue<H>) {
        self.follow(&previous.law);
        self.list.inherit(&mut previous.list);
        if self.config.penalty_box {
            mem::swap(&mut self.penalty_box, &mut previous.penalty_box);
        }
        (self.drops, self.own_drop_rate) = (previous.drops, previous.own_drop_rate);
        self.others_drop_rate = previous.others_drop_rate;
        (self.flows, self.buffer) =
            (previous.flows, Buffer::new(&self.config, queue.link, &self.law));
        // The old average may be in another unit.
        self.average.length = queue.length();
    }
}
