//! PI: a proportional-integral controller holds the queue at a target.
//!
//! Hollot, Misra, Towsley and Gong, "On designing improved controllers for AQM routers supporting
//! TCP flows".

use super::regulator::{Design, Gains, Regulator, Scheme};
use crate::discipline::{Level, Settings};
use crate::invalid::within;
use crate::{Amount, Invalid, Link, Nanos};

/// 160 Hz.
const DEFAULT_PERIOD: Nanos = Nanos::from_micros(6250);

#[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// qref.
    target: Option<Amount>,
    period: Option<Nanos>,
    rtt: Option<Nanos>,
    flows: Option<u32>,
    a: Option<f64>,
    b: Option<f64>,
    mark_up_to: Option<f64>,
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        self.design().check(link)?;
        within("a", self.a.unwrap_or(1.0), 1e-15..=1.0)?;
        within("b", self.b.unwrap_or(0.0), 0.0..=1.0)?;
        let both = "give both, or neither to derive them from `rtt` and `flows`";
        match (self.a, self.b) {
            (Some(_), None) => Err(Invalid::new("a", "`a` is given without `b`", both)),
            (None, Some(_)) => Err(Invalid::new("b", "`b` is given without `a`", both)),
            (Some(a), Some(b)) if b >= a => {
                Err(Invalid::new("b", "`b` is not below `a`", "use a little less than `a`"))
            }
            _ => Ok(()),
        }
    }
}

impl Scheme for Config {
    const MAX_LEVEL: f64 = 1.0;

    fn design(&self) -> Design {
        let Self { target, rtt, flows, mark_up_to, .. } = *self;
        Design { target, rtt, flows, mark_up_to, period: self.period.unwrap_or(DEFAULT_PERIOD) }
    }

    /// p += a (q - qref) - b (q_old - qref).
    fn gains(&self, link: &Link) -> Gains {
        match self.a.zip(self.b) {
            Some((a, b)) => Gains { proportional: b, integral: a - b },
            None => self.design().gains(link),
        }
    }

    fn probability(level: f64) -> f64 {
        level
    }
}

pub(crate) type Law = Level;
pub(crate) type Pi = Regulator<Config>;
