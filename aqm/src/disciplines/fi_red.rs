//! FI-RED: RED that marks a flow less by as much as earlier hops have marked it.
//!
//! Steps and equations are those of §4 of the paper, which `docs/disciplines.md` cites.

use std::mem;
use std::ops::Range;

use fastrand::Rng;

use super::red::{Detector, table_with};
use crate::burst::LANES;
use crate::discipline::{Discipline, Fixed, Settings};
use crate::invalid::within;
use crate::queue::Queue;
use crate::{Burst, Ecn, Invalid, Link, Parameters};

/// The default table has an entry for each 50 kbit/s.
const RATE_PER_ENTRY: u64 = 50_000;
/// An estimate this small is zero. Decaying it further would end in slow subnormal numbers.
const NEGLIGIBLE: f32 = 1e-9;

table_with! {
    /// ν.
    nu: Option<f64>,
    /// Entries in the table of flows.
    table: Option<u32>,
}

impl Config {
    fn nu(&self) -> f64 {
        self.nu.unwrap_or(0.01)
    }

    fn table(&self, link: &Link) -> usize {
        self.table.map_or((link.rate.0 / RATE_PER_ENTRY).clamp(4096, 1 << 20), u64::from) as usize
    }
}

impl Settings for Config {
    fn check(&self, link: &Link) -> Result<(), Invalid> {
        self.red().check(link)?;
        within("nu", self.nu(), 1e-5..=1.0)?;
        within("table", self.table(link), 1..=16_000_000)
    }
}

/// A flow that has arrived with marks. Any other flow needs no entry.
#[derive(Clone, Copy, Default)]
struct Entry {
    flow: u32,
    /// p_c(i): the share of its packets that arrive marked.
    marked: f32,
}

pub(crate) type Law = Fixed;

pub(crate) struct FiRed {
    detector: Detector,
    flows: Flows,
    rng: Rng,
}

/// What is known of the flows that arrive with marks.
struct Flows {
    nu: f32,
    table: Box<[Entry]>,
    /// Entries whose estimate is above zero.
    tracked: usize,
}

impl Flows {
    /// Takes in a packet (equation 5), and returns its flow's p_c.
    #[inline]
    fn estimate(&mut self, flow: u32, ecn: Ecn) -> f32 {
        let slot = (u64::from(flow) * self.table.len() as u64) >> 32;
        let entry = &mut self.table[slot as usize];
        let gain = self.nu * f32::from(u8::from(ecn == Ecn::Marked));
        if entry.flow == flow && entry.marked > 0.0 {
            entry.marked = entry.marked * (1.0 - self.nu) + gain;
            if entry.marked < NEGLIGIBLE {
                entry.marked = 0.0;
                self.tracked -= 1;
            }
            // Step 2: a packet that cannot be marked meets plain RED.
            return if ecn == Ecn::NotCapable { 0.0 } else { entry.marked };
        }
        if ecn != Ecn::Marked {
            return 0.0;
        }
        // Marks wear down another flow's entry, so one that has ended gives way.
        if entry.marked > gain {
            entry.marked -= gain;
            return 0.0;
        }
        self.tracked += usize::from(entry.marked == 0.0);
        *entry = Entry { flow, marked: gain };
        gain
    }

    #[inline]
    fn pick<H>(
        &mut self,
        detector: &mut Detector,
        burst: &Burst<H>,
        batch: Range<usize>,
        rng: &mut Rng,
    ) -> u64 {
        if self.tracked == 0 && batch.clone().all(|lane| burst.ecn(lane) != Ecn::Marked) {
            return detector.pick(batch.len(), rng);
        }
        let reliefs = &mut [0.0; LANES][..batch.len()];
        for (relief, lane) in reliefs.iter_mut().zip(batch) {
            *relief = self.estimate(burst.flows[lane], burst.ecn(lane));
        }
        // Equation 7, in a loop of its own so that it divides a vector at a time.
        reliefs.iter_mut().for_each(|relief| *relief /= 2.0 - *relief);
        detector.pick_relieved(reliefs, rng)
    }
}

impl<H> Discipline<H> for FiRed {
    type Config = Config;
    type Law = Law;

    fn new(config: &Config, link: &Link, seed: u64) -> Self {
        Self {
            detector: Detector::new(&config.red(), link),
            flows: Flows {
                nu: config.nu() as f32,
                // Not zeros, so that its pages are touched now.
                table: vec![Entry { flow: 1, marked: 0.0 }; config.table(link)].into(),
                tracked: 0,
            },
            rng: Rng::with_seed(seed),
        }
    }

    #[inline]
    fn judge(&mut self, burst: &mut Burst<H>, queue: &mut Queue<H>) {
        self.detector.judge(burst, queue, |detector, burst, batch, _| {
            (self.flows.pick(detector, burst, batch, &mut self.rng), 0)
        });
    }

    fn observe(&mut self, _queue: &Queue<H>) -> Law {
        Fixed
    }

    fn parameters(&self, _queue: &Queue<H>) -> Parameters {
        self.detector.parameters().with("tracked", self.flows.tracked as f64)
    }

    fn inherit(&mut self, previous: &mut Self, _queue: &Queue<H>) {
        self.detector.inherit(&previous.detector);
        if self.flows.table.len() == previous.flows.table.len() {
            mem::swap(&mut self.flows.table, &mut previous.flows.table);
            self.flows.tracked = previous.flows.tracked;
        }
    }
}
