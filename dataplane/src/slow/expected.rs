//! A set of hashes that expire. One thread writes it, and any may read it without waiting.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const SLOTS: usize = 1 << 16;

/// A key takes the place of another in its slot. Times are in seconds.
pub(super) struct Expected {
    /// Each a key, above the time at which it expires.
    slots: Box<[AtomicU64]>,
    lifetime: u32,
}

impl Expected {
    pub(super) fn new(lifetime: u32) -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(), lifetime }
    }

    fn slot(&self, key: u32) -> &AtomicU64 {
        &self.slots[key as usize % SLOTS]
    }

    pub(super) fn contains(&self, key: u32, now: u32) -> bool {
        let slot = self.slot(key).load(Relaxed);
        (slot >> 32) as u32 == key && now < slot as u32
    }

    pub(super) fn insert(&self, key: u32, now: u32) {
        self.slot(key).store(u64::from(key) << 32 | u64::from(now + self.lifetime), Relaxed);
    }

    pub(super) fn remove(&self, key: u32) {
        if self.contains(key, 0) {
            self.slot(key).store(0, Relaxed);
        }
    }
}
