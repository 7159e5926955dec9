//! AVQ: signal when a virtual queue overflows, and adapt its capacity to hold the link's load.
//!
//! Kunniyur and Srikant, "An Adaptive Virtual Queue (AVQ) Algorithm for Active Queue Management".

mod config;
mod law;
mod stability;

use fastrand::Rng;

pub(crate) use config::Config;
use config::Rule;
pub(crate) use law::Law;

use super::red::Detector;
use super::virtual_queue::{VirtualQueue, drop_above};
use crate::burst::{LANES, span};
use crate::discipline::Discipline;
use crate::queue::Queue;
use crate::{Burst, DropReason, Link, Parameters};

pub(crate) struct Avq {
    law: Law,
    /// The capacity that the control thread was last shown.
    observed: Option<f64>,
    /// The link's, in bytes a second.
    rate: f64,
    drop_above: f64,
    virtual_queue: VirtualQueue,
    /// RED in the virtual queue (Experiment 6).
    red: Option<Detector>,
    rng: Rng,
}

impl Avq {
    /// In bytes a second.
    #[inline]
    fn capacity(&self) -> f64 {
        self.law.share.get() * self.rate
    }

    /// Brings the virtual queue up to now. Under the per-packet law, the capacity gains meanwhile.
    #[inline]
    fn advance<H>(&mut self, queue: &Queue<H>) {
        let capacity = self.capacity();
        if let Some(red) = &mut self.red {
            red.rest(queue.now - self.virtual_queue.empty_at(capacity));
        }
        let elapsed = self.virtual_queue.drain(capacity, queue.now);
        if self.law.rule == Rule::PerPacket {
            self.law.add((self.law.gamma - queue.others.rate.accepted_bytes / self.rate) * elapsed);
        }
    }

    #[inline]
    fn signal<H>(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        if let Some(red) = &mut self.red {
            red.note_others(self.virtual_queue.length(), queue);
        }
        for batch in burst.runs(self.red.as_ref().map_or(LANES, Detector::batch)) {
            let picked = self.red.as_mut().map_or(0, |red| {
                red.note(self.virtual_queue.length(), batch.len());
                red.pick(batch.len(), &mut self.rng)
            });
            let hits = self.virtual_queue.offer(&burst.wires[batch.clone()], picked) << batch.start;
            let may_mark = if queue.length() < self.drop_above { hits } else { 0 };
            queue.settle(burst, span(&batch), hits, may_mark);
        }
        self.virtual_queue.publish(self.capacity());
    }
}

impl<H> Discipline<H> for Avq {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        let virtual_link = config.virtual_link(link);
        Self {
            law: Law::new(config, link),
            observed: None,
            rate: link.rate.bytes_per_sec(),
            drop_above: drop_above(config.drop_above, link),
            virtual_queue: VirtualQueue::new(virtual_link.limit(), link),
            red: config.red.as_ref().map(|red| Detector::new(red, &virtual_link)),
            rng: Rng::with_seed(seed),
        }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        self.advance(queue);
        // What is neither queued nor an overflow was dropped early, and the law leaves it out.
        let accepted = |queue: &Queue<H>| {
            queue.backlog.bytes + queue.counters.dropped(DropReason::Overflow).bytes
        };
        let before = accepted(queue);
        self.signal(burst, queue);
        if self.law.rule == Rule::PerPacket {
            self.law.add(-((accepted(queue) - before) as f64) / self.rate);
        }
    }

    fn join(&mut self, first: &Self) {
        self.virtual_queue.join(&first.virtual_queue);
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        self.advance(queue);
        self.virtual_queue.observe(queue);
        self.observed = Some(self.law.share.get());
        self.law
    }

    fn tune(&mut self, law: &Law, _queue: &mut Queue<H>) {
        self.law.load = law.load;
        // The per-packet law has moved on since the control thread took its copy.
        let observed = self.observed.take().filter(|_| self.law.rule == Rule::PerPacket);
        let since = observed.map_or(0.0, |observed| self.law.share.get() - observed);
        self.law.share = self.law.share.at(law.share.get() + since);
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        Parameters::default()
            .with("capacity_bps", self.capacity() * 8.0)
            .with("virtual_queue", self.virtual_queue.length())
            .with("load", self.law.load)
            .with("gamma", self.law.gamma)
            .with("alpha", self.law.alpha)
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        self.law.share = self.law.share.at(previous.law.share.get());
        self.law.load = previous.law.load;
        self.virtual_queue.inherit(&previous.virtual_queue);
        if let (Some(red), Some(previous)) = (&mut self.red, &previous.red) {
            red.inherit(previous);
        }
    }
}
