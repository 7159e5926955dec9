//! Spares a flow that has heeded its last signal.
//!
//! Debt outlives the overshoot that caused it. A sender that has slowed to below the fair rate is
//! already repaying, and another signal would only make it halve again.

use super::sketch::Ticks;
use crate::Nanos;

/// Times and debts are kept in units of 1.05 ms. Time then wraps after 69 s, so an old record can
/// spare a flow once more. Its debt still bounds it.
const NANOS_SHIFT: u32 = 20;
const TICKS_SHIFT: u32 = 17;
const RECORDS: usize = 1 << 14;
/// A flow must go this long without a signal. A flood never does.
const QUIET: u16 = 20;
/// It must repay one unit of debt in this many of time.
const REPAYMENT: u16 = 16;

#[derive(Clone, Copy, Default)]
#[repr(align(4))]
struct Record {
    time: u16,
    debt: u16,
}

/// The last signal to each flow. Flows that share a record mostly lose their respite.
pub(super) struct Respite(Box<[Record; RECORDS]>);

impl Respite {
    pub(super) fn new() -> Self {
        // Not zeroes, which would leave the page faults to the first packets.
        Self(Box::new([Record { time: 1, debt: 0 }; RECORDS]))
    }

    /// Whether a flow with too much `debt` is spared. If not, notes that it gets a signal.
    #[inline(always)]
    pub(super) fn spares(&mut self, flow: u32, debt: Ticks, now: Nanos) -> bool {
        let record = &mut self.0[(flow >> 9) as usize % RECORDS];
        let (time, debt) = ((now.0 >> NANOS_SHIFT) as u16, (debt >> TICKS_SHIFT) as u16);
        let age = time.wrapping_sub(record.time);
        let spared = (age > QUIET) & (debt + age / REPAYMENT < record.debt);
        if !spared {
            *record = Record { time, debt };
        }
        spared
    }
}
