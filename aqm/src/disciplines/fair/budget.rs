//! A rate that some kind of packet may take, in all parts of a port together.

use std::sync::Arc;

use crossbeam::utils::CachePadded;

use crate::token_bucket::SharedBucket;
use crate::{Nanos, TokenBucket};

#[derive(Default)]
pub(super) struct Budget {
    shared: Arc<CachePadded<SharedBucket>>,
    /// The bucket as this burst found it and as it is now, if the burst has drawn on it.
    copy: Option<(TokenBucket, TokenBucket)>,
}

impl Budget {
    /// Takes `bytes` from a bucket that holds `depth` and fills at `rate` bytes a second.
    #[inline]
    pub(super) fn take(&mut self, bytes: u16, depth: f64, rate: f64, now: Nanos) -> bool {
        self.take_beside(bytes, 0.0, depth, rate, now)
    }

    /// As [`take`](Self::take), but leaves `reserved` bytes for others.
    #[inline]
    pub(super) fn take_beside(
        &mut self,
        bytes: u16,
        reserved: f64,
        depth: f64,
        rate: f64,
        now: Nanos,
    ) -> bool {
        let nanos_per_byte = 1e9 / rate;
        let time = |bytes: f64| Nanos((bytes * nanos_per_byte) as i64 as u64);
        let (_, bucket) = self.copy.get_or_insert_with(|| [self.shared.copy(); 2].into());
        let (cost, depth) = (time(bytes.into()), time(depth));
        (reserved == 0.0 || bucket.holds(cost + time(reserved), depth, now))
            && bucket.take(cost, depth, now)
    }

    /// Ends a burst.
    #[inline]
    pub(super) fn commit(&mut self, now: Nanos) {
        if let Some((before, after)) = self.copy.take() {
            self.shared.commit(before, after, now);
        }
    }

    pub(super) fn join(&mut self, first: &Self) {
        self.shared = first.shared.clone();
    }

    pub(super) fn inherit(&mut self, previous: &Self) {
        self.shared.follow(&previous.shared);
    }
}
