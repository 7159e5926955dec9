//! Holds back a flood that is a new flow in every packet, and so never runs up a debt.
//!
//! A stranger is a flow that the sketch has no recent trace of. Strangers share one allowance, so
//! the fair rate can slow them long before it has starved everyone else.

use super::bucket::Bucket;
use super::control::{FRAME, Terms};
use super::sketch::{Sketch, Ticks, ticks};
use crate::{Link, Nanos};

/// A flow that has been silent for longer is a stranger again.
const LONGEST_HORIZON: Nanos = Nanos::from_secs(2);
/// Together they get as much as this many flows, and at least `LEAST_SHARE` of the link.
const WEIGHT: f64 = 16.0;
const LEAST_SHARE: f64 = 0.25;
/// They may arrive in a burst of this much of the link's time, or of 32 frames.
const BURST: Nanos = Nanos::from_millis(20);
/// Below this pressure they may also have what the others leave.
const SPARE_PRESSURE: f64 = 0.5;

pub(super) struct Strangers {
    bucket: Bucket,
    depth: i64,
    least_rate: f64,
    horizon: Ticks,
}

impl Strangers {
    pub(super) fn new(link: &Link) -> Self {
        Self {
            bucket: Bucket::default(),
            depth: link.rate.bytes_in(BURST).max(32.0 * FRAME) as i64,
            least_rate: LEAST_SHARE * link.rate.bytes_per_sec(),
            horizon: ticks(LONGEST_HORIZON),
        }
    }

    /// Starts a batch. Returns the finish time before which a flow is a stranger.
    #[inline]
    pub(super) fn open(&mut self, terms: &Terms, now: Ticks, elapsed: Nanos) -> Ticks {
        self.bucket.refill((WEIGHT * terms.fair_rate).max(self.least_rate) * elapsed.as_secs_f64());
        now - self.horizon
    }

    #[inline]
    pub(super) fn admit(&mut self, bytes: u16, terms: &Terms) -> bool {
        self.bucket.take(bytes, self.depth) || terms.pressure <= SPARE_PRESSURE
    }

    /// Looks back less far while a flood is filling the sketch with traces.
    pub(super) fn review(&mut self, sketch: &Sketch, now: Ticks, rng: &mut fastrand::Rng) {
        self.horizon = sketch.horizon(now, rng).min(ticks(LONGEST_HORIZON));
    }

    pub(super) fn inherit(&mut self, previous: &Self) {
        (self.bucket, self.horizon) = (previous.bucket, previous.horizon);
    }
}
