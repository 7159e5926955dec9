//! The order in which a congested site serves its children, as all workers share it.
//!
//! This is start-time fair queuing in two *bands*. A child has a tag in each, which moves on as it
//! sends: at its minimum in the guaranteed band, and at its maximum in the excess band. The
//! guaranteed band goes first, but its virtual time may not outrun real time. So each child has its
//! minimum, and the rest goes by the maximums. No rate is estimated for that, so none can be wrong.
//!
//! Each worker publishes the least tags that wait in it, its [`Head`]. Virtual time is the least of
//! all heads, and a worker may serve tags up to one *window* beyond it.

use bytemuck::Zeroable;

use super::atomics::{SharedF32, SharedU32, SharedU64};
use super::clock::{Clock, Prices, cost_ns};
use crate::link::FULL_FRAME;

pub(super) const GUARANTEED: usize = 0;
pub(super) const EXCESS: usize = 1;
pub(super) const BANDS: [usize; 2] = [GUARANTEED, EXCESS];
/// The head of a worker in which nothing waits.
pub(super) const NO_TAG: u64 = u64::MAX;

/// Virtual time is sampled this often, or after each frame if that takes longer.
const SAMPLE_NS: u64 = 5_000_000;
/// A window is how far it moves in this part of a sample. That covers a late worker, and a longer
/// one would serve a child in bursts that its own maximum cannot make up.
const WINDOW_SAMPLES: f32 = 0.5;
const MAX_SAMPLE_NS: f32 = 2e9;
/// The speed of virtual time is a mean over about this long.
const SPEED_MEAN_NS: f32 = 20e6;
/// A site stays congested for this long after a child last had to wait, and for four samples more.
const CONGESTED_NS: u64 = 20_000_000;
/// The guaranteed band may be so many samples late, and a round of its children's frames. It makes
/// up no more than that, and never more than [`MAX_CATCH_UP_NS`].
const LATE_SAMPLES: u64 = 6;
const MAX_CATCH_UP_NS: u64 = 250_000_000;
const LEAST_SHARE: f32 = super::Plan::LEAST_SHARE as f32;

// Distances from virtual time, in windows.
/// Virtual time moves by no less, since all workers read it.
const MIN_STEP: f32 = 0.25;
/// A child that has not had to wait passes while its tag is within this.
const PASSING: f32 = 2.0;
/// A child keeps this much of the service that it has missed, as when its worker is late.
const MAX_LAG: f32 = 12.0;
/// No child can honestly be further ahead than this and so many frames.
const MAX_LEAD: f32 = 4.0;
const MAX_LEAD_FRAMES: u32 = 3;
/// Each step of a child's rank puts it this far back, which is more than workers can disagree by.
const RANK_STEP: f32 = 2.0;

/// As `BANDS.map`, which the compiler does not always inline.
#[inline(always)]
pub(super) fn each_band<T>(of_band: impl Fn(usize) -> T) -> [T; 2] {
    [of_band(GUARANTEED), of_band(EXCESS)]
}

pub(super) type Tags = [Clock; 2];

/// The least tags that wait in one worker. They are stored inverted, so that zero is [`NO_TAG`].
#[derive(Zeroable)]
pub(super) struct Head([SharedU64; 2]);

impl Head {
    #[inline(always)]
    fn get(&self, band: usize) -> u64 {
        !self.0[band].get()
    }

    #[inline(always)]
    pub(super) fn is_busy(&self) -> bool {
        self.get(EXCESS) != NO_TAG
    }

    /// Publishes each of `tags` that has moved by more than its `slack`.
    #[inline(always)]
    pub(super) fn publish(&self, tags: [u64; 2], slack: [u64; 2]) {
        for band in BANDS {
            if self.get(band).abs_diff(tags[band]) > slack[band] {
                self.0[band].set(!tags[band]);
            }
        }
    }
}

