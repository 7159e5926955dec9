//! Spares a flow that has shown that it heeds signals.
//!
//! Debt outlives the overshoot that caused it. A sender that has slowed to below the fair rate is
//! already repaying, and another signal would only make it halve again. And a sender that needs
//! few signals has a long sawtooth, so it earns more depth to carry it through the trough.

use super::sketch::{MAX_DEBT, Ticks};
use crate::Nanos;

/// Records count in units of 1.05 ms. Time then wraps after 69 s, which can grant one hold-off too
/// many or cost some trust. The debt is bounded either way.
const NANOS_SHIFT: u32 = 20;
const TICKS_SHIFT: u32 = 17;
const RECORDS: usize = 1 << 13;
/// A flow that is repaying must go this long without a signal. A flood never does.
const QUIET: u32 = 20;
/// It must repay one unit of debt in this many of time.
const REPAYMENT: u32 = 16;
/// Trust grows by one a unit of time, and this much of it adds a whole depth.
const TRUST_SHIFT: u32 = 14;
/// A signal costs this many times the packet's price, so trust grows below 1.6% of loss.
const SIGNAL_COST: u32 = 64;

#[derive(Clone, Copy)]
#[repr(align(8))]
struct Record {
    tag: u16,
    time: u16,
    debt: u16,
    trust: u16,
}

/// A packet whose flow has more debt than the depth.
#[derive(Clone, Copy)]
pub(super) struct Excess {
    pub(super) flow: u32,
    pub(super) debt: Ticks,
    pub(super) cost: Ticks,
    pub(super) depth: Ticks,
}

/// The last signal to each flow. A flow that loses its record to another starts afresh.
pub(super) struct HoldOff(Box<[Record; RECORDS]>);

impl HoldOff {
    pub(super) fn new() -> Self {
        // Not zeroes, which would leave the page faults to the first packets.
        Self(Box::new([Record { tag: 1, time: 0, debt: 0, trust: 0 }; RECORDS]))
    }

    /// `None` if the packet is spared. Otherwise notes a signal, and returns the flow's own depth.
    #[inline(always)]
    pub(super) fn signal(&mut self, excess: Excess, now: Nanos) -> Option<Ticks> {
        let Excess { flow, debt, cost, mut depth } = excess;
        let record = &mut self.0[flow as usize % RECORDS];
        let (tag, time) = ((flow >> 16) as u16, (now.0 >> NANOS_SHIFT) as u16);
        let own = u32::from(record.tag == tag);
        let age = own * u32::from(time.wrapping_sub(record.time));
        let trust = (own * u32::from(record.trust) + age).min(u16::MAX.into());
        let earned = (u64::from(depth) * u64::from(trust)) >> TRUST_SHIFT;
        depth = (u64::from(depth) + earned).min(MAX_DEBT.into()) as Ticks;
        // With this packet's cost, or each hold-off could leave a higher debt to be measured from.
        let repaying = ((debt + cost) >> TICKS_SHIFT) + age / REPAYMENT < record.debt.into();
        if (debt <= depth) | (repaying & (age > QUIET)) {
            return None;
        }
        let trust = trust.saturating_sub((cost / ((1 << TICKS_SHIFT) / SIGNAL_COST)).max(1)) as u16;
        *record = Record { tag, time, debt: (debt >> TICKS_SHIFT) as u16, trust };
        Some(depth)
    }
}
