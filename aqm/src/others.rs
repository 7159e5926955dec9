//! What one part of a split port knows of the rest. On a port with one owner it is all zero.

use crate::interval::Interval;
use crate::{DropReason, Nanos, Volume};

/// Traffic in packets and in bytes. It is an estimate, so it has fractions.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) packets: f64,
    pub(crate) bytes: f64,
    /// The bytes that were not dropped early.
    pub(crate) accepted_bytes: f64,
}

impl Traffic {
    /// What arrived in each second of `interval`.
    pub(crate) fn rate_in(interval: &Interval) -> Self {
        let (arrived, seconds) = (interval.counters.arrived, interval.elapsed.as_secs_f64());
        let accepted =
            arrived.bytes.saturating_sub(interval.counters.dropped(DropReason::Early).bytes);
        Self {
            packets: arrived.packets as f64 / seconds,
            bytes: arrived.bytes as f64 / seconds,
            accepted_bytes: accepted as f64 / seconds,
        }
    }

    pub(crate) fn and(self, more: Self) -> Self {
        Self {
            packets: self.packets + more.packets,
            bytes: self.bytes + more.bytes,
            accepted_bytes: self.accepted_bytes + more.accepted_bytes,
        }
    }

    pub(crate) fn less(self, own: Self) -> Self {
        Self {
            packets: (self.packets - own.packets).max(0.0),
            bytes: (self.bytes - own.bytes).max(0.0),
            accepted_bytes: (self.accepted_bytes - own.accepted_bytes).max(0.0),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Others {
    /// What waits there. While a discipline runs, its queue's backlog includes this.
    pub(crate) backlog: Volume,
    /// What arrived there in a second, as of the last control step.
    pub(crate) rate: Traffic,
    /// The time since this part's last burst.
    pub(crate) gap: Nanos,
}

impl Others {
    /// What has arrived there since this part's last burst, unless nothing arrives there.
    #[inline]
    pub(crate) fn arrivals(&self) -> Option<Traffic> {
        let (rate, seconds) = (self.rate, self.gap.as_secs_f64());
        (rate.packets > 0.0).then_some(Traffic {
            packets: rate.packets * seconds,
            bytes: rate.bytes * seconds,
            accepted_bytes: rate.accepted_bytes * seconds,
        })
    }
}
