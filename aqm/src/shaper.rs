//! Holds departures to the link's rate.

use crate::{Link, Nanos};

/// The most that an idle link saves up.
const IDLE_CREDIT: Nanos = Nanos::from_millis(1);
/// The most lateness that a busy link makes up. It covers a worker that lost its core for one
/// scheduler slice, and keeps a longer stall from ending in a burst.
const BUSY_CREDIT: Nanos = Nanos::from_millis(4);
const FRACTION_BITS: u32 = 32;

/// A clock that runs ahead by each packet's time on the wire. A packet may leave once it is due.
#[derive(Debug)]
pub(crate) struct Shaper {
    /// When the link is next free, in fixed-point nanoseconds so that rounding never adds up.
    free_at: u128,
    nanos_per_byte: u128,
    bytes_per_nano: f64,
    idle_credit: Nanos,
    busy_credit: Nanos,
}

impl Shaper {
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

    /// Goes on from where `previous` stands, so that a change of settings grants no burst.
    pub(crate) fn follow(&mut self, previous: &Self) {
        self.free_at = previous.free_at;
    }

    #[inline]
    pub(crate) fn free_at(&self) -> Nanos {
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
    pub(crate) fn wake(&mut self, now: Nanos) {
        self.forget_before(now - self.idle_credit);
    }

    /// Packets may leave while no more than this many bytes have gone before them. `None`: not yet.
    #[inline]
    pub(crate) fn allowance(&mut self, now: Nanos) -> Option<u64> {
        self.forget_before(now - self.busy_credit);
        let late = now.0.checked_sub(self.free_at().0)?;
        Some((late as f64 * self.bytes_per_nano) as u64)
    }

    #[inline]
    pub(crate) fn charge(&mut self, bytes: u64) {
        self.free_at += u128::from(bytes) * self.nanos_per_byte;
    }
}
