//! A rate limit for each sender, and one for all.

use aqm::{Nanos, TokenBucket};

/// Senders are hashed into this many buckets.
const SENDERS: usize = 512;
const SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// The time that it takes to earn one packet.
    each: Nanos,
    all: Nanos,
    /// A bucket holds what its rate gives in this time.
    burst: Nanos,
}

impl Limits {
    /// In packets a second, with bursts of half a second's worth.
    pub(super) const fn new(each: u64, all: u64) -> Self {
        Self { each: Nanos(SECOND / each), all: Nanos(SECOND / all), burst: Nanos(SECOND / 2) }
    }

    pub(super) const fn with_burst_seconds(self, seconds: u64) -> Self {
        Self { burst: Nanos(seconds * SECOND), ..self }
    }
}

pub(super) struct Limiter {
    limits: Limits,
    senders: [TokenBucket; SENDERS],
    all: TokenBucket,
}

impl Limiter {
    pub(super) fn new(limits: Limits) -> Self {
        Self { limits, senders: [TokenBucket::default(); SENDERS], all: TokenBucket::default() }
    }

    /// A sender that is over its own limit takes nothing from the others.
    pub(super) fn admits(&mut self, sender: u32, now: Nanos) -> bool {
        let Limits { each, all, burst } = self.limits;
        self.all.holds(all, burst, now)
            && self.senders[sender as usize % SENDERS].take(each, burst, now)
            && self.all.take(all, burst, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_its_limit_and_a_quiet_sender_loses_nothing() {
        let [mut alone, mut forged] = [Limits::new(100, 1000); 2].map(Limiter::new);
        let (mut from_one, mut from_many) = (0, 0);
        for tick in 0..100_000 {
            let now = Nanos::from_micros(100 * tick);
            from_one += u32::from(alone.admits(1, now));
            from_many += u32::from(forged.admits(tick as u32, now));
            assert!(tick % 200 != 0 || alone.admits(2, now));
        }
        // One tick short of ten seconds, and the half second that a full bucket holds.
        assert_eq!((from_one, from_many), (1049, 10_499));
    }
}
