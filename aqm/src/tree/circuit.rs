//! One direction of a circuit, as all workers share it. A packet that passes touches nothing else of it.

use std::ops::AddAssign;

use bytemuck::Zeroable;

use super::Plan;
use super::atomics::{SharedU32, SharedU64};
use super::clock::{Clock, Prices};
use super::schedule::Tags;
use crate::diffserv::BEST_EFFORT;

/// How far a circuit may run ahead of its maximum. It covers a late worker, and is 3.5% of 100 ms.
pub(super) const BURST_TOLERANCE_NS: u64 = 3_500_000;
/// Packets and bytes share a word, so that both cost one atomic addition.
const BYTE_BITS: u32 = 36;

#[derive(Zeroable)]
#[repr(C, align(64))]
pub(super) struct Circuit {
    /// Keeps it to its maximum.
    pub(super) clock: Clock,
    pub(super) tags: Tags,
    sent: SharedU64,
    waited_us: SharedU64,
    pub(super) prices: Prices,
    site: SharedU32,
    /// Holds an [`ActiveParts`].
    active_parts: SharedU32,
    drops: SharedU32,
    marks: SharedU32,
}

/// For each class, a byte with the number of the circuit's parts in which it has packets.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct ActiveParts(u32);

impl ActiveParts {
    #[inline(always)]
    const fn shift(class: usize) -> usize {
        8 * (BEST_EFFORT - class)
    }

    #[inline(always)]
    pub(super) fn count(self, class: usize) -> u8 {
        (self.0 >> Self::shift(class)) as u8
    }

    #[inline(always)]
    pub(super) fn is_best_effort_only(self) -> bool {
        self.0 <= u8::MAX.into()
    }
}

/// A reading of a circuit's counters. They wrap after 68 GB, so only differences have meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CounterSnapshot {
    sent: u64,
    waited_us: u64,
    excess_bytes: u64,
    drops: u32,
    marks: u32,
}

/// What a circuit did in some time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The packets that it sent.
    pub packets: u64,
    /// Their bytes, as the shaper charges them.
    pub bytes: u64,
    /// The sum of their waits.
    pub waited_us: u64,
    /// The packets that it dropped.
    pub drops: u64,
    /// Those that it gave a congestion mark.
    pub marks: u64,
    /// Those of `bytes` that it would have dropped, had it not only [observed](super::TreeShaper::observe).
    pub excess_bytes: u64,
}

impl CounterSnapshot {
    /// What has happened since an `earlier` reading.
    #[inline]
    pub fn since(self, earlier: Self) -> Usage {
        let sent = self.sent.wrapping_sub(earlier.sent);
        Usage {
            packets: sent >> BYTE_BITS,
            bytes: sent % (1 << BYTE_BITS),
            waited_us: self.waited_us.wrapping_sub(earlier.waited_us),
            drops: self.drops.wrapping_sub(earlier.drops).into(),
            marks: self.marks.wrapping_sub(earlier.marks).into(),
            excess_bytes: self.excess_bytes.wrapping_sub(earlier.excess_bytes),
        }
    }
}

impl AddAssign for Usage {
    #[inline]
    fn add_assign(&mut self, more: Self) {
        self.packets += more.packets;
        self.bytes += more.bytes;
        self.waited_us += more.waited_us;
        self.drops += more.drops;
        self.marks += more.marks;
        self.excess_bytes += more.excess_bytes;
    }
}

impl Circuit {
    pub(super) fn set(&self, site: u32, plan: Plan) {
        self.prices.set(plan, &self.clock);
        self.site.set(site);
    }

    #[inline(always)]
    pub(super) fn site(&self) -> u32 {
        self.site.get()
    }

    #[inline(always)]
    pub(super) fn is_closed(&self) -> bool {
        self.prices.at_max.get() == f32::INFINITY
    }

    /// Whether no worker holds a packet of it.
    #[inline(always)]
    pub(super) fn is_idle(&self) -> bool {
        self.active_parts.get() == 0
    }

    #[inline(always)]
    pub(super) fn active_parts(&self) -> ActiveParts {
        ActiveParts(self.active_parts.get())
    }

    /// Notes that a part now has packets in `class`, or no longer has.
    #[inline(always)]
    pub(super) fn set_active(&self, class: usize, is_active: bool, is_contended: bool) {
        let one = 1_u32 << ActiveParts::shift(class);
        self.active_parts.add(if is_active { one } else { one.wrapping_neg() }, is_contended);
    }

    #[inline(always)]
    pub(super) fn count_sent(&self, packets: u32, bytes: u32, is_contended: bool) {
        self.sent.add(u64::from(packets) << BYTE_BITS | u64::from(bytes), is_contended);
    }

    /// Adds to every counter, and leaves alone those that do not change.
    #[inline(always)]
    pub(super) fn count(&self, usage: &Usage, is_contended: bool) {
        if usage.packets > 0 {
            self.count_sent(usage.packets as u32, usage.bytes as u32, is_contended);
            self.waited_us.add(usage.waited_us, is_contended);
        }
        for (counter, more) in [(&self.drops, usage.drops), (&self.marks, usage.marks)] {
            if more > 0 {
                counter.add(more as u32, is_contended);
            }
        }
    }

    pub(super) fn counters(&self, excess_bytes: u64) -> CounterSnapshot {
        CounterSnapshot {
            excess_bytes,
            sent: self.sent.get(),
            waited_us: self.waited_us.get(),
            drops: self.drops.get(),
            marks: self.marks.get(),
        }
    }
}
