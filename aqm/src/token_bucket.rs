//! A token bucket whose tokens are time: what a packet would take at the bucket's rate.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::Nanos;

/// One word: the time at which it will be full again. The caller knows the rate and the depth, and
/// may change both at any time. A new one is full.
///
/// ```
/// use aqm::{Nanos, TokenBucket};
/// let (cost, depth) = (Nanos::from_millis(10), Nanos::from_millis(20));
/// let mut bucket = TokenBucket::default();
/// let taken = [0, 0, 0, 10].map(|at| bucket.take(cost, depth, Nanos::from_millis(at)));
/// assert_eq!(taken, [true, true, false, true]);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TokenBucket {
    full_at: Nanos,
}

impl TokenBucket {
    /// What is missing from a full bucket. A bucket that is made shallower is empty at worst.
    #[inline(always)]
    fn spent(self, depth: Nanos, now: Nanos) -> Nanos {
        (self.full_at - now).min(depth)
    }

    /// Whether [`take`](Self::take) would succeed. A full bucket gives any `cost`.
    #[inline(always)]
    pub fn holds(self, cost: Nanos, depth: Nanos, now: Nanos) -> bool {
        self.spent(depth, now) <= depth - cost
    }

    /// Takes `cost`, if that much is left of `depth`.
    #[inline(always)]
    pub fn take(&mut self, cost: Nanos, depth: Nanos, now: Nanos) -> bool {
        let holds = self.holds(cost, depth, now);
        self.full_at = now + self.spent(depth, now) + Nanos(u64::from(holds) * cost.0);
        holds
    }
}

/// A bucket that several workers draw on. Each works on a copy for the length of a burst.
#[derive(Debug, Default)]
pub(crate) struct SharedBucket(AtomicU64);

impl SharedBucket {
    #[inline]
    pub(crate) fn copy(&self) -> TokenBucket {
        TokenBucket { full_at: Nanos(self.0.load(Relaxed)) }
    }

    /// Is no fuller than `previous`.
    pub(crate) fn follow(&self, previous: &Self) {
        self.0.fetch_max(previous.0.load(Relaxed), Relaxed);
    }

    /// Applies what was done to a copy, which was `before` and is `after`.
    #[inline]
    pub(crate) fn commit(&self, before: TokenBucket, after: TokenBucket, now: Nanos) {
        if before != after {
            let change = after.full_at.0.wrapping_sub(before.full_at.max(now).0).cast_signed();
            let changed = |full_at: u64| Some(full_at.max(now.0).saturating_add_signed(change));
            let _ = self.0.fetch_update(Relaxed, Relaxed, changed);
        }
    }
}
