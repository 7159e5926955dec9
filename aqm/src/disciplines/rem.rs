//! REM, Random Exponential Marking: a price follows the queue, and sets the probability of a mark.
//!
//! Athuraliya, Li, Low and Yin, "REM: Active Queue Management".

use super::regulator::{Design, Gains, Regulator, Scheme};
use crate::discipline::{Level, Settings};
use crate::invalid::within;
use crate::{Amount, Invalid, Link, Nanos};

const DEFAULT_PERIOD: Nanos = Nanos::from_millis(2);
const DEFAULT_PHI: f64 = 1.001;

#[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// qref.
    target: Option<Amount>,
    period: Option<Nanos>,
    rtt: Option<Nanos>,
    flows: Option<u32>,
    gamma: Option<f64>,
    alpha: Option<f64>,
    phi: Option<f64>,
    mark_up_to: Option<f64>,
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        self.design().check(link)?;
        within("gamma", self.gamma.unwrap_or(1.0), 1e-15..=1000.0)?;
        within("alpha", self.alpha.unwrap_or(1.0), 1e-9..=1.0)?;
        within("phi", self.phi.unwrap_or(DEFAULT_PHI), 1.000_001..=100.0)?;
        if self.phi.is_some() && self.gamma.is_none() {
            let cause = "`phi` does nothing without `gamma`, whose default makes up for it";
            return Err(Invalid::new("phi", cause, "give `gamma` too, or leave it out"));
        }
        Ok(())
    }
}

/// The level is the price times ln φ, so that the probability 1 - φ^-price is 1 - e^-level.
impl Scheme for Config {
    /// A probability of 0.999.
    const MAX_LEVEL: f64 = 7.0;

    fn design(&self) -> Design {
        let Self { target, rtt, flows, mark_up_to, .. } = *self;
        Design { target, rtt, flows, mark_up_to, period: self.period.unwrap_or(DEFAULT_PERIOD) }
    }

    /// price += γ (q - (1 - α) q_old - α qref). The defaults give the gains of PI's rule.
    fn gains(&self, link: &Link) -> Gains {
        let Gains { proportional, integral } = self.design().gains(link);
        let derived = proportional + integral;
        let gain = self.gamma.map_or(derived, |gamma| gamma * self.phi.unwrap_or(DEFAULT_PHI).ln());
        let alpha = self.alpha.unwrap_or(integral / derived);
        Gains { proportional: gain * (1.0 - alpha), integral: gain * alpha }
    }

    fn probability(level: f64) -> f64 {
        -(-level).exp_m1()
    }
}

pub(crate) type Law = Level;
pub(crate) type Rem = Regulator<Config>;
