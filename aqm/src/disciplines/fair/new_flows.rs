//! Holds back a flood that is a new flow in every packet, and so never runs up a debt.
//!
//! A flow is new if the sketch has no recent trace of it. New flows share one budget, so the fair
//! rate can slow them long before it has starved everyone else.

use super::budget::Budget;
use super::control::{FRAME, Terms};
use super::sketch::{Sketch, Ticks, ticks};
use crate::{Link, Nanos};

/// A flow that has been silent for longer is new again.
const MAX_HORIZON: Nanos = Nanos::from_secs(2);
/// Together they get as much as this many flows, and at least `MIN_SHARE` of the link.
const WEIGHT: f64 = 16.0;
const MIN_SHARE: f64 = 0.25;
/// They may arrive in a burst of this much of the link's time, or of 32 frames.
const BURST: Nanos = Nanos::from_millis(20);
/// Below this pressure they may also have what the others leave.
const SPARE_PRESSURE: f64 = 0.5;

pub(super) struct NewFlows {
    pub(super) budget: Budget,
    depth: f64,
    min_rate: f64,
    horizon: Ticks,
}

impl NewFlows {
    pub(super) fn new(link: &Link) -> Self {
        Self {
            budget: Budget::default(),
            depth: link.rate.bytes_in(BURST).max(32.0 * FRAME),
            min_rate: MIN_SHARE * link.rate.bytes_per_sec(),
            horizon: ticks(MAX_HORIZON),
        }
    }

    /// The finish time before which a flow is new.
    #[inline]
    pub(super) fn known_from(&self, now: Ticks) -> Ticks {
        now - self.horizon
    }

    #[inline]
    pub(super) fn admit(&mut self, bytes: u16, terms: &Terms, now: Nanos) -> bool {
        let rate = (WEIGHT * terms.fair_rate).max(self.min_rate);
        self.budget.take(bytes, self.depth, rate, now) || terms.pressure <= SPARE_PRESSURE
    }

    /// Looks back less far while a flood is filling the sketch with traces.
    pub(super) fn review(&mut self, sketch: &Sketch, now: Ticks, rng: &mut fastrand::Rng) {
        self.horizon = sketch.horizon(now, rng).min(ticks(MAX_HORIZON));
    }

    pub(super) fn inherit(&mut self, previous: &Self) {
        self.budget.inherit(&previous.budget);
        self.horizon = previous.horizon;
    }
}
