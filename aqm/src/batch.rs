//! Acts on the verdicts of a whole batch at once, so that a discipline's own loop only decides.

use std::hint::select_unpredictable;
use std::vec::Drain;

use crate::queue::Queue;
use crate::{DropReason, Ecn, Packet, Volume};

/// The most packets judged together: one for each bit of a word.
pub(crate) const BATCH: usize = 64;
/// Up to this many packets, a branch for each costs less than sorting them.
const FEW: usize = 4;

/// A bit for each of `count` packets, from 1 to [`BATCH`].
#[inline]
pub(crate) fn all(count: usize) -> u64 {
    u64::MAX >> (BATCH - count)
}

/// A bit for each of `items` that is `chosen`. There are 1 to [`BATCH`] of them.
#[inline(always)]
pub(crate) fn mask<T>(items: &[T], mut chosen: impl FnMut(&T) -> bool) -> u64 {
    // Doubling is one instruction, where a shift by a variable is several.
    let reversed = items.iter().fold(0, |mask: u64, item| mask * 2 + u64::from(chosen(item)));
    reversed.reverse_bits() >> (BATCH - items.len())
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
        self.settle_each(burst, count, hits, if may_mark { hits } else { 0 });
    }

    /// As [`settle`](Self::settle), with a bit in `may_mark` for each of the hits.
    #[inline]
    pub(crate) fn settle_each(
        &mut self,
        burst: &mut Drain<'_, Packet<H>>,
        count: usize,
        hits: u64,
        may_mark: u64,
    ) {
        if hits == 0 {
            self.admit_next(burst, count, |_| {});
        } else if count > FEW && self.has_room_for(&burst.as_slice()[..count]) {
            self.sort(burst, count, hits, may_mark);
        } else {
            for (index, packet) in burst.take(count).enumerate() {
                self.settle_one(packet, hits >> index & 1 == 1, may_mark >> index & 1 == 1);
            }
        }
    }

    /// As [`settle`](Self::settle), for one packet.
    #[inline]
    pub(crate) fn settle_one(&mut self, packet: Packet<H>, hit: bool, may_mark: bool) {
        if !hit || !self.has_room(&packet) {
            self.admit(packet);
        } else if may_mark {
            self.signal(packet);
        } else {
            self.discard(packet, DropReason::Early);
        }
    }

    /// Settles a batch that fits. Hits are random, so nothing here branches on one.
    #[inline(never)]
    fn sort(&mut self, burst: &mut Drain<'_, Packet<H>>, count: usize, hits: u64, may_mark: u64) {
        let (mut marks, mut rest) = (0, if self.link.ecn { may_mark } else { 0 });
        while rest != 0 {
            let index = rest.trailing_zeros();
            let ecn = burst.as_slice()[index as usize].ecn;
            marks |= u64::from(ecn != Ecn::NotCapable) << index;
            self.counters.marks += u64::from(ecn == Ecn::Capable);
            rest &= rest - 1;
        }
        let drops = hits & !marks;
        let marked = burst.take(count).map(|mut packet| {
            packet.ecn = select_unpredictable(marks & 1 == 1, Ecn::Marked, packet.ecn);
            marks >>= 1;
            packet
        });
        let mut offered = self.fifo.extend_except(marked, drops, &mut self.aside);
        let mut dropped = Volume::default();
        self.dropped.extend(self.aside[..drops.count_ones() as usize].iter_mut().map(|slot| {
            let Some(packet) = slot.take() else { unreachable!("it was just set aside") };
            dropped += Volume::of(&packet);
            packet.dropped_for(DropReason::Early)
        }));
        self.counters.count_drops(DropReason::Early, dropped);
        offered -= dropped;
        self.backlog += offered;
    }
}
