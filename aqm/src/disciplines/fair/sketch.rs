//! When each flow would finish sending at the fair rate, in memory of a fixed size.

use std::hint::select_unpredictable;

use crate::Nanos;

/// An instant on the sketch's own clock, or a span, in units of 8 ns.
pub(super) type Ticks = u32;

const TICK_SHIFT: u32 = 3;
pub(super) const TICKS_PER_SECOND: f64 = 1e9 / (1 << TICK_SHIFT) as f64;
/// The clock is wound back to here, 4.3 s, whenever it reaches `LATEST`, 12.9 s. That leaves the
/// cells 21 s of future, so that no comparison needs to allow for a wrap.
const EARLIEST: Ticks = 1 << 29;
const LATEST: Ticks = 3 << 29;
/// The most that a flow may be ahead and still be charged, and the most that one packet costs.
pub(super) const MAX_DEBT: Ticks = 1 << 30;

/// A cell's lowest bit says that a packet charged to it may still be in the FIFO.
const QUEUED: Ticks = 1;
/// One for each value of half a flow's hash.
const CELLS: usize = 1 << 16;
/// A flow that has been silent for no longer than this still has its share of the link. Any longer,
/// and web transfers that have ended would let the fair rate fall far below the others' shares.
const ACTIVE: Nanos = Nanos::from_millis(100);
/// The cells that [`Sketch::horizon`] looks at.
const SAMPLE: usize = 256;

/// A count-min sketch with conservative update. A flow has two cells, and neither is ever earlier
/// than its finish time. So the earlier one is exact unless other flows run ahead in both.
pub(super) struct Sketch {
    cells: Box<[Ticks; CELLS]>,
    /// The caller's time, in ticks, at which the clock read zero. It may be negative.
    origin: i64,
}

/// A flow's two cells, as they were read.
#[derive(Clone, Copy)]
pub(super) struct Entry([(u16, Ticks); 2]);

impl Entry {
    #[inline(always)]
    pub(super) fn finish(self) -> Ticks {
        self.0[0].1.min(self.0[1].1)
    }

    /// Whether the flow may have a packet in a FIFO whose head arrived at `oldest`.
    #[inline]
    pub(super) fn may_be_queued(self, oldest: Ticks) -> bool {
        holds_queued(self.0[0].1, oldest) & holds_queued(self.0[1].1, oldest)
    }
}

/// A packet finishes after it arrives, so a cell that is earlier than the head has none behind it.
#[inline]
fn holds_queued(cell: Ticks, oldest: Ticks) -> bool {
    (cell & QUEUED != 0) & (cell >= oldest)
}

/// `max`, but for the lowest bit, which is not time. The compiler turns an exact `max` into a branch
/// whatever the hint, and which of two cells is ahead cannot be predicted.
#[inline(always)]
pub(super) fn later(a: Ticks, b: Ticks) -> Ticks {
    select_unpredictable(a | QUEUED < b, b, a)
}

pub(super) fn ticks(span: Nanos) -> Ticks {
    (span.0 >> TICK_SHIFT).try_into().unwrap_or(Ticks::MAX)
}

impl Sketch {
    pub(super) fn new() -> Self {
        // Not zeroes, which would leave the page faults to the first packets.
        let cells = vec![2; CELLS].try_into().expect("the length is CELLS");
        Self { cells, origin: -i64::from(EARLIEST) }
    }

    /// The clock's reading at `now`.
    #[inline]
    pub(super) fn clock(&mut self, now: Nanos) -> Ticks {
        let reading = (now.0 >> TICK_SHIFT) as i64 - self.origin;
        if reading < i64::from(LATEST) {
            return reading as Ticks;
        }
        self.wind_back(reading - i64::from(EARLIEST));
        EARLIEST
    }

    /// One vectorised pass every 8.6 s.
    #[cold]
    fn wind_back(&mut self, span: i64) {
        self.origin += span;
        let span = Ticks::try_from(span).unwrap_or(Ticks::MAX) & !QUEUED;
        for cell in self.cells.iter_mut() {
            *cell = cell.saturating_sub(span) | *cell & QUEUED;
        }
    }

    #[inline(always)]
    pub(super) fn entry(&self, flow: u32) -> Entry {
        let read = |index: u16| (index, self.cells[usize::from(index)]);
        Entry([read(flow as u16), read((flow >> 16) as u16)])
    }

    /// Moves a flow's finish time on, for a packet that joins the FIFO.
    #[inline(always)]
    pub(super) fn charge(&mut self, entry: Entry, finish: Ticks) {
        for (index, cell) in entry.0 {
            self.cells[usize::from(index)] = later(cell, finish) | QUEUED;
        }
    }

    /// The same, for a packet that overtakes a FIFO whose head arrived at `oldest`.
    #[inline]
    pub(super) fn charge_express(&mut self, entry: Entry, finish: Ticks, oldest: Ticks) {
        for (index, cell) in entry.0 {
            let queued = Ticks::from(holds_queued(cell, oldest));
            self.cells[usize::from(index)] = later(cell, finish) & !QUEUED | queued;
        }
    }

    /// About how many flows have sent lately, or are in debt. A flow may pause for `gap`.
    pub(super) fn active_flows(&self, now: Ticks, gap: Ticks) -> f64 {
        let since = now - gap.clamp(ticks(ACTIVE), EARLIEST / 2);
        let stale = self.cells.iter().map(|&cell| u32::from(cell < since)).sum::<u32>();
        // Each flow leaves a cell alone with the chance e^(-2 / CELLS).
        -(f64::from(stale.max(1)) / CELLS as f64).ln() * CELLS as f64 / 2.0
    }

    /// How far back the sketch can tell a flow that it has seen from one that it has not: the age
    /// of the newest third of its cells. One new flow in nine finds both its cells among those.
    pub(super) fn horizon(&self, now: Ticks, rng: &mut fastrand::Rng) -> Ticks {
        let (samples, _) = self.cells.as_chunks::<SAMPLE>();
        let mut sample = samples[rng.usize(..samples.len())];
        now.saturating_sub(*sample.select_nth_unstable(SAMPLE * 2 / 3).1)
    }
}