/// What a worker may do with the least tags that wait in it.
pub(super) enum Verdict {
    /// Serve this band.
    Serve(usize),
    /// Wait for other workers' tags in this band.
    Yield(usize),
}

#[derive(Zeroable)]
#[repr(C)]
pub(super) struct Schedule {
    congested_until: SharedU64,
    virtual_time: [SharedU64; 2],
    /// How far the guaranteed band's limit is behind real time, wrapping.
    guarantee_delay: SharedU64,
    window: [SharedF32; 2],
    /// Virtual time over real time. Only buffer limits and classes go by it, and no share does.
    speed: [SharedF32; 2],
    /// The mean time between samples.
    sample_ns: SharedF32,
    /// One while the busy children's minimums do not fit.
    is_overcommitted: SharedU32,
    sampled_at: SharedU64,
    sampled_time: [SharedU64; 2],
}

impl Schedule {
    /// Whether its children's tags are being kept.
    #[inline(always)]
    pub(super) fn is_congested(&self, now: u64) -> bool {
        now < self.congested_until.get()
    }

    /// Notes that children wait for the site's maximum, or for its turn in its parent.
    #[inline]
    pub(super) fn note_congestion(&self, now: u64) {
        let lasts = CONGESTED_NS + 4 * self.sample_ns.get() as u64;
        if self.congested_until.get() < now + lasts - CONGESTED_NS / 2 {
            self.congested_until.set(now + lasts);
        }
    }

    /// Call before the first child waits in a worker. After a quiet time it starts afresh.
    pub(super) fn open(&self, heads: &[Head], now: u64) {
        if self.is_congested(now) || heads.iter().any(Head::is_busy) {
            return;
        }
        for band in BANDS {
            // A window that is too small costs a little work, where a large one would be unfair.
            self.window[band].set(0.0);
            self.speed[band].set(1.0);
            self.sampled_time[band].set(self.virtual_time[band].get());
        }
        self.guarantee_delay.set(now.wrapping_sub(self.virtual_time[GUARANTEED].get()));
        self.sample_ns.set(SAMPLE_NS as f32);
        self.sampled_at.set(now);
    }

    /// So many `windows` of a band's virtual time.
    #[inline(always)]
    pub(super) fn windows(&self, band: usize, windows: f32) -> u64 {
        (self.window[band].get() * windows) as i64 as u64
    }

    #[inline(always)]
    pub(super) fn ahead(&self, band: usize, windows: f32) -> u64 {
        self.virtual_time[band].get() + self.windows(band, windows)
    }

    #[inline(always)]
    fn behind(&self, band: usize, windows: f32) -> u64 {
        self.virtual_time[band].get().saturating_sub(self.windows(band, windows))
    }

    /// The latest guaranteed tag that is due.
    #[inline(always)]
    fn guarantee_limit(&self, now: u64) -> u64 {
        // Another worker's time may be a little ahead of this one's.
        now.wrapping_sub(self.guarantee_delay.get()).cast_signed().max(0) as u64
    }

    #[inline(always)]
    pub(super) fn judge(&self, tags: [u64; 2], now: u64) -> Verdict {
        let band = if tags[GUARANTEED] <= self.guarantee_limit(now) { GUARANTEED } else { EXCESS };
        if band == EXCESS && self.is_overcommitted.get() != 0 {
            Verdict::Yield(GUARANTEED)
        } else if tags[band] > self.ahead(band, 1.0) {
            Verdict::Yield(band)
        } else {
            Verdict::Serve(band)
        }
    }

    #[inline(always)]
    pub(super) fn is_sample_due(&self, now: u64) -> bool {
        now >= self.sampled_at.get() + SAMPLE_NS
    }

