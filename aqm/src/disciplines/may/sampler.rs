//! Compares each packet of a burst with h samples of the list (§3, "Dropping packets").

use fastrand::Rng;

use super::config::{Config, Mode, Sampling};
use super::kernel::{BLOCK, Compare, Job, Keys, keys};
use super::list::{List, Start, tag};
use crate::Packet;
use crate::batch::{self, BATCH};
use crate::link::TYPICAL_PACKET;

/// The tags of a batch. The spare place lets each be compared with the next in one even loop.
pub(super) type Tags = [u32; BATCH + 1];

const FRACTION_BITS: u32 = 40;
/// Fewer samples than this are cheaper drawn one by one. So small an h also means few flows,
/// whose packets would hit together if they shared a window.
const LEAST_WINDOW: usize = 4;
/// Fewer packets than this are not worth screening together.
const LEAST_SHARED: usize = 4;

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

/// A bit for each packet of a batch.
#[derive(Default)]
pub(super) struct Verdicts {
    /// It matched a sample.
    pub(super) hits: u64,
    /// Its flow may be known to the penalty box. Without the bit, it is not.
    pub(super) suspects: u64,
}

/// The comparison of one batch. It also fills in `tags`.
pub(super) struct Trial<'a, H> {
    pub(super) packets: &'a [Packet<H>],
    pub(super) tags: &'a mut Tags,
    pub(super) sampler: Sampler,
    pub(super) list: &'a List,
    /// The flows that the penalty box knows.
    pub(super) known: &'a [u32],
    pub(super) rng: &'a mut Rng,
}

impl<H> Job for Trial<'_, H> {
    type Output = Verdicts;

    #[inline(always)]
    fn run(mut self, compare: impl Compare) -> Verdicts {
        for (slot, packet) in self.tags.iter_mut().zip(self.packets) {
            *slot = tag(packet.flow);
        }
        let count = self.packets.len();
        if count < LEAST_SHARED {
            let mut suspects = 0;
            for index in 0..count {
                suspects |= u64::from(compare.contains(self.known, self.tags[index])) << index;
            }
            return Verdicts { hits: self.each_alone(compare, self.everyone()), suspects };
        }
        let blocks = self.tags.as_chunks().0;
        let keys = [keys(&blocks[0]), keys(&blocks[1])];
        let keys = &keys[..count.div_ceil(BLOCK)];
        let suspects = screen(compare, self.known, keys) & self.everyone();
        Verdicts { hits: self.together(compare, keys), suspects }
    }
}

impl<H> Trial<'_, H> {
    #[inline(always)]
    fn everyone(&self) -> u64 {
        batch::all(self.packets.len())
    }

    /// Screens the batch against a shared window, then checks in full the few packets that may match.
    #[inline(always)]
    fn together(&mut self, compare: impl Compare, keys: &[Keys]) -> u64 {
        let largest = match self.sampler.mode {
            Mode::Bytes => self.packets.iter().fold(0, |most, packet| packet.wire.max(most)),
            Mode::Packets => 0,
        };
        // Decided before any draw, which would otherwise bias the rounding.
        if self.sampler.samples(largest, 0) < LEAST_WINDOW
            || self.sampler.sampling == Sampling::Separate
        {
            return self.each_alone(compare, self.everyone());
        }
        // A train would be dropped whole if it shared a window. So the first packets of all
        // trains share one, their second packets another, and so on.
        let followers = self.followers() & self.everyone();
        let (mut waiting, mut round) = (self.everyone(), self.everyone() & !followers);
        let mut hits = 0;
        while round.count_ones() as usize >= LEAST_SHARED {
            let (dither, start) = (self.rng.u64(..), self.list.start(self.rng));
            let mut candidates = 0;
            for piece in self.list.window(start, self.sampler.samples(largest, dither)) {
                candidates |= screen(compare, piece, keys);
            }
            for index in bits(candidates & round) {
                let samples = self.sampler.samples(self.packets[index].wire, dither);
                hits |= u64::from(self.in_window(compare, index, start, samples)) << index;
            }
            waiting &= !round;
            round = round << 1 & followers;
        }
        hits | self.each_alone(compare, waiting)
    }

    /// The packets of the same flow as the one before.
    #[inline(always)]
    fn followers(&self) -> u64 {
        let mut same_as_next = 0;
        for index in 0..BATCH {
            same_as_next |= u64::from(self.tags[index] == self.tags[index + 1]) << index;
        }
        same_as_next << 1
    }

    /// Draws fresh samples for each packet in `chosen`.
    #[inline(always)]
    fn each_alone(&mut self, compare: impl Compare, chosen: u64) -> u64 {
        if self.sampler.scale == 0 {
            return 0;
        }
        let mut hits = 0;
        for index in bits(chosen) {
            let samples = self.sampler.samples(self.packets[index].wire, self.rng.u64(..));
            let hit = if samples < LEAST_WINDOW || self.sampler.sampling == Sampling::Separate {
                (0..samples).any(|_| self.list.draw(self.rng) == self.tags[index])
            } else {
                let start = self.list.start(self.rng);
                self.in_window(compare, index, start, samples)
            };
            hits |= u64::from(hit) << index;
        }
        hits
    }

    #[inline(always)]
    fn in_window(&self, compare: impl Compare, index: usize, start: Start, samples: usize) -> bool {
        let mut found = false;
        for piece in self.list.window(start, samples) {
            found |= !piece.is_empty() && compare.contains(piece, self.tags[index]);
        }
        found
    }
}

#[inline(always)]
fn screen(compare: impl Compare, slots: &[u32], blocks: &[Keys]) -> u64 {
    let mut found = 0;
    if !slots.is_empty() {
        for (block, keys) in blocks.iter().enumerate() {
            found |= u64::from(compare.screen(slots, keys)) << (block * BLOCK);
        }
    }
    found
}

/// The places of the set bits, lowest first.
#[inline(always)]
pub(super) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}
