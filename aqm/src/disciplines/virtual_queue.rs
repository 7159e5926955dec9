//! A count of the bytes that would wait for a slower link. AVQ and GKVQ signal when it overflows.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::utils::CachePadded;

use crate::link::TYPICAL_PACKET;
use crate::queue::Queue;
use crate::{Amount, Invalid, Link, Nanos, Volume};

/// The real queue's length from which a signal is a drop, in the unit of `limit`.
pub(super) fn drop_above(key: Option<Amount>, link: &Link) -> f64 {
    key.map_or(link.limit() / 2.0, |amount| link.measure(amount))
}

pub(super) fn check_drop_above(key: Option<Amount>, link: &Link) -> Result<(), Invalid> {
    if drop_above(key, link) > link.limit() {
        let cause = "`drop_above` is above the queue's `limit`";
        return Err(Invalid::new("drop_above", cause, "use half of `limit`, or leave it out"));
    }
    Ok(())
}

#[derive(Debug)]
pub(super) struct VirtualQueue {
    /// In the unit of `limit`.
    buffer: f64,
    /// The bytes in that unit: one, or the mean size of the last interval's packets.
    unit: f64,
    bytes: f64,
    drained_at: Nanos,
    /// All arrivals, as of the last interval's end.
    arrived: Volume,
    /// On a split port, when the one virtual queue of all its parts will be empty, in nanoseconds.
    empty_at: Arc<CachePadded<AtomicU64>>,
    /// `bytes` as the last drain left them.
    drained_to: f64,
}

impl VirtualQueue {
    pub(super) fn new(buffer: f64, link: &Link) -> Self {
        let unit = if link.in_bytes() { 1.0 } else { TYPICAL_PACKET };
        Self {
            buffer,
            unit,
            bytes: 0.0,
            drained_at: Nanos::ZERO,
            arrived: Volume::default(),
            empty_at: Arc::default(),
            drained_to: 0.0,
        }
    }

    /// In the unit of `limit`.
    #[inline]
    pub(super) fn length(&self) -> f64 {
        self.bytes / self.unit
    }

    /// When it will be empty at `capacity` bytes a second, unless more arrives.
    #[inline]
    pub(super) fn empty_at(&self, capacity: f64) -> Nanos {
        self.drained_at + Nanos::from_secs_f64(self.bytes / capacity.max(1.0))
    }

    /// Serves `capacity` bytes a second until `now`. Returns the seconds since the last call.
    #[inline]
    pub(super) fn drain(&mut self, capacity: f64, now: Nanos) -> f64 {
        let elapsed = (now - self.drained_at).as_secs_f64();
        self.bytes = if self.is_shared() {
            capacity * (Nanos(self.empty_at.load(Relaxed)) - now).as_secs_f64()
        } else {
            (self.bytes - capacity * elapsed).max(0.0)
        };
        (self.drained_at, self.drained_to) = (now, self.bytes);
        elapsed
    }

    /// Gives a split port's other parts what has been offered since the last drain.
    #[inline]
    pub(super) fn publish(&self, capacity: f64) {
        if self.is_shared() && self.bytes > self.drained_to {
            let (now, added) = (self.drained_at.0, self.bytes - self.drained_to);
            let added = (added * 1e9 / capacity.max(1.0)) as u64;
            let _ = self.empty_at.fetch_update(Relaxed, Relaxed, |end| Some(end.max(now) + added));
        }
    }

    pub(super) fn join(&mut self, first: &Self) {
        self.empty_at = first.empty_at.clone();
    }

    #[inline]
    fn is_shared(&self) -> bool {
        Arc::strong_count(&self.empty_at) > 1
    }

    /// Takes in a batch of these sizes, apart from the packets whose bit is set in `refused`. Returns those
    /// bits, and one for each packet that overflowed.
    #[inline]
    pub(super) fn offer(&mut self, packets: &[u16], refused: u64) -> u64 {
        let free = (self.buffer * self.unit - self.bytes) as i64;
        let wire = |&wire: &u16| i64::from(wire);
        let total: i64 = packets.iter().map(wire).sum();
        if refused == 0 && total <= free {
            self.bytes += total as f64;
            return 0;
        }
        // Like the real queue, an empty one takes a frame of any size.
        let start = match packets.first() {
            Some(first) if self.bytes == 0.0 => free.max(wire(first)),
            _ => free,
        };
        let (mut room, mut hits) = (start, 0);
        for (index, packet) in packets.iter().enumerate() {
            let hit = (wire(packet) > room) | (refused >> index & 1 == 1);
            room -= if hit { 0 } else { wire(packet) };
            hits |= u64::from(hit) << index;
        }
        self.bytes += (start - room) as f64;
        hits
    }

    /// Ends an interval. A buffer in packets holds that many of the size now arriving.
    pub(super) fn observe<H>(&mut self, queue: &Queue<H>) {
        let arrived = queue.counters.arrived - self.arrived;
        self.arrived = queue.counters.arrived;
        if !queue.link.in_bytes() && arrived.bytes > 0 {
            self.unit = arrived.bytes as f64 / arrived.packets as f64;
        }
        // Or a smaller buffer would refuse everything until the excess had drained.
        self.bytes = self.bytes.min(self.buffer * self.unit);
    }

    pub(super) fn inherit(&mut self, previous: &Self) {
        self.bytes = previous.bytes.min(self.buffer * self.unit);
        (self.drained_at, self.arrived) = (previous.drained_at, previous.arrived);
        self.empty_at.fetch_max(previous.empty_at.load(Relaxed), Relaxed);
    }
}
