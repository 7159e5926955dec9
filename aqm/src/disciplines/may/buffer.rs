//! How much of the queue MAY uses. By default the limit shrinks as flows grow many, since h can
//! take many seconds to catch up with them, and the queue stands at its limit meanwhile.
//!
//! The threshold does not shrink with it. Among many flows, those on short paths have windows of a
//! packet or two, and need the queue's delay to keep them out of timeouts.

use super::{Config, Law};
use crate::Link;
use crate::link::{MTU, TYPICAL_PACKET};

/// More flows than this share the default limit.
const FEW_FLOWS: f64 = 9.0;
/// It falls no lower than this many frames, so it is left alone on a slow link.
const MIN_FRAMES: u64 = 500;
/// Nor below this many thresholds, which leaves room for the queue to swing.
const MIN_THRESHOLDS: f64 = 2.0;
/// It holds no more small packets than this, which would push each other out of the cache.
const MAX_PACKETS: u64 = 2048;

#[derive(Clone, Copy)]
pub(super) struct Buffer {
    /// The link, with the limit that is in force.
    pub(super) link: Link,
    /// MinimumThreshold.
    pub(super) threshold: f64,
    /// Above this length marks have not worked, and a hit is dropped even if it could be marked.
    pub(super) overload: f64,
}

impl Buffer {
    pub(super) fn follows_flows(config: &Config, link: &Link) -> bool {
        link.has_default_limit && config.threshold.is_none() && link.limit_bytes > MIN_FRAMES * MTU
    }

    pub(super) fn new(config: &Config, mut link: Link, law: &Law) -> Self {
        let mut threshold = config.threshold(&link);
        if Self::follows_flows(config, &link) && law.flows > FEW_FLOWS {
            // Small packets are not bulk TCP. Squared, so that fewer of them wait, not as many.
            threshold *= (law.packet_size / TYPICAL_PACKET).min(1.0).powi(2);
            let least_bytes = MIN_THRESHOLDS * threshold;
            let bytes = (link.limit_bytes as f64 * FEW_FLOWS / law.flows).max(least_bytes) as u64;
            link.limit_bytes = bytes.max(MIN_FRAMES * MTU);
            let packets = (link.limit_bytes / MTU).max((least_bytes / law.packet_size) as u64);
            link.limit_packets = packets.max(MAX_PACKETS).min(link.limit_packets);
            threshold = threshold.max(config.threshold(&link));
        }
        Self { link, threshold, overload: threshold.midpoint(link.limit()) }
    }
}
