//! RED: signal congestion more often as the average queue grows.
//!
//! Floyd and Jacobson, "Random Early Detection Gateways for Congestion Avoidance".

mod config;
mod detector;

use fastrand::Rng;

pub(crate) use config::{Config, table_with};
pub(crate) use detector::Detector;

use crate::discipline::{Discipline, Fixed};
use crate::queue::Queue;
use crate::{Burst, Link, Parameters};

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
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        self.detector.judge(burst, queue, |detector, _, batch, _| {
            (detector.pick(batch.len(), &mut self.rng), 0)
        });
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
