//! RED: signal congestion more often as the average queue grows.
//!
//! Floyd and Jacobson, "Random Early Detection Gateways for Congestion Avoidance".

mod config;
mod detector;

use std::vec::Drain;

use fastrand::Rng;

pub(crate) use config::{Config, table_with};
pub(crate) use detector::Detector;

use crate::discipline::{Discipline, Fixed};
use crate::queue::Queue;
use crate::{Link, Packet, Parameters};

pub(crate) type Law = Fixed;

pub(crate) struct Red {
    detector: Detector,
    rng: Rng,
}

impl<H> Discipline<H> for Red {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        Self { detector: Detector::new(config, link), rng: Rng::with_seed(seed) }
    }

    #[inline]
    fn enqueue(&mut self, mut burst: Drain<'_, Packet<H>>, queue: &mut Queue<H>) {
        self.detector.begin(queue);
        while burst.len() > 0 {
            let count = burst.len().min(self.detector.batch());
            self.detector.note(self.detector.length(queue), count);
            let hits = self.detector.pick(count, &mut self.rng);
            queue.settle(&mut burst, count, hits, self.detector.may_mark());
        }
        self.detector.end(queue);
    }

    fn observe(&mut self, _queue: &Queue<H>) -> Law {
        Fixed
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        self.detector.parameters()
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        self.detector.inherit(&previous.detector);
    }
}
