//! The `may` table: its keys, defaults and ranges.

use serde::Deserialize;
use simd::Width;

use crate::discipline::Settings;
use crate::invalid::within;
use crate::link::FULL_FRAME;
use crate::{Amount, Invalid, Link};

pub(super) const MIN_H: f64 = 1e-6;
pub(super) const MAX_H: f64 = 4096.0;
/// The default list has a slot for each 100 kbit/s: 100,000 at 10 Gbit/s.
const RATE_PER_SLOT: u64 = 100_000;
const DEFAULT_THRESHOLD: f64 = 0.05;
/// Two full frames. Below that, a slow link would always seem congested.
const MIN_DEFAULT_THRESHOLD: Amount = Amount::Bytes(2 * FULL_FRAME);

/// What flows get equal shares of.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Mode {
    /// Every packet is compared with h samples.
    Packets,
    /// A packet is compared with h samples for each 1000 bytes.
    Bytes,
}

/// How the samples are taken from the list.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Sampling {
    /// Neighbouring slots from a random start.
    Window,
    /// One draw for each sample, as in the paper.
    Separate,
}

/// The instruction set that samples are compared with.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Simd {
    Auto,
    Avx512,
    Avx2,
    Portable,
}

impl Simd {
    /// `None` if the CPU lacks it.
    pub(super) fn width(self) -> Option<Width> {
        let name = match self {
            Self::Auto => return Some(Width::best()),
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Portable => "portable",
        };
        Width::all().find(|width| width.name() == name)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// L.
    pub(super) list: Option<u32>,
    /// PctHistDrops.
    pub(super) history: f64,
    /// Where h starts.
    pub(super) h: f64,
    pub(super) adapt: bool,
    /// Pct.
    pub(super) min_load: f64,
    /// MinimumThreshold.
    pub(super) threshold: Option<Amount>,
    pub(super) mode: Mode,
    pub(super) penalty_box: bool,
    pub(super) sampling: Sampling,
    pub(super) simd: Simd,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            list: None,
            history: 0.98,
            h: 1.0,
            adapt: true,
            min_load: 0.98,
            threshold: None,
            mode: Mode::Packets,
            penalty_box: true,
            sampling: Sampling::Window,
            simd: Simd::Auto,
        }
    }
}

impl Config {
    pub(super) fn list(&self, link: &Link) -> usize {
        let derived = (link.rate.0 / RATE_PER_SLOT).clamp(300, 1_000_000);
        self.list.map_or(derived, u64::from) as usize
    }

    /// In the queue's own unit.
    pub(super) fn threshold(&self, link: &Link) -> f64 {
        let least = link.measure(MIN_DEFAULT_THRESHOLD).min(link.limit() / 2.0);
        let derived = (link.limit() * DEFAULT_THRESHOLD).max(least);
        self.threshold.map_or(derived, |amount| link.measure(amount))
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        within("list", self.list(link), 2..=4_000_000)?;
        within("history", self.history, 0.0..=0.999)?;
        within("h", self.h, MIN_H..=MAX_H)?;
        within("min_load", self.min_load, 0.0..=1.0)?;
        if self.threshold(link) >= link.limit() {
            let cause = "`threshold` is not below the queue's `limit`";
            return Err(Invalid::new("threshold", cause, "use 5-10% of `limit`, or leave it out"));
        }
        if self.simd.width().is_none() {
            let cause = "this CPU lacks the instructions that `simd` names";
            return Err(Invalid::new("simd", cause, "use \"auto\", or leave it out"));
        }
        Ok(())
    }
}
