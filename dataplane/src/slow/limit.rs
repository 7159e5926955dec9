//! Rate limits.

use aqm::Nanos;

use super::class::Class;

/// Senders are hashed into this many buckets.
const SENDERS: usize = 512;
/// A bucket holds what its rate gives in this time.
const DEPTH: Nanos = Nanos::from_millis(500);

/// A token bucket, kept as the time at which it will be full again.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bucket(u64);

impl Bucket {
    fn has_room(self, now: Nanos) -> bool {
        self.0 < now.0 + DEPTH.0
    }

    /// Takes tokens that `cost` that long to earn, unless the bucket is empty.
    pub(crate) fn take(&mut self, cost: Nanos, now: Nanos) -> bool {
        let has_room = self.has_room(now);
        if has_room {
            self.0 = self.0.max(now.0) + cost.0;
        }
        has_room
    }
}

/// One class on one port.
pub(super) struct Limiter {
    costs: (Nanos, Nanos),
    senders: [Bucket; SENDERS],
    all: Bucket,
}

impl Limiter {
    pub(super) fn new(class: Class) -> Self {
        let (each, all) = class.limits();
        let cost = |rate| Nanos(1_000_000_000 / rate);
        Self { costs: (cost(each), cost(all)), senders: [Bucket(0); SENDERS], all: Bucket(0) }
    }

    /// A sender that is over its own limit takes nothing from the others.
    pub(super) fn admits(&mut self, sender: u32, now: Nanos) -> bool {
        self.all.has_room(now)
            && self.senders[sender as usize % SENDERS].take(self.costs.0, now)
            && self.all.take(self.costs.1, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_its_limit_and_a_quiet_sender_loses_nothing() {
        let (mut alone, mut forged) = (Limiter::new(Class::Error), Limiter::new(Class::Error));
        let (mut from_one, mut from_many) = (0, 0);
        for tick in 0..100_000 {
            let now = Nanos::from_micros(100 * tick);
            from_one += u32::from(alone.admits(1, now));
            from_many += u32::from(forged.admits(tick as u32, now));
            assert!(tick % 200 != 0 || alone.admits(2, now));
        }
        // Ten seconds, and the half that a full bucket holds.
        assert_eq!((from_one, from_many), (1050, 10_500));
    }
}
