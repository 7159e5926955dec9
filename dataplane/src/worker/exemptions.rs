//! Bounds the routing frames that pass the circuits and a port's queue.
//!
//! Anybody can dress traffic up as BGP. So a frame is exempt only while its sender is within a small
//! rate, and is otherwise treated as any other.

use aqm::{Nanos, Rate, TokenBucket};

use crate::wire::flow::FlowHasher;
use crate::wire::ip::Ip;
use crate::wire::routing::Kind;

/// From one address to another. BFD at its fastest, every 3.3 ms, takes 200 kbit/s.
const SENDER_RATE: Rate = Rate(256_000);
/// For all addresses of one circuit. A sender that floods leaves as much for a router beside it.
const CIRCUIT_RATE: Rate = Rate(2 * SENDER_RATE.0);
const TOTAL_RATE: Rate = Rate(10_000_000);
/// Each saves up this long, which covers OSPF's exchange of a large database.
const BURST: Nanos = Nanos::from_secs(4);
/// Senders, and circuits, are hashed to this many buckets.
const BUCKETS: usize = 1024;

/// Exempt frames of one kind go ahead of a port's queue at one part in this many of its rate.
const AHEAD_SHARE: u64 = 100;
const MIN_AHEAD_RATE: Rate = Rate(4 * SENDER_RATE.0);
const AHEAD_BURST: Nanos = Nanos::from_millis(250);

struct Buckets {
    senders: [TokenBucket; BUCKETS],
    circuits: [TokenBucket; BUCKETS],
    total: TokenBucket,
}

/// One worker's bounds. Each kind has its own, so a flood from afar cannot touch frames on the link.
pub(super) struct Exemptions {
    by_kind: Box<[Buckets; Kind::COUNT]>,
    hasher: FlowHasher,
}

impl Exemptions {
    pub(super) fn new(seed: u64) -> Self {
        let full = [TokenBucket::default(); BUCKETS];
        let buckets = |_| Buckets { senders: full, circuits: full, total: TokenBucket::default() };
        Self { by_kind: Box::new(std::array::from_fn(buckets)), hasher: FlowHasher::outer(seed) }
    }

    /// Whether a frame is exempt. `circuit` is the slot that one of its addresses has.
    pub(super) fn admits(&mut self, frame: &[u8], circuit: Option<u32>, now: Nanos) -> bool {
        let Some(kind) = Kind::of(frame) else { return false };
        let [from, to] = Ip::of_frame(frame).map_or([&frame[6..12], &[]], Ip::addresses);
        let sender = self.hasher.station(from, self.hasher.station(to, 0));
        let Buckets { senders, circuits, total } = &mut self.by_kind[kind as usize];
        let take = |bucket: &mut TokenBucket, rate: Rate| {
            bucket.take(rate.time_for(frame.len() as u64), BURST, now)
        };
        // From the narrowest, so that one that is over its own rate takes nothing from the others.
        take(&mut senders[sender as usize % BUCKETS], SENDER_RATE)
            && circuit.is_none_or(|slot| take(&mut circuits[slot as usize % BUCKETS], CIRCUIT_RATE))
            && take(total, TOTAL_RATE)
    }
}

/// Bounds the exempt frames that go ahead of one port's queue, since its shaper does not count them.
#[derive(Default)]
pub(super) struct AheadLimit([TokenBucket; Kind::COUNT]);

impl AheadLimit {
    pub(super) fn admits(&mut self, frame: &[u8], port_rate: Rate, now: Nanos) -> bool {
        let rate = Rate(port_rate.0 / AHEAD_SHARE).max(MIN_AHEAD_RATE);
        let cost = rate.time_for(frame.len() as u64);
        Kind::of(frame).is_some_and(|kind| self.0[kind as usize].take(cost, AHEAD_BURST, now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::samples::Sample;

    const SECONDS: u64 = 20;

    fn bfd(ttl: u8, [source, destination]: [u8; 2], len: usize) -> Vec<u8> {
        let datagram = [&[0xc0, 0, 0x12, 0xb0][..], &vec![0; len - 38]].concat();
        Sample { ttl, source, destination, ..Sample::v4() }.carrying(&datagram)
    }

    /// Floods 100 Mbit/s of `forged` frames beside a router's one every 10 ms. Returns the flood's
    /// exempt rate over its `bound`, and how many of the router's were not exempt.
    fn flood(forged: impl Fn(u64) -> Vec<u8>, circuit: Option<u32>, bound: Rate) -> (f64, usize) {
        let (mut exemptions, real) = (Exemptions::new(1), bfd(255, [200, 201], 66));
        let (mut bits, mut refused) = (0, 0);
        for tick in 0..SECONDS * 10_000 {
            let now = Nanos::from_micros(100 * tick);
            bits += 10_000 * u64::from(exemptions.admits(&forged(tick), circuit, now));
            refused += usize::from(tick % 100 == 0 && !exemptions.admits(&real, circuit, now));
        }
        let allowed = bound.0 * (SECONDS + BURST.0 / 1_000_000_000);
        (bits as f64 / allowed as f64, refused)
    }

    #[test]
    fn a_flood_in_disguise_gets_its_bound_and_costs_a_router_nothing() {
        let scattered = |tick: u64| bfd(60, [tick as u8, (tick >> 8) as u8], 1250);
        for (share, refused) in [
            flood(|_| bfd(255, [1, 2], 1250), Some(7), SENDER_RATE),
            flood(scattered, Some(7), CIRCUIT_RATE),
            flood(scattered, None, TOTAL_RATE),
        ] {
            assert!((0.98..=1.0).contains(&share) && refused == 0, "{share} {refused}");
        }
    }
}
