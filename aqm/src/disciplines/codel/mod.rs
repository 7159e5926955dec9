//! CoDel: drop at the head, ever faster, while the delay stays above a target (RFC 8289).

mod controller;

pub(super) use controller::{Controller, Timing};

use crate::discipline::{Discipline, Fixed, Settings};
use crate::queue::Queue;
use crate::{Burst, Invalid, Link, Nanos, Packet, Parameters};

#[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    target: Option<Nanos>,
    interval: Option<Nanos>,
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        Timing::new(self.target, self.interval, link).check()
    }
}

pub(crate) type Law = Fixed;

pub(crate) struct Codel {
    timing: Timing,
    controller: Controller,
}

impl<H> Discipline<H> for Codel {
    type Config = Config;
    type Law = Law;

    const DECIDES_ON_ARRIVAL: bool = false;

    fn new(config: &Config, link: &Link, _seed: u64) -> Self {
        let timing = Timing::new(config.target, config.interval, link);
        Self { timing, controller: Controller::default() }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        queue.admit_all(burst);
    }

    #[inline]
    fn sends_fifo_as_it_is(&self, _queue: &Queue<H>) -> bool {
        false
    }

    #[inline]
    fn dequeue(&mut self, queue: &mut Queue<H>) -> Option<Packet<H>> {
        loop {
            if let Some(packet) = self.controller.pass(queue.pop()?, &self.timing, queue) {
                return Some(packet);
            }
        }
    }

    fn observe(&mut self, _queue: &Queue<H>) -> Law {
        Fixed
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        self.timing.report(Parameters::default().with("count", f64::from(self.controller.count())))
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        self.controller = previous.controller;
    }
}
