//! The `red` table: its keys, defaults and ranges. The rest of the RED family shares them.

use serde::Deserialize;

use crate::discipline::Settings;
use crate::invalid::within;
use crate::link::TYPICAL_PACKET;
use crate::{Amount, Invalid, Link};

/// The share of `limit` at which signals start.
const DEFAULT_MIN: f64 = 1.0 / 12.0;
/// Any less, and one flow's burst on a slow link would count as congestion.
const MIN_DEFAULT_MIN: Amount = Amount::Packets(5);
const MAX_OVER_MIN: f64 = 3.0;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// min_th.
    pub(crate) min: Option<Amount>,
    /// max_th.
    pub(crate) max: Option<Amount>,
    pub(crate) max_p: Option<f64>,
    /// w_q.
    pub(crate) weight: Option<f64>,
    pub(crate) gentle: Option<bool>,
    /// Whether 1/p packets must pass between two signals.
    pub(crate) wait: Option<bool>,
}

impl Config {
    /// `min` and `max` in the queue's own unit. Either one, given alone, sets the other.
    pub(crate) fn thresholds(&self, link: &Link) -> (f64, f64) {
        let [min, max] = [self.min, self.max].map(|key| key.map(|amount| link.measure(amount)));
        let least = link.measure(MIN_DEFAULT_MIN).min(link.limit() / 6.0);
        let derived = (link.limit() * DEFAULT_MIN).max(least);
        let min = min.unwrap_or(max.map_or(derived, |max| max / MAX_OVER_MIN));
        let base = if min > 0.0 { min } else { derived };
        (min, max.unwrap_or((base * MAX_OVER_MIN).min(link.limit())))
    }

    pub(crate) fn max_p(&self) -> f64 {
        self.max_p.unwrap_or(0.1)
    }

    /// By default the average spans a second of typical packets.
    pub(crate) fn weight(&self, link: &Link) -> f64 {
        self.weight.unwrap_or(-(-TYPICAL_PACKET / link.rate.bytes_per_sec()).exp_m1())
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        within("max_p", self.max_p(), 1e-9..=1.0)?;
        within("weight", self.weight(link), 1e-9..=1.0)?;
        let (min, max) = self.thresholds(link);
        if max > link.limit() {
            let cause = "`max` is above the queue's `limit`";
            return Err(Invalid::new("max", cause, "use about a quarter of `limit`"));
        }
        match (self.min, self.max) {
            _ if min < max => Ok(()),
            (_, None) => {
                let cause = "`min` is not below the queue's `limit`";
                Err(Invalid::new("min", cause, "use about a twelfth of `limit`"))
            }
            _ => Err(Invalid::new("max", "`max` is not above `min`", "use three times `min`")),
        }
    }
}

/// Declares a `Config` with RED's keys and these. serde's `flatten` would let unknown keys pass.
macro_rules! table_with {
    ($($(#[$doc:meta])* $key:ident: $type:ty,)*) => {
        #[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub(crate) struct Config {
            min: Option<$crate::Amount>,
            max: Option<$crate::Amount>,
            max_p: Option<f64>,
            weight: Option<f64>,
            gentle: Option<bool>,
            wait: Option<bool>,
            $($(#[$doc])* $key: $type,)*
        }

        impl Config {
            fn red(&self) -> $crate::disciplines::red::Config {
                let Self { min, max, max_p, weight, gentle, wait, .. } = *self;
                $crate::disciplines::red::Config { min, max, max_p, weight, gentle, wait }
            }
        }
    };
}

pub(crate) use table_with;
