//! MLC, Multi-Level Comparison: drop a packet if, in one of h trials, l - 1 others are of its flow.
//!
//! Stanojević and Shorten, "On the design of AQM's to achieve asymptotic fairness between
//! competing TCP flows", §2.1.

use fastrand::Rng;
use serde::Deserialize;

use crate::burst::{LANES, mask};
use crate::discipline::{Discipline, Settings};
use crate::invalid::within;
pub(crate) use crate::power_drop::Law;
use crate::power_drop::{Chances, Control, Meter, backed_up};
use crate::queue::Queue;
use crate::{Burst, Invalid, Link, Nanos, Parameters};

/// Real trials each cost a read of the queue.
const MAX_TRIALS: f64 = 1000.0;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Sampling {
    /// One draw, with the chance that the trials would have among recent arrivals.
    ClosedForm,
    /// Real trials on the queue, as in the paper.
    Queue,
}

/// What a flow's share is a share of.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Packets,
    Bytes,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    index: u8,
    /// Where hM starts.
    h: Option<f64>,
    adapt: bool,
    target: f64,
    min_load: Option<f64>,
    sampling: Sampling,
    window: Nanos,
    mode: Mode,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            index: 2,
            h: None,
            adapt: true,
            target: 0.98,
            min_load: None,
            sampling: Sampling::ClosedForm,
            window: Nanos::from_secs(1),
            mode: Mode::Packets,
        }
    }
}

impl Config {
    fn control(&self) -> Control {
        let Self { index, h: start, adapt, target, min_load, .. } = *self;
        let most_h = if self.sampling == Sampling::Queue { MAX_TRIALS } else { f64::MAX };
        Control { index, name: "h", start, adapt, target, min_load, most_share: 1.0, most_h }
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        self.control().check(link)?;
        within("window", self.window, Meter::WINDOWS)?;
        if (self.sampling, self.mode) == (Sampling::Queue, Mode::Bytes) {
            let cause = "sampling the queue draws packets, whatever their size";
            return Err(Invalid::new("mode", cause, "leave out `mode` or `sampling`"));
        }
        Ok(())
    }
}

/// The chance that one of `trials` succeeds, each with the chance `one`. A fraction of a trial
/// is the chance of one more, so a lone flow, for which `one` is 1, still loses only that fraction.
fn any_of(trials: f64, one: f64) -> f64 {
    let whole = if trials < 1.0 { 0.0 } else { -(trials.floor() * (-one).ln_1p()).exp_m1() };
    whole + (1.0 - whole) * trials.fract() * one
}

pub(crate) struct Mlc {
    law: Law,
    /// The h in force.
    trials: f64,
    sampling: Sampling,
    mode: Mode,
    meter: Meter,
    chances: Chances,
    rng: Rng,
}

impl Mlc {
    fn follow(&mut self, law: &Law) {
        self.law.follow(law);
        self.trials = self.law.h_in_force();
        self.chances.forget();
    }

    #[inline]
    fn by_closed_form<H>(&mut self, burst: &Burst<H>, queue: &Queue<H>) -> u64 {
        self.meter.advance(queue.now);
        if let Some(others) = queue.others.arrivals() {
            let amount = if self.mode == Mode::Bytes { others.bytes } else { others.packets };
            self.meter.count_others(amount, queue.others.gap);
        }
        let (counts, flows) = (&mut [0.0; LANES][..burst.len()], burst.flows.iter().copied());
        let total = match self.mode {
            Mode::Packets => self.meter.count(flows.map(|flow| (flow, 1)), counts),
            Mode::Bytes => self.meter.count(flows.zip(burst.wires.iter().copied()), counts),
        };
        if self.trials == 0.0 {
            return 0;
        }
        let (trials, power) = (self.trials, self.law.control.power());
        let curve = |share: f64| any_of(trials, share.min(1.0).powi(power));
        self.chances.draw(counts, 1.0 / total, &mut self.rng, curve)
    }

    fn by_trials<H>(&mut self, flows: &[u32], queue: &Queue<H>) -> u64 {
        let (whole, fraction) = (self.trials as u32, self.trials.fract());
        let (power, rng) = (self.law.control.power(), &mut self.rng);
        mask(flows, |&arriving| {
            let trials = whole + u32::from(rng.f64() < fraction);
            let mut same = || queue.sample(rng).is_some_and(|(_, flow)| flow == arriving);
            (0..trials).any(|_| (0..power).all(|_| same()))
        })
    }
}

impl<H> Discipline<H> for Mlc {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        let law = Law::new(config.control(), link);
        Self {
            law,
            trials: law.h_in_force(),
            sampling: config.sampling,
            mode: config.mode,
            meter: Meter::new(link, config.window),
            chances: Chances::new(),
            rng: Rng::with_seed(seed),
        }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        let hits = match self.sampling {
            Sampling::ClosedForm => self.by_closed_form(burst, queue),
            Sampling::Queue => self.by_trials(&burst.flows[..burst.len()], queue),
        };
        queue.settle(burst, burst.all(), hits, if backed_up(queue) { 0 } else { hits });
    }

    fn observe(&mut self, queue: &Queue<H>) -> Law {
        self.law.observed(queue)
    }

    fn tune(&mut self, law: &Law, _queue: &mut Queue<H>) {
        self.follow(law);
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        self.law.parameters()
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        self.follow(&previous.law);
        if self.mode == previous.mode {
            self.meter.inherit(&mut previous.meter);
        }
    }
}
