//! The shaper of a port with one owner.

use super::{BUSY_CREDIT, IDLE_CREDIT};
use crate::{Link, Nanos};

const FRACTION_BITS: u32 = 32;

/// A clock that runs ahead by each packet's time on the wire. A packet may leave once it is due.
#[derive(Debug)]
pub(crate) struct SingleShaper {
    /// When the link is next free, in fixed-point nanoseconds so that rounding never adds up.
    free_at: u128,
    nanos_per_byte: u128,
    bytes_per_nano: f64,
    idle_credit: Nanos,
    busy_credit: Nanos,
}

impl SingleShaper {
    pub(crate) fn new(link: &Link, now: Nanos) -> Self {
        let credit = |span: Nanos| if link.polled { span } else { Nanos::ZERO };
        Self {
            free_at: u128::from(now.0) << FRACTION_BITS,
            nanos_per_byte: (8_000_000_000u128 << FRACTION_BITS) / u128::from(link.rate.0),
            bytes_per_nano: link.rate.bytes_per_sec() * 1e-9,
            idle_credit: credit(IDLE_CREDIT),
            busy_credit: credit(BUSY_CREDIT),
        }
    }

    /// The bytes that have left and that the link has yet to carry, or below zero, its credit.
    pub(super) fn lead(&self, now: Nanos) -> f64 {
        let ahead = self.free_at.cast_signed() - (i128::from(now.0) << FRACTION_BITS);
        ahead as f64 / self.nanos_per_byte as f64
    }

    /// In bytes, so that a frame that started at a low rate ends at the new one.
    pub(super) fn set_lead(&mut self, bytes: f64, now: Nanos) {
        let ahead = (bytes * self.nanos_per_byte as f64) as i128;
        self.free_at = (u128::from(now.0) << FRACTION_BITS).saturating_add_signed(ahead);
    }

    #[inline]
    pub(super) fn free_at(&self) -> Nanos {
        Nanos((self.free_at >> FRACTION_BITS) as u64)
    }

    #[inline]
    fn forget_before(&mut self, time: Nanos) {
        if self.free_at() < time {
            self.free_at = u128::from(time.0) << FRACTION_BITS;
        }
    }

    /// Ends an idle period.
    #[inline]
    pub(super) fn wake(&mut self, now: Nanos) {
        self.forget_before(now - self.idle_credit);
    }

    #[inline]
    pub(super) fn allowance(&mut self, now: Nanos) -> Option<u64> {
        self.forget_before(now - self.busy_credit);
        let late = now.0.checked_sub(self.free_at().0)?;
        Some((late as f64 * self.bytes_per_nano) as u64)
    }

    #[inline]
    pub(super) fn charge(&mut self, bytes: u64) {
        self.free_at += u128::from(bytes) * self.nanos_per_byte;
    }
}
