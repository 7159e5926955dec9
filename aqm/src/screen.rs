//! For disciplines that judge each arrival alone, by chance or by its size.

use std::vec::Drain;

use crate::Packet;
use crate::batch::{BATCH, mask};
use crate::queue::Queue;

/// Admits `burst`, but signals congestion with each packet that `chosen` picks, in order.
/// Without `may_mark`, a signal is a drop even for a packet that takes ECN.
#[inline]
pub(crate) fn screen<H>(
    mut burst: Drain<'_, Packet<H>>,
    queue: &mut Queue<H>,
    may_mark: bool,
    mut chosen: impl FnMut(&Packet<H>) -> bool,
) {
    while burst.len() > 0 {
        let count = burst.len().min(BATCH);
        let signals = mask(&burst.as_slice()[..count], &mut chosen);
        queue.settle(&mut burst, count, signals, may_mark);
    }
}

/// Admits all of `burst` that fits.
#[inline]
pub(crate) fn admit_all<H>(mut burst: Drain<'_, Packet<H>>, queue: &mut Queue<H>) {
    let count = burst.len();
    queue.admit_next(&mut burst, count, |_| {});
}

/// Certainty, in the fixed point of [`odds`].
pub(crate) const CERTAIN: u64 = 1 << 48;

/// A probability in fixed point, to compare with [`draw`].
pub(crate) fn odds(probability: f64) -> u64 {
    (probability * CERTAIN as f64) as u64
}

/// Below `odds(p)` with probability p.
#[inline(always)]
pub(crate) fn draw(rng: &mut fastrand::Rng) -> u64 {
    rng.u64(..) % CERTAIN
}