    /// Moves virtual time up to the least of `heads`. A frame of each waiting child takes `round_ns`.
    pub(super) fn advance(&self, heads: &[Head], round_ns: u64, now: u64) {
        let limit = self.guarantee_limit(now);
        for band in BANDS {
            let least = heads.iter().map(|head| head.get(band)).min().unwrap_or(NO_TAG);
            let least = if band == GUARANTEED { least.min(limit) } else { least };
            let step = least.saturating_sub(self.virtual_time[band].get());
            if step > self.windows(band, MIN_STEP) && least != NO_TAG {
                self.virtual_time[band].set(least);
                // Or one slow frame would use up the lag of the children that it passes.
                if step > self.windows(band, 2.0) {
                    self.window[band].set(step as f32 / 2.0);
                }
            }
        }
        let allowed = (LATE_SAMPLES * self.sample_ns.get() as u64 + round_ns).min(MAX_CATCH_UP_NS);
        let time = self.virtual_time[GUARANTEED].get();
        if limit > time + allowed && self.is_sample_due(now) {
            // To make up an outage would starve the excess band meanwhile.
            let is_outage = now > self.sampled_at.get() + allowed;
            self.guarantee_delay.set(now.wrapping_sub(time + if is_outage { 0 } else { allowed }));
        }
        let is_behind = self.guarantee_limit(now) > time + allowed / 2;
        if self.is_overcommitted.get() != u32::from(is_behind) {
            self.is_overcommitted.set(is_behind.into());
        }
        self.sample(now);
    }

    /// Call as the site sends. Packets that pass would otherwise put off the samples, and so widen the
    /// window that lets them pass.
    #[inline]
    pub(super) fn sample_if_overdue(&self, now: u64) {
        if now >= self.sampled_at.get() + 2 * SAMPLE_NS {
            self.sample(now);
        }
    }

    fn sample(&self, now: u64) {
        let before = self.sampled_at.get();
        if now < before + SAMPLE_NS || !self.sampled_at.replace(before, now, true) {
            return;
        }
        let elapsed = (now - before) as f32;
        let blend = |mean: &SharedF32, new: f32, weight: f32| {
            // Rounding down ends a decay at zero, and not among the slow subnormal numbers.
            let new = mean.get() + (new - mean.get()) * weight;
            mean.set(if new < 1e-12 { 0.0 } else { new });
        };
        for band in BANDS {
            let time = self.virtual_time[band].get();
            let moved = time.saturating_sub(self.sampled_time[band].get()) as f32;
            self.sampled_time[band].set(time);
            blend(&self.window[band], moved * WINDOW_SAMPLES, 0.5);
            blend(&self.speed[band], moved / elapsed, (elapsed / SPEED_MEAN_NS).min(0.5));
        }
        blend(&self.sample_ns, elapsed.min(MAX_SAMPLE_NS), 0.5);
    }

    /// Withdraws the heads that hold a band back and whose queues, by their index, are `absent`.
    /// Each is published again at its next turn. Returns whether there was any.
    pub(super) fn pass_over(
        heads: &[Head],
        (band, tag): (usize, u64),
        is_absent: impl Fn(usize) -> bool,
    ) -> bool {
        let earlier = heads.iter().enumerate().filter(|(_, head)| head.get(band) < tag);
        let absent = earlier.filter(|&(queue, _)| is_absent(queue));
        absent.map(|(_, head)| head.publish([NO_TAG; 2], [0; 2])).count() > 0
    }
}

/// A circuit or a site, as its parent schedules it.
#[derive(Clone, Copy)]
pub(super) struct Child<'a> {
    pub(super) schedule: &'a Schedule,
    tags: &'a Tags,
    /// What a byte adds to each tag.
    prices: [f32; 2],
}

impl<'a> Child<'a> {
    #[inline(always)]
    pub(super) fn new(
        schedule: &'a Schedule,
        parent_price: f32,
        prices: &Prices,
        tags: &'a Tags,
    ) -> Self {
        // A plan counts for no more than its parent's maximum.
        let at_max = prices.at_max.get().max(parent_price);
        let at_min = prices.at_min.get().max(parent_price).min(LEAST_SHARE * at_max);
        Self { schedule, tags, prices: [at_min, at_max] }
    }

