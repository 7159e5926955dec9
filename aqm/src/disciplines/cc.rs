//! CC: drop a packet with the probability ρ·U^(l-1), where U is its flow's rate.
//!
//! Stanojević and Shorten, "On the design of AQM's to achieve asymptotic fairness between
//! competing TCP flows", §2.3. Here U is a share of the link's rate, so ρ has no unit.

use fastrand::Rng;
use serde::Deserialize;

use crate::burst::LANES;
use crate::discipline::{Discipline, Settings};
use crate::invalid::within;
pub(crate) use crate::power_drop::Law;
use crate::power_drop::{Chances, Control, Meter, backed_up};
use crate::queue::Queue;
use crate::{Burst, Invalid, Link, Nanos, Parameters};

/// A label is a rate in bytes a second, as a float of 6 bits of exponent and 10 of fraction.
const LABEL_SHIFT: u32 = f64::MANTISSA_DIGITS - 1 - 10;
const LABEL_BASE: u64 = 1f64.to_bits() >> LABEL_SHIFT;

#[inline]
fn label_of(rate: f64) -> u16 {
    (rate.to_bits() >> LABEL_SHIFT).saturating_sub(LABEL_BASE).clamp(1, u16::MAX.into()) as u16
}

#[inline]
fn rate_of(label: u16) -> f64 {
    f64::from_bits((u64::from(label) + LABEL_BASE) << LABEL_SHIFT)
}

/// What the port does with rate labels.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Label {
    Off,
    /// An edge: it puts its own estimate in each packet.
    Write,
    /// The core: it believes a packet's label, and estimates only for packets that have none.
    Read,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    label: Label,
    index: u8,
    /// Where ρ starts.
    rho: Option<f64>,
    adapt: bool,
    target: f64,
    min_load: Option<f64>,
    window: Nanos,
}

impl Default for Config {
    fn default() -> Self {
        let window = Nanos::from_millis(500);
        Self {
            label: Label::Off,
            index: 2,
            rho: None,
            adapt: true,
            target: 0.98,
            min_load: None,
            window,
        }
    }
}

impl Config {
    fn control(&self) -> Control {
        let Self { index, rho: start, adapt, target, min_load, .. } = *self;
        let (most_share, most_h) = (Chances::MAX_SHARE, f64::MAX);
        Control { index, name: "rho", start, adapt, target, min_load, most_share, most_h }
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        self.control().check(link)?;
        within("window", self.window, Meter::WINDOWS)
    }
}

pub(crate) struct Cc {
    law: Law,
    /// The ρ in force.
    rho: f64,
    label: Label,
    /// From bytes a second to a share of the link.
    share_per_rate: f64,
    meter: Meter,
    chances: Chances,
    rng: Rng,
}

impl Cc {
    fn follow(&mut self, law: &Law) {
        self.law.follow(law);
        self.rho = self.law.h_in_force();
        self.chances.forget();
    }

    /// Writes the rate of each packet's flow, in bytes a second.
    #[inline]
    fn measure<H>(&mut self, burst: &Burst<H>, rates: &mut [f64]) {
        let reads = self.label == Label::Read;
        if !reads || burst.labels[..rates.len()].contains(&0) {
            self.meter.count(burst.flows.iter().copied().zip(burst.wires.iter().copied()), rates);
            let rate_per_count = self.meter.rate_per_count();
            rates.iter_mut().for_each(|count| *count *= rate_per_count);
        }
        if reads {
            for (rate, &label) in rates.iter_mut().zip(&burst.labels) {
                *rate = if label == 0 { *rate } else { rate_of(label) };
            }
        }
    }

    #[inline]
    fn pick(&mut self, rates: &[f64]) -> u64 {
        if self.rho == 0.0 {
            return 0;
        }
        let (rho, power) = (self.rho, self.law.control.power());
        self.chances.draw(rates, self.share_per_rate, &mut self.rng, |u| rho * u.powi(power))
    }
}

impl<H> Discipline<H> for Cc {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        let law = Law::new(config.control(), link);
        Self {
            law,
            rho: law.h_in_force(),
            label: config.label,
            share_per_rate: 1.0 / link.rate.bytes_per_sec(),
            meter: Meter::new(link, config.window),
            chances: Chances::new(),
            rng: Rng::with_seed(seed),
        }
    }

    fn reads_labels(&self) -> bool {
        self.label == Label::Read
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        self.meter.advance(queue.now);
        let rates = &mut [0.0; LANES][..burst.len()];
        self.measure(burst, rates);
        let hits = self.pick(rates);
        queue.settle(burst, burst.all(), hits, if backed_up(queue) { 0 } else { hits });
        if self.label == Label::Write {
            burst.labels.iter_mut().zip(rates).for_each(|(label, rate)| *label = label_of(*rate));
            burst.is_altered = true;
        }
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
        self.meter.inherit(&mut previous.meter);
    }
}
