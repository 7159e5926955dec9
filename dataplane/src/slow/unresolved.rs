//! Chooses which packets for unresolved next hops go to Linux, so that neither a dead host nor a
//! scan keeps a live host from being found.
//!
//! Three kinds of packet each have the whole of the class's limits:
//! - The first for a next hop. A scan uses up this allowance.
//! - A retry of one that was refused. Clients retry, and a scan moves on.
//! - One for a next hop that Linux was lately asked to find. Dead hosts use up this allowance, and
//!   each is held to a small part of it.

use std::ops::RangeInclusive;

use aqm::{Nanos, TokenBucket};
use typed_index_collections::TiVec;

use super::class::Class;
use super::limit::Limiter;
use crate::ids::PortId;

const SOUGHT_SLOTS: usize = 1 << 14;
/// After this, a next hop counts as new again.
const SOUGHT_FOR: Nanos = Nanos::from_millis(10_000);
/// 50 packets a second for each next hop.
const PACKET_COST: Nanos = Nanos::from_millis(20);
const BURST: Nanos = Nanos::from_millis(500);

/// Under a scan of 100,000 addresses a second, two in three refusals are still known after a second.
const REFUSED_SLOTS: usize = 1 << 18;
/// Anything sooner is of the same burst. TCP first retries after 1 s, and then after 2 s.
const RETRY_MILLIS: RangeInclusive<u16> = 50..=2500;

/// A next hop that Linux has been asked to find.
#[derive(Clone, Copy, Default)]
struct Sought {
    next_hop: u32,
    until: Nanos,
    bucket: TokenBucket,
}

#[derive(Clone, Copy, Default)]
struct Refusal {
    /// The high half of the next hop's hash.
    tag: u16,
    /// Wraps around.
    millis: u16,
}

/// Next hops and senders are given as hashes. One takes the place of another in its slot.
pub(super) struct Unresolved {
    sought: Box<[Sought]>,
    refused: Box<[Refusal]>,
    retries: TiVec<PortId, Limiter>,
    repeats: TiVec<PortId, Limiter>,
}

impl Unresolved {
    pub(super) fn new(ports: usize) -> Self {
        let limiters = || (0..ports).map(|_| Limiter::new(Class::Unresolved.limits())).collect();
        Self {
            sought: vec![Sought::default(); SOUGHT_SLOTS].into(),
            refused: vec![Refusal::default(); REFUSED_SLOTS].into(),
            retries: limiters(),
            repeats: limiters(),
        }
    }

    /// `firsts` is the limiter of the class on `port`.
    pub(super) fn admits(
        &mut self,
        firsts: &mut Limiter,
        port: PortId,
        sender: u32,
        next_hop: u32,
        now: Nanos,
    ) -> bool {
        let sought = &mut self.sought[next_hop as usize % SOUGHT_SLOTS];
        if sought.next_hop == next_hop && now < sought.until {
            return sought.bucket.take(PACKET_COST, BURST, now)
                && self.repeats[port].admits(sender, now);
        }
        let refusal = &mut self.refused[next_hop as usize % REFUSED_SLOTS];
        let fresh = Refusal { tag: (next_hop >> 16) as u16, millis: (now.0 / 1_000_000) as u16 };
        let age = (refusal.tag == fresh.tag).then(|| fresh.millis.wrapping_sub(refusal.millis));
        let is_retry = age.is_some_and(|age| RETRY_MILLIS.contains(&age));
        let admitted =
            firsts.admits(sender, now) || is_retry && self.retries[port].admits(sender, now);
        if admitted {
            *sought = Sought { next_hop, until: now + SOUGHT_FOR, bucket: TokenBucket::default() };
        } else if age.is_none_or(|age| age > *RETRY_MILLIS.end()) {
            *refusal = fresh;
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers a packet every 50 µs for 20 s, whose sender and next hop `noise` gives. From 5 s on,
    /// sender 0 also wants one live host after another, and has 150 tries, 100 ms apart. Returns how
    /// many hosts it reached, and how much of the noise passed.
    fn reached_beside(noise: impl Fn(u64) -> (u32, u64)) -> (u64, u32) {
        let mut unresolved = Unresolved::new(1);
        let mut firsts = Limiter::new(Class::Unresolved.limits());
        let (mut reached, mut passed) = (0, 0);
        for tick in 0..400_000 {
            let mut admits = |(sender, host)| {
                let (next_hop, now) = (fastrand::Rng::with_seed(host).u32(..), 50 * tick);
                unresolved.admits(
                    &mut firsts,
                    PortId::new(0),
                    sender,
                    next_hop,
                    Nanos::from_micros(now),
                )
            };
            passed += u32::from(admits(noise(tick)));
            if tick >= 100_000 && tick % 2000 == 0 {
                reached += u64::from(admits((0, u64::MAX - reached)));
            }
        }
        (reached, passed)
    }

    #[test]
    fn dead_hosts_cost_a_live_one_nothing() {
        assert!(matches!(reached_beside(|_| (0, 1)), (150, 1000..1100)));
        assert_eq!(reached_beside(|tick| (0, tick % 254)).0, 150);
    }

    #[test]
    fn a_scan_costs_another_sender_nothing() {
        // The burst, 20 s at the rate, and a few addresses that share a tag and pass for retries.
        assert!(matches!(reached_beside(|tick| (1, tick)), (150, 7190..7220)));
    }

    #[test]
    fn a_scan_from_the_same_sender_or_from_forged_ones_costs_a_retry() {
        let scans: [fn(u64) -> (u32, u64); 4] = [
            |tick| (0, tick),
            |tick| (0, tick / 10),
            |tick| (0, tick % 65_536),
            |tick| (tick as u32, tick),
        ];
        for scan in scans {
            // Two tries for each would reach 75. One refusal in 130 is overwritten before its retry.
            let (reached, passed) = reached_beside(scan);
            assert!(reached >= 73 && passed < 3 * (2000 + 20 * 500), "{reached} {passed}");
        }
    }
}
