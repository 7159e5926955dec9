//! A rate limit as a clock: the time at which all that was sent would have left at that rate.

use bytemuck::Zeroable;

use super::Plan;
use super::atomics::{SharedF32, SharedU64};
use crate::Rate;

/// No burst of packets is charged more than this beyond its first packet. Only a burst that was
/// allowed just before a deep cut reaches it, and would otherwise stop the clock for minutes.
const MAX_BURST_NS: u64 = 8_000_000;

/// The nanoseconds that `bytes` take at a `price`.
#[inline(always)]
pub(super) fn cost_ns(bytes: u32, price: f32) -> u64 {
    // Through i64, which converts in one instruction.
    (bytes as f32 * price + 0.5).min(1e15) as i64 as u64
}

/// The cost of a burst of `bytes`, whose first packet has `first_bytes`.
#[inline(always)]
pub(super) fn burst_cost_ns(bytes: u32, first_bytes: u32, price: f32) -> u64 {
    let cost = cost_ns(bytes, price);
    if cost < MAX_BURST_NS { cost } else { cost.min(MAX_BURST_NS + cost_ns(first_bytes, price)) }
}

#[derive(Zeroable)]
pub(super) struct Clock(SharedU64);

impl Clock {
    #[inline(always)]
    pub(super) fn get(&self) -> u64 {
        self.0.get()
    }

    #[inline]
    pub(super) fn set(&self, time: u64) {
        self.0.set(time);
    }

    /// Brings the clock up to `earliest`, and adds `cost`.
    #[inline(always)]
    pub(super) fn charge(&self, cost: u64, earliest: u64, is_contended: bool) {
        // A plain store can lose another worker's charge, but only while the rate has room to
        // spare. That saves the usual packet a locked instruction.
        if self.get() <= earliest {
            self.0.set(earliest + cost);
        } else {
            self.0.add(cost, is_contended);
        }
    }
}

/// A plan as *prices*: the nanoseconds that a byte takes at each of its rates.
#[derive(Zeroable)]
pub(super) struct Prices {
    /// Infinite if the plan has no minimum.
    pub(super) at_min: SharedF32,
    pub(super) at_max: SharedF32,
}

impl Prices {
    /// Takes on a plan, whose maximum `clock` keeps. Returns the new maximum over the old one.
    pub(super) fn set(&self, plan: Plan, clock: &Clock) -> f32 {
        let price = |rate: Rate| (8e9 / rate.0 as f64) as f32;
        let before = self.at_max.get();
        self.at_min.set(price(plan.min));
        self.at_max.set(price(plan.max));
        let change = before / price(plan.max);
        if plan.max.0 == 0 {
            clock.set(u64::MAX / 2);
        } else if change > 2.0 {
            // A frame that was charged at the old rate would hold up many at the new one.
            clock.set(0);
        }
        change
    }
}
