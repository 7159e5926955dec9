//! DropTail: queue everything that fits.

use crate::discipline::{Discipline, Fixed, Settings};
use crate::queue::Queue;
use crate::{Burst, Link};

/// DropTail has no settings.
#[derive(Clone, Debug, Default, PartialEq, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {}

impl Settings for Config {}

pub(crate) type Law = Fixed;

pub(crate) struct DropTail;

impl<H> Discipline<H> for DropTail {
    type Config = Config;
    type Law = Law;

    fn new(_config: &Config, _link: &Link, _seed: u64) -> Self {
        Self
    }

    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        queue.admit_all(burst);
    }

    fn observe(&mut self, _queue: &Queue<H>) -> Law {
        Fixed
    }
}
