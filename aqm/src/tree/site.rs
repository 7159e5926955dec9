//! One direction of a site, as all workers share it.
//!
//! Three things keep a full site, and each is safe without the one before it:
//!
//! - Its *level* sets each child's rate, and moves so that the line stays short.
//! - Circuits book their turns on its *line*. If the level is too high they wait longer, and each
//!   turn is still in proportion to its circuit's rate.
//! - Its *ceiling* is charged as packets really leave, so that no lateness turns into a burst.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytemuck::Zeroable;

use super::{Plan, Real, TOLERANCE, per_nano, time_for};
use crate::link::FULL_FRAME;

/// Every child has a minimum of this part of its maximum, so that none stops altogether.
const MIN_RATIO: f32 = 1.0 / 1024.0;
/// At 1 every child has its maximum, and the site is not full.
const MIN_LEVEL: f32 = 1e-6;

// Times are in nanoseconds.
/// The least time between two moves of the level, and the most while circuits wait under it.
const STEP: u64 = 1_000_000;
const STALE: u64 = 10_000_000;
/// The line's target is this many times the root of the circuits that wait on it, in frames, within
/// bounds. Their turns come at random phases, and a shorter line would run dry.
const TARGET_FRAMES: f32 = 1.5;
const MIN_TARGET: f32 = 0.5e6;
const MAX_TARGET: f32 = 30e6;
/// A circuit's turn covers this many targets at its rate, and this time at least.
const TURN_TARGETS: f32 = 4.0;
const MIN_TURN: f32 = 4e6;
/// The level answers within this many of a circuit's gaps between frames, within bounds.
const RESPONSE_GAPS: f32 = 3.0;
const MIN_RESPONSE: f32 = 10e6;
const MAX_RESPONSE: f32 = 250e6;
const MIN_RESPONSE_FRAMES: f32 = 16.0;
/// Under a full site, a level falls no faster than for an excess of this many times its rate.
const MAX_EXCESS: f32 = 3.0;
/// The gains on the excess rate and on the excess line, as in RCP.
const RATE_GAIN: f32 = 0.7;
const LINE_GAIN: f32 = 0.1;
/// A line of more than this many targets holds its circuits back, and hides their excess. The
/// level then falls by up to this much more in each response.
const LONG_LINE: f32 = 3.0;
const LONG_LINE_GAIN: f32 = 0.3;

/// How far a site's two clocks may stray.
#[derive(Clone, Copy)]
pub(super) struct Leeway {
    /// How far its ceiling may run ahead. The line saves up two thirds of that.
    pub(super) tolerance: u64,
    /// The ceiling's rate over the line's. At 1 a backlog could stand there, in no order.
    margin: f32,
}

impl Leeway {
    #[inline]
    pub(super) fn of(site: u32) -> Self {
        match site {
            // What the root lets by waits again at the port, and could leave that in a bunch.
            super::Tree::ROOT => Self { tolerance: TOLERANCE / 3, margin: 1.002 },
            _ => Self { tolerance: TOLERANCE, margin: 1.005 },
        }
    }
}

#[derive(Zeroable)]
#[repr(C, align(64))]
pub(super) struct Site {
    min: Real,
    max: Real,
    /// The level below which the children's minimums are scaled down.
    floor: Real,
    level: Real,
    /// What its parent allows it now.
    rate: Real,
    /// The longest turn that a circuit may book, in time at its own rate.
    turn: Real,
    clocks: Clocks,
}

/// Apart, since these are written far more often than the rest.
#[derive(Zeroable)]
#[repr(C, align(64))]
struct Clocks {
    /// The end of the last turn that was booked, at the site's maximum.
    line: AtomicU64,
    /// When all that has left would have done so at that rate.
    ceiling: AtomicU64,
    /// When the level last moved, and the bytes that have been booked since.
    stepped: AtomicU64,
    booked: AtomicU64,
    /// The level over the rate. This is what moves, so a change of rate goes straight to the children.
    /// Zero while the site is not full.
    gain: Real,
    /// The time that was booked beyond its rate, and that the level has yet to answer.
    excess: Real,
    /// The mean time of a frame at the rate of the circuits that book.
    gap: Real,
}

impl Site {
    /// Returns whether that cut its rate.
    pub(super) fn set(&self, plan: Plan, floor: f32) -> bool {
        let (before, max) = (self.max.get(), per_nano(plan.max).max(1e-9));
        self.min.set(per_nano(plan.min));
        self.floor.set(floor.clamp(MIN_RATIO, 1.0));
        self.max.set(max);
        if before == 0.0 {
            self.level.set(1.0);
            self.turn.set(MIN_TURN);
            self.rate.set(max);
        }
        max < before
    }

    /// The rate of a child with this plan.
    #[inline]
    pub(super) fn share(&self, min: f32, max: f32) -> f32 {
        let (level, floor, min) = (self.level.get(), self.floor.get(), min.max(max * MIN_RATIO));
        let rate = if level >= floor { min + (level - floor) * max } else { min * level / floor };
        rate.min(max).max(1e-12)
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.level.get() < 1.0
    }

    /// Whether it holds its children back by a level that no booking has moved for long.
    #[inline]
    pub(super) fn is_stale(&self, now: u64) -> bool {
        self.is_full() && now >= self.clocks.stepped.load(Relaxed) + STALE
    }

    #[inline]
    pub(super) fn rate(&self) -> f32 {
        self.rate.get().min(self.max.get())
    }

