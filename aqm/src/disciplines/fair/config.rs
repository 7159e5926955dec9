//! The `fair` table.

use crate::discipline::Settings;
use crate::invalid::within;
use crate::{Invalid, Link, Nanos};

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    /// The mean delay of a full link's FIFO.
    pub(super) target: Nanos,
}

impl Default for Config {
    fn default() -> Self {
        Self { target: Nanos::from_millis(5) }
    }
}

impl Settings for Config {
    fn check(&self, _link: &Link) -> Result<(), Invalid> {
        within("target", self.target, Nanos::from_micros(100)..=Nanos::from_secs(1))
    }
}
