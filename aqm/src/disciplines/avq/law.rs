//! The control of the virtual capacity (§II).

use super::config::{Config, Rule};
use crate::discipline::ControlLaw;
use crate::interval::{Interval, PERIOD};
use crate::mimd::Mimd;
use crate::{DropReason, Link};

/// The greatest factor of one period.
const MAX_FACTOR: f64 = 1.05;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Law {
    pub(super) rule: Rule,
    pub(super) gamma: f64,
    pub(super) alpha: f64,
    /// The virtual capacity as a share of the rate.
    pub(super) share: Mimd,
    /// The last interval's arrivals, less early drops, as a share of the rate.
    pub(super) load: f64,
}

impl Law {
    pub(super) fn new(config: &Config, link: &Link) -> Self {
        Self {
            rule: config.law,
            gamma: config.gamma,
            alpha: config.alpha(link).expect("the table was checked"),
            share: Mimd::new(1.0, config.floor * config.gamma, 1.0),
            load: 0.0,
        }
    }

    /// Moves the capacity by `alpha` times `seconds` of the link's work.
    #[inline]
    pub(super) fn add(&mut self, seconds: f64) {
        self.share = self.share.at(self.share.get() + self.alpha * seconds);
    }
}

impl ControlLaw for Law {
    fn adapt(mut self, interval: &Interval) -> Self {
        // All arrivals when marking, and the admitted ones when dropping (Experiment 6).
        let counters = &interval.counters;
        self.load = interval.load(counters.arrived - counters.dropped(DropReason::Early));
        let shortfall = (self.gamma - self.load) * PERIOD.as_secs_f64();
        match self.rule {
            // A fixed factor would settle the median load at gamma, and leave the mean below it.
            Rule::Mimd => {
                let factor = (self.alpha * shortfall).exp().clamp(1.0 / MAX_FACTOR, MAX_FACTOR);
                self.share = self.share.step(factor, interval);
            }
            Rule::Additive => self.add(shortfall * interval.steps()),
            Rule::PerPacket => {}
        }
        self
    }
}
