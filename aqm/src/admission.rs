//! Acts on the verdicts for a whole burst at once, so that a discipline's own loop only decides.

use simd::lanes;

use crate::burst::{Burst, mask};
use crate::queue::Queue;
use crate::{DropReason, Volume};

impl<H> Queue<H> {
    /// Admits all of `burst` that fits.
    #[inline]
    pub(crate) fn admit_all(&mut self, burst: &mut Burst<H>) {
        self.settle(burst, burst.all(), 0, 0);
    }

    /// Admits the lanes `offered`, but signals congestion with those in `hits`: by a mark where
    /// `may_mark` and the packet allow it, or else by a drop. Returns the lanes that did not fit.
    #[inline]
    pub(crate) fn settle(
        &mut self,
        burst: &mut Burst<H>,
        offered: u64,
        hits: u64,
        may_mark: u64,
    ) -> u64 {
        let volume = burst.volume(offered);
        let fits = self.has_room(self.backlog, volume);
        if hits == 0 && fits {
            self.backlog += volume;
            return 0;
        }
        let marks = if self.link.ecn { burst.markable(hits & may_mark) } else { 0 };
        let drops = hits & !marks;
        // A full queue counts as an overflow even for a hit, since control laws must see it.
        let overflows = if fits { 0 } else { self.overflows(burst, offered, drops) };
        self.backlog += volume;
        let early = self.refuse(burst, drops & !overflows, DropReason::Early);
        let full = self.refuse(burst, overflows, DropReason::Overflow);
        self.backlog -= early + full;
        self.counters.marks += burst.mark(marks & !overflows);
        overflows
    }

    /// Admits the lanes from `first` on, but signals congestion with each that `chosen` picks.
    #[inline]
    pub(crate) fn screen(
        &mut self,
        burst: &mut Burst<H>,
        first: usize,
        may_mark: bool,
        mut chosen: impl FnMut() -> bool,
    ) {
        let hits = mask(&burst.wires[first..burst.len()], |_| chosen()) << first;
        self.settle(burst, burst.all() >> first << first, hits, if may_mark { hits } else { 0 });
    }

    /// Drops the lanes `chosen`, and returns their volume.
    #[inline]
    pub(crate) fn refuse(
        &mut self,
        burst: &mut Burst<H>,
        chosen: u64,
        reason: DropReason,
    ) -> Volume {
        if chosen == 0 {
            return Volume::default();
        }
        let volume = burst.volume(chosen);
        burst.drops[reason as usize] |= chosen;
        self.counters.count_drops(reason, volume);
        volume
    }

    /// Whether `more` may join `backlog`.
    #[inline(always)]
    fn has_room(&self, backlog: Volume, more: Volume) -> bool {
        backlog.packets + more.packets <= self.link.limit_packets
            && backlog.bytes + more.bytes <= self.link.limit_bytes
    }

    /// The lanes of `offered` that find the queue full, if all but `drops` join it in turn.
    fn overflows(&self, burst: &Burst<H>, offered: u64, drops: u64) -> u64 {
        let (mut backlog, mut overflows) = (self.backlog, 0);
        for lane in lanes(offered) {
            if backlog.packets >= self.link.limit_packets {
                return overflows | offered >> lane << lane;
            }
            let packet = Volume { packets: 1, bytes: burst.wires[lane].into() };
            // An empty queue takes a frame of any size.
            if !self.has_room(backlog, packet) && backlog.packets > 0 {
                overflows |= 1 << lane;
            } else if drops >> lane & 1 == 0 {
                backlog += packet;
            }
        }
        overflows
    }
}
