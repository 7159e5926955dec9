//! Compares each packet of a burst with h samples of the list (§3, "Dropping packets").

use fastrand::Rng;
use simd::{Job, Keys, Width, first_lanes, keys, lanes};

use super::config::{Config, Mode, Sampling};
use super::list::{List, Start, tag};
use crate::burst::LANES;
use crate::link::TYPICAL_PACKET;

/// The tags of a burst. The spare place lets each be compared with the next in one even loop.
pub(super) type Tags = [u32; LANES + 1];

/// The packets that are screened at once.
const BLOCK: usize = 32;
const FRACTION_BITS: u32 = 40;
/// Fewer samples than this are cheaper drawn one by one. So small an h also means few flows,
/// whose packets would hit together if they shared a window.
const MIN_WINDOW: usize = 4;
/// Fewer packets than this are not worth screening together.
const MIN_SHARED: usize = 4;

/// How many samples a packet is due, and how they are taken.
#[derive(Clone, Copy)]
pub(super) struct Sampler {
    mode: Mode,
    sampling: Sampling,
    /// Samples a packet or a byte, in fixed point. Zero compares nothing.
    scale: u64,
}

impl Sampler {
    pub(super) fn new(config: &Config) -> Self {
        Self { mode: config.mode, sampling: config.sampling, scale: 0 }
    }

    #[inline]
    pub(super) fn is_off(&self) -> bool {
        self.scale == 0
    }

    pub(super) fn set_h(&mut self, h: f64) {
        let unit = if self.mode == Mode::Bytes { TYPICAL_PACKET } else { 1.0 };
        self.scale = (h / unit * (1u64 << FRACTION_BITS) as f64).ceil() as u64;
    }

    /// Rounds up with the probability of the fraction, given random bits in `dither`.
    #[inline(always)]
    fn samples(&self, wire: u16, dither: u64) -> usize {
        let weight = if self.mode == Mode::Bytes { u64::from(wire) } else { 1 };
        ((self.scale * weight + (dither >> (64 - FRACTION_BITS))) >> FRACTION_BITS) as usize
    }
}

/// A bit for each packet of a burst.
#[derive(Default)]
pub(super) struct Verdicts {
    /// It matched a sample.
    pub(super) hits: u64,
    /// Its flow may be known to the penalty box. Without the bit, it is not.
    pub(super) suspects: u64,
}

/// The comparison of one burst. It also fills in `tags`.
pub(super) struct Trial<'a> {
    pub(super) flows: &'a [u32],
    /// What each packet is charged.
    pub(super) wires: &'a [u16],
    pub(super) tags: &'a mut Tags,
    pub(super) sampler: Sampler,
    pub(super) list: &'a List,
    /// The flows that the penalty box knows.
    pub(super) known: &'a [u32],
    pub(super) rng: &'a mut Rng,
}

impl Job for Trial<'_> {
    type Output = Verdicts;

    #[inline(always)]
    fn run(mut self, width: Width) -> Verdicts {
        for (slot, &flow) in self.tags.iter_mut().zip(self.flows) {
            *slot = tag(flow);
        }
        let count = self.flows.len();
        if count < MIN_SHARED {
            let mut suspects = 0;
            for index in 0..count {
                suspects |= u64::from(width.contains(self.known, self.tags[index])) << index;
            }
            return Verdicts { hits: self.each_alone(width, self.everyone()), suspects };
        }
        let blocks = self.tags.as_chunks().0;
        let keys = [keys(&blocks[0]), keys(&blocks[1])];
        let keys = &keys[..count.div_ceil(BLOCK)];
        let suspects = screen(width, self.known, keys) & self.everyone();
        Verdicts { hits: self.together(width, keys), suspects }
    }
}

impl Trial<'_> {
    #[inline(always)]
    fn everyone(&self) -> u64 {
        first_lanes(self.flows.len())
    }

    /// Screens the burst against a shared window, then checks in full the few packets that may match.
    #[inline(always)]
    fn together(&mut self, width: Width, keys: &[Keys]) -> u64 {
        let largest = match self.sampler.mode {
            Mode::Bytes => self.wires.iter().fold(0, |largest, &wire| wire.max(largest)),
            Mode::Packets => 0,
        };
        // Decided before any draw, which would otherwise bias the rounding.
        if self.sampler.samples(largest, 0) < MIN_WINDOW
            || self.sampler.sampling == Sampling::Separate
        {
            return self.each_alone(width, self.everyone());
        }
        // A train would be dropped whole if it shared a window. So the first packets of all
        // trains share one, their second packets another, and so on.
        let followers = self.followers(width) & self.everyone();
        let (mut waiting, mut round) = (self.everyone(), self.everyone() & !followers);
        let mut hits = 0;
        while round.count_ones() as usize >= MIN_SHARED {
            let (dither, start) = (self.rng.u64(..), self.list.start(self.rng));
            let mut candidates = 0;
            for piece in self.list.window(start, self.sampler.samples(largest, dither)) {
                candidates |= screen(width, piece, keys);
            }
            for index in lanes(candidates & round) {
                let samples = self.sampler.samples(self.wires[index], dither);
                hits |= u64::from(self.in_window(width, index, start, samples)) << index;
            }
            waiting &= !round;
            round = round << 1 & followers;
        }
        hits | self.each_alone(width, waiting)
    }

    /// The packets of the same flow as the one before.
    #[inline(always)]
    fn followers(&self, width: Width) -> u64 {
        width.mask(&std::array::from_fn(|index| self.tags[index] == self.tags[index + 1])) << 1
    }

    /// Draws fresh samples for each packet in `chosen`.
    #[inline(always)]
    fn each_alone(&mut self, width: Width, chosen: u64) -> u64 {
        if self.sampler.scale == 0 {
            return 0;
        }
        let mut hits = 0;
        for index in lanes(chosen) {
            let samples = self.sampler.samples(self.wires[index], self.rng.u64(..));
            let hit = if samples < MIN_WINDOW || self.sampler.sampling == Sampling::Separate {
                (0..samples).any(|_| self.list.draw(self.rng) == self.tags[index])
            } else {
                let start = self.list.start(self.rng);
                self.in_window(width, index, start, samples)
            };
            hits |= u64::from(hit) << index;
        }
        hits
    }

    #[inline(always)]
    fn in_window(&self, width: Width, index: usize, start: Start, samples: usize) -> bool {
        let mut found = false;
        for piece in self.list.window(start, samples) {
            found |= !piece.is_empty() && width.contains(piece, self.tags[index]);
        }
        found
    }
}

#[inline(always)]
fn screen(width: Width, slots: &[u32], blocks: &[Keys]) -> u64 {
    let mut found = 0;
    if !slots.is_empty() {
        for (block, keys) in blocks.iter().enumerate() {
            found |= u64::from(width.screen(slots, keys)) << (block * BLOCK);
        }
    }
    found
}
