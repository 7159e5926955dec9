//! DropTail: queue everything that fits.

use std::vec::Drain;

use crate::discipline::{Discipline, Fixed, Settings};
use crate::queue::Queue;
use crate::{Link, Packet};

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

    fn enqueue(&mut self, mut burst: Drain<'_, Packet<H>>, queue: &mut Queue<H>) {
        let count = burst.len();
        queue.admit_next(&mut burst, count, |_| {});
    }

    fn observe(&mut self, _queue: &Queue<H>) -> Law {
        Fixed
    }
}
