//! Acts on the verdicts of a whole batch at once, so that a discipline's own loop only decides.

use std::vec::Drain;

use crate::queue::Queue;
use crate::{DropReason, Packet};

/// The most packets judged together: one for each bit of a word.
pub(crate) const BATCH: usize = 64;

/// A bit for each of `count` packets, from 1 to [`BATCH`].
#[inline]
pub(crate) fn all(count: usize) -> u64 {
    u64::MAX >> (BATCH - count)
}

impl<H> Queue<H> {
    /// Admits the next `count` of `burst`, and signals congestion with those whose bit is set in
    /// `hits`: by a mark where `may_mark` and the packet allow it, or else by a drop.
    #[inline]
    pub(crate) fn settle(
        &mut self,
        burst: &mut Drain<'_, Packet<H>>,
        count: usize,
        hits: u64,
        may_mark: bool,
    ) {
        if hits == 0 {
            return self.admit_next(burst, count, |_| {});
        }
        for (index, packet) in burst.take(count).enumerate() {
            if hits >> index & 1 == 0 {
                self.admit(packet);
            } else if may_mark || !self.has_room(&packet) {
                self.signal(packet);
            } else {
                self.discard(packet, DropReason::Early);
            }
        }
    }
}
