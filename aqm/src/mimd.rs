//! A parameter that moves by multiplicative increase and multiplicative decrease.

use crate::interval::Interval;

/// A positive value between bounds, so that it can always come back in a known time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mimd {
    value: f64,
    least: f64,
    most: f64,
}

impl Mimd {
    pub(crate) fn new(value: f64, least: f64, most: f64) -> Self {
        Self { value, least, most }.at(value)
    }

    pub(crate) fn get(self) -> f64 {
        self.value
    }

    /// As near to `value` as the bounds allow.
    pub(crate) fn at(self, value: f64) -> Self {
        Self { value: value.clamp(self.least, self.most), ..self }
    }

    /// Multiplied by `factor` for each period that `interval` lasted.
    pub(crate) fn step(self, factor: f64, interval: &Interval) -> Self {
        self.at(self.value * factor.powf(interval.steps()))
    }
}
