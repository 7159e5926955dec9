//! One direction of a site, as all workers share it.
//!
//! Its clock keeps it to its maximum, whatever else happens. Its [`Schedule`] says which child is
//! next while children have to wait, and its tags are its own place in its parent's schedule.

use bytemuck::Zeroable;

use super::clock::{Clock, Prices, burst_cost_ns, cost_ns};
use super::schedule::{Child, Schedule, Tags};
use super::{Plan, SiteId, Tree};
use crate::Rate;
use crate::link::FULL_FRAME;

/// A packet this small can be *light*: it leaves at once, up to a frame ahead of every limit.
pub(super) const LIGHT_BYTES: u16 = 320;
/// What a slow clock saves up beside its time, since a packet may have to wait for another's frame.
/// With a light packet and its frame, a burst is then within two frames.
pub(super) const SAVED_BYTES: u32 = FULL_FRAME as u32 - LIGHT_BYTES as u32;
/// The time that a site saves up. It covers a worker that is late.
const CREDIT_NS: u64 = 2_700_000;
/// A root saves less once nothing has waited for it for a while, since its bursts fill the port's queue.
const IDLE_ROOT_CREDIT_NS: u64 = 500_000;
const IDLE_AFTER_NS: u64 = 1_000_000_000;
/// Packets that have not had to wait may go this much sooner than those that have.
const HEAD_START_NS: u64 = 300_000;
/// A site that has saved up this much is not what its children wait for.
const UNUSED_NS: u64 = 2_300_000;

#[derive(Zeroable)]
#[repr(C, align(64))]
pub(super) struct Site {
    pub(super) prices: Prices,
    pub(super) schedule: Schedule,
    // These lie in the second cache line, since they are written far more often.
    pub(super) clock: Clock,
    pub(super) tags: Tags,
}

impl Site {
    /// Returns the new maximum over the old one.
    pub(super) fn set(&self, plan: Plan) -> f32 {
        self.prices.set(Plan { max: plan.max.max(Rate(1)), ..plan }, &self.clock)
    }

    #[inline(always)]
    pub(super) fn child<'a>(&'a self, prices: &Prices, tags: &'a Tags) -> Child<'a> {
        Child::new(&self.schedule, self.prices.at_max.get(), prices, tags)
    }

    /// Whether its maximum lets a packet pass that may overdraw it by `overdraft_bytes`.
    #[inline]
    pub(super) fn has_room(&self, overdraft_bytes: u32, now: u64) -> bool {
        self.clock.get() <= now + HEAD_START_NS + cost_ns(overdraft_bytes, self.prices.at_max.get())
    }

    /// Charges its clock with `bytes`, of which the first packet has `first_bytes`.
    #[inline]
    pub(super) fn charge(
        &self,
        id: SiteId,
        (bytes, first_bytes): (u32, u32),
        now: u64,
        is_contended: bool,
    ) {
        let price = self.prices.at_max.get();
        let is_idle = !self.schedule.is_congested(now.saturating_sub(IDLE_AFTER_NS));
        let credit = match id.is_root() && is_idle {
            true => IDLE_ROOT_CREDIT_NS,
            false => CREDIT_NS + cost_ns(SAVED_BYTES, price),
        };
        let cost = burst_cost_ns(bytes, first_bytes, price);
        self.clock.charge(cost, now.saturating_sub(credit), is_contended);
    }
}

impl Tree {
    /// Whether a site has saved up about all that it can, so that more waiting would waste it.
    pub(super) fn is_unused(&self, id: SiteId, now: u64) -> bool {
        let site = self.site(id);
        site.clock.get() + UNUSED_NS <= now || id.is_root() && !site.schedule.is_congested(now)
    }
}
