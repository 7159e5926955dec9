//! One direction of a circuit, as all workers share it.

use std::ops::AddAssign;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;

use super::{Plan, Real, per_nano};

/// Packets and bytes share a word, so that both cost one atomic addition.
const BYTE_BITS: u32 = 36;
/// Prices are in fixed point, with this many bits below the nanosecond.
const PRICE_BITS: u32 = 16;

#[derive(Zeroable)]
#[repr(C, align(64))]
pub(super) struct Circuit {
    /// When all that it has sent would have left at its maximum.
    clock: AtomicU64,
    /// The time of a byte at that rate.
    price: AtomicU64,
    /// The [`Census`](super::part::Census) of all workers' parts. Zero if there is none.
    flows: AtomicU64,
    sent: AtomicU64,
    waited_us: AtomicU64,
    drops: AtomicU32,
    marks: AtomicU32,
    site: AtomicU32,
    pub(super) min: Real,
    pub(super) max: Real,
}

/// A reading of a circuit's counters. They wrap after 68 GB, so only differences have meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Odometer {
    sent: u64,
    waited_us: u64,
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
}

impl Odometer {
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
    }
}

/// A worker that is alone is spared the locked instruction.
#[inline(always)]
fn add(counter: &AtomicU64, more: u64, is_shared: bool) {
    if is_shared {
        counter.fetch_add(more, Relaxed);
    } else {
        counter.store(counter.load(Relaxed).wrapping_add(more), Relaxed);
    }
}

impl Circuit {
    pub(super) fn set(&self, site: u32, plan: Plan) {
        let max = per_nano(plan.max);
        if plan == Plan::CLOSED {
            self.clock.store(u64::MAX / 2, Relaxed);
        } else {
            let price = f64::from(1 << PRICE_BITS) * 1e9 / plan.max.bytes_per_sec().max(1.0);
            self.price.store(price.ceil() as u64, Relaxed);
            // One frame at a far lower rate would hold the circuit up for many at the new one.
            if max > 2.0 * self.max.get() {
                self.clock.store(0, Relaxed);
            }
        }
        self.min.set(per_nano(plan.min));
        self.max.set(max);
        self.site.store(site, Release);
    }

    #[inline(always)]
    pub(super) fn site(&self) -> u32 {
        self.site.load(Acquire)
    }

    #[inline(always)]
    pub(super) fn clock(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn flows(&self) -> u64 {
        self.flows.load(Relaxed)
    }

    /// Changes one worker's term of the census.
    #[inline]
    pub(super) fn recount(&self, before: u64, after: u64) {
        if before != after {
            self.flows.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    /// The nanoseconds that `bytes` take at its maximum.
    #[inline(always)]
    pub(super) fn cost(&self, bytes: u64) -> u64 {
        (self.price.load(Relaxed) * bytes).div_ceil(1 << PRICE_BITS)
    }

    /// Counts a packet that leaves.
    #[inline(always)]
    pub(super) fn charge(&self, wire: u16, now: u64, is_shared: bool) {
        let cost = self.cost(wire.into());
        // A plain store can lose another worker's charge, but only while the circuit is under its
        // rate. That spares the usual packet a locked instruction.
        if self.clock() <= now {
            self.clock.store(now + cost, Relaxed);
        } else {
            self.clock.fetch_add(cost, Relaxed);
        }
        add(&self.sent, 1 << BYTE_BITS | u64::from(wire), is_shared);
    }

    #[inline]
    pub(super) fn count_wait(&self, micros: u64, is_shared: bool) {
        add(&self.waited_us, micros, is_shared);
    }

    #[inline]
    pub(super) fn count_drop(&self) {
        self.drops.fetch_add(1, Relaxed);
    }

    #[inline]
    pub(super) fn count_mark(&self) {
        self.marks.fetch_add(1, Relaxed);
    }

    pub(super) fn odometer(&self) -> Odometer {
        Odometer {
            sent: self.sent.load(Relaxed),
            waited_us: self.waited_us.load(Relaxed),
            drops: self.drops.load(Relaxed),
            marks: self.marks.load(Relaxed),
        }
    }
}
