//! How much of the queue MAY uses. By default that shrinks as flows grow many, since their sawteeth
//! then average out, and h can take many seconds to catch up with them.

use super::Config;
use crate::Link;
use crate::link::MTU;

/// More flows than this share the default limit.
const FEW_FLOWS: f64 = 9.0;
/// It falls no lower than this many frames, so it is left alone on a slow link.
const MIN_FRAMES: u64 = 500;
/// Nor does it hold more small packets than this, which would push each other out of the cache.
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

    pub(super) fn new(config: &Config, mut link: Link, flows: f64) -> Self {
        if Self::follows_flows(config, &link) && flows > FEW_FLOWS {
            let bytes =
                ((link.limit_bytes as f64 * FEW_FLOWS / flows) as u64).max(MIN_FRAMES * MTU);
            let packets = (bytes / MTU).max(MAX_PACKETS).min(link.limit_packets);
            (link.limit_bytes, link.limit_packets) = (bytes, packets);
        }
        let threshold = config.threshold(&link);
        Self { link, threshold, overload: threshold.midpoint(link.limit()) }
    }
}