    /// Its place in each band. A higher `rank` puts it behind where it is on other workers.
    #[inline(always)]
    pub(super) fn keys(self, rank: u8) -> [u64; 2] {
        each_band(|band| {
            let tag = self.tags[band].get().max(self.schedule.behind(band, MAX_LAG));
            tag + u64::from(rank) * (1 + self.schedule.windows(band, RANK_STEP))
        })
    }

    /// The latest tags that may pass.
    #[inline(always)]
    fn limits(self, now: u64) -> [u64; 2] {
        let [guaranteed, excess] = each_band(|band| self.schedule.ahead(band, PASSING));
        [guaranteed.min(self.schedule.guarantee_limit(now)), excess]
    }

    /// Whether it may send out of turn, by being no more than `overdraft_bytes` ahead of the others.
    #[inline(always)]
    pub(super) fn may_pass(self, rank: u8, overdraft_bytes: u32, now: u64) -> bool {
        let (keys, limits) = (self.keys(rank), self.limits(now));
        let passes =
            |band: usize| keys[band] <= limits[band] + cost_ns(overdraft_bytes, self.prices[band]);
        passes(EXCESS) || passes(GUARANTEED)
    }

    /// The band that its next bytes count in.
    #[inline(always)]
    pub(super) fn band(self, now: u64) -> usize {
        let limits = self.limits(now);
        let [guaranteed, excess] = each_band(|it| self.tags[it].get().saturating_sub(limits[it]));
        // If it is over both limits, the one that it is fewer bytes over.
        let is_nearer =
            guaranteed as f32 * self.prices[EXCESS] <= excess as f32 * self.prices[GUARANTEED];
        if is_nearer { GUARANTEED } else { EXCESS }
    }

    /// The bytes that move its tag in `band` by so many `windows`.
    #[inline(always)]
    pub(super) fn bytes_in(self, band: usize, windows: f32) -> u32 {
        (self.schedule.window[band].get() * windows / self.prices[band]) as u32
    }

    #[inline(always)]
    pub(super) fn charge(self, band: usize, bytes: u32, is_contended: bool) {
        let charge = |band: usize| {
            let earliest = self.schedule.behind(band, MAX_LAG);
            self.tags[band].charge(cost_ns(bytes, self.prices[band]), earliest, is_contended);
        };
        charge(band);
        // The least share is a floor under the child's excess, and no addition to it. So it counts
        // there too, unless it has already put the child well ahead.
        let lead = || cost_ns((MAX_LEAD_FRAMES - 1) * FULL_FRAME as u32, self.prices[EXCESS]);
        if band == GUARANTEED
            && self.prices[GUARANTEED] >= LEAST_SHARE * self.prices[EXCESS]
            && self.tags[EXCESS].get() <= self.schedule.ahead(EXCESS, PASSING) + lead()
        {
            charge(EXCESS);
        }
    }

    /// Takes back what its tags were charged at another plan, or under another parent or window.
    #[inline]
    pub(super) fn limit_lead(self, frame_bytes: u32) {
        for band in BANDS {
            let frames = cost_ns(MAX_LEAD_FRAMES * frame_bytes, self.prices[band]);
            let latest = self.schedule.ahead(band, MAX_LEAD) + frames;
            if self.tags[band].get() > latest {
                self.tags[band].set(latest);
            }
        }
    }

    /// About how many nanoseconds each of its bytes takes while it has a backlog.
    #[inline(always)]
    pub(super) fn price_now(self, now: u64) -> f32 {
        if !self.schedule.is_congested(now) {
            return self.prices[EXCESS];
        }
        let rate = each_band(|band| self.schedule.speed[band].get() / self.prices[band]);
        let price = 1.0 / (rate[GUARANTEED] + rate[EXCESS]);
        price.min(LEAST_SHARE * self.prices[EXCESS]).max(self.prices[EXCESS])
    }
}
