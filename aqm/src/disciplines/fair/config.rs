//! The `fair` table.

use crate::discipline::Settings;
use crate::invalid::within;
use crate::{Invalid, Link, Nanos};

#[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// The mean wait on a full link. Without it, that follows the number of flows.
    pub(super) target: Option<Nanos>,
}

pub(super) const DEFAULT_TARGET: Nanos = Nanos::from_millis(5);

impl Settings for Config {
    fn check(&self, _link: &Link) -> Result<(), Invalid> {
        within(
            "target",
            self.target.unwrap_or(DEFAULT_TARGET),
            Nanos::from_micros(100)..=Nanos::from_secs(1),
        )
    }
}