    #[inline]
    pub(super) fn turn(&self) -> f32 {
        self.turn.get()
    }

    #[inline]
    pub(super) fn line(&self) -> u64 {
        self.clocks.line.load(Relaxed)
    }

    /// When its ceiling will let a packet by, if that may be overdrawn by `overdraft` bytes.
    #[inline]
    pub(super) fn free_at(&self, leeway: Leeway, overdraft: u64) -> u64 {
        let ahead = leeway.tolerance + time_for(overdraft as f32, self.max.get());
        self.clocks.ceiling.load(Relaxed).saturating_sub(ahead)
    }

    pub(super) fn charge(&self, leeway: Leeway, bytes: i32, now: u64) {
        advance(&self.clocks.ceiling, now, time_for(bytes as f32, self.max.get() * leeway.margin));
    }

    /// Notes that a circuit which books here is paced at this `gap`.
    pub(super) fn note_gap(&self, gap: f32) {
        let mean = self.clocks.gap.get();
        self.clocks.gap.set(mean + (gap.min(MAX_RESPONSE) - mean) / 16.0);
    }

    /// Books a turn. Returns when it starts, and whether the level is due to move.
    pub(super) fn book(&self, leeway: Leeway, bytes: i32, now: u64) -> (u64, bool) {
        let (clocks, earliest) = (&self.clocks, now.saturating_sub(leeway.tolerance * 2 / 3));
        clocks.booked.fetch_add(bytes as u64, Relaxed);
        let start = advance(&clocks.line, earliest, time_for(bytes as f32, self.max.get()));
        (start, now >= clocks.stepped.load(Relaxed) + STEP)
    }

    /// Takes the rate that its `parent` now allows, and moves the level if that is due.
    pub(super) fn step(&self, parent: Option<&Self>, full_above: u32, now: u64) {
        let (clocks, max) = (&self.clocks, self.max.get());
        let rate = parent.map_or(max, |parent| parent.share(self.min.get(), max));
        let target = TARGET_FRAMES * (clocks.gap.get() * FULL_FRAME as f32 / max).sqrt();
        let (target, stepped) =
            (target.clamp(MIN_TARGET, MAX_TARGET), clocks.stepped.load(Relaxed));
        if now >= stepped + STEP
            && clocks.stepped.compare_exchange(stepped, now, Relaxed, Relaxed).is_ok()
        {
            let line = self.line().wrapping_sub(now).cast_signed() as f32;
            self.adapt(
                rate,
                (line.max(-(TOLERANCE as f32)), target),
                full_above,
                (now - stepped) as f32,
            );
        }
        let level = Some(clocks.gain.get() * rate)
            .filter(|&level| level > 0.0)
            .map_or(1.0, |it| it.min(1.0));
        let turn = (TURN_TARGETS * target).max(parent.map_or(MIN_TURN, Self::turn));
        for (word, value) in [(&self.level, level), (&self.rate, rate), (&self.turn, turn)] {
            // Every worker reads this line, and keeps it for as long as nobody writes.
            if word.get() != value {
                word.set(value);
            }
        }
    }

    fn adapt(&self, rate: f32, (line, target): (f32, f32), full_above: u32, elapsed: f32) {
        let (clocks, frame) = (&self.clocks, FULL_FRAME as f32 / rate);
        let response = (RESPONSE_GAPS * clocks.gap.get()).max(MIN_RESPONSE_FRAMES * frame);
        let response = response.clamp(MIN_RESPONSE, MAX_RESPONSE);
        // Bytes that were booked before a cut count at the rate that they were booked at.
        let booked = clocks.booked.swap(0, Relaxed) as f32 / rate.max(self.rate.get());
        let mut excess = (clocks.excess.get() + booked - elapsed).min(response.max(4.0 * frame));
        let mut gain = clocks.gain.get();
        if gain == 0.0 {
            // A passing burst slows nobody.
            if excess < target + TOLERANCE as f32 * 2.0 / 3.0 {
                return clocks.excess.set(excess.max(0.0));
            }
            (gain, excess) = (1.0 / rate, excess - TOLERANCE as f32 * 2.0 / 3.0);
        }
        // Every full site of a path answers the same burst, and their moves add up. So each defers
        // to those above it.
        let slower = (1 + full_above).pow(2) as f32;
        let answered = if full_above > 0 { excess.min(MAX_EXCESS * elapsed) } else { excess };
        clocks.excess.set(excess - answered);
        // A site that its parent holds back has no line of its own, and only keeps to its rate.
        let standing = if rate < self.max.get() { (line - target).max(0.0) } else { line - target };
        let long = LONG_LINE_GAIN * (line / (LONG_LINE * target) - 1.0).clamp(0.0, 1.0);
        let fall = RATE_GAIN * answered / response
            + (LINE_GAIN * standing / response / slower + long) * (elapsed / response).min(1.0);
        let gain = (gain * (-fall / slower).exp()).max(MIN_LEVEL / rate);
        clocks.gain.set(if gain * rate > 1.0 { 0.0 } else { gain });
    }
}

/// Adds `cost` to a clock that is first brought up to `earliest`. Returns where that cost starts.
#[inline]
fn advance(clock: &AtomicU64, earliest: u64, cost: u64) -> u64 {
    let before = clock.fetch_update(Relaxed, Relaxed, |time| Some(time.max(earliest) + cost));
    before.unwrap_or_else(|time| time).max(earliest)
}
