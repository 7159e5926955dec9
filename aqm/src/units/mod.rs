//! Rates, times and queue sizes.

mod parse;
#[cfg(test)]
mod tests;

pub(crate) use parse::from_text;

use std::fmt;
use std::ops::{Add, AddAssign, Sub};

/// A span of time, or an instant counted from the caller's epoch, in nanoseconds.
///
/// Subtraction stops at zero.
///
/// ```
/// use aqm::Nanos;
/// assert_eq!("1.5 ms".parse(), Ok(Nanos::from_micros(1500)));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nanos(pub u64);

impl Nanos {
    /// No time at all.
    pub const ZERO: Self = Self(0);

    /// From microseconds.
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros * 1_000)
    }

    /// From milliseconds.
    pub const fn from_millis(millis: u64) -> Self {
        Self(millis * 1_000_000)
    }

    /// From seconds.
    pub const fn from_secs(secs: u64) -> Self {
        Self(secs * 1_000_000_000)
    }

    /// From seconds, to the nearest nanosecond.
    #[inline]
    pub fn from_secs_f64(secs: f64) -> Self {
        Self((secs * 1e9 + 0.5) as u64)
    }

    /// In seconds.
    #[inline]
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 * 1e-9
    }
}

impl Add for Nanos {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Nanos {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Sub for Nanos {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl From<Nanos> for std::time::Duration {
    fn from(span: Nanos) -> Self {
        Self::from_nanos(span.0)
    }
}

/// A rate in bits a second.
///
/// ```
/// use aqm::{Nanos, Rate};
/// let rate: Rate = "8Mbit".parse().unwrap();
/// assert_eq!(rate.time_for(1000), Nanos::from_millis(1));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    /// In bytes a second.
    #[inline]
    pub fn bytes_per_sec(self) -> f64 {
        self.0 as f64 / 8.0
    }

    /// How long `bytes` take at this rate.
    #[inline]
    pub fn time_for(self, bytes: u64) -> Nanos {
        Nanos::from_secs_f64(bytes as f64 / self.bytes_per_sec())
    }

    /// How many bytes pass in `span`.
    #[inline]
    pub fn bytes_in(self, span: Nanos) -> f64 {
        self.bytes_per_sec() * span.as_secs_f64()
    }
}

/// An amount of queue, as `limit` and the thresholds give it.
///
/// ```
/// use aqm::Amount;
/// assert_eq!("2MB".parse(), Ok(Amount::Bytes(2_000_000)));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    /// So many packets, whatever their size.
    Packets(u64),
    /// So many bytes, as the shaper charges them.
    Bytes(u64),
    /// What the link sends in this time.
    Time(Nanos),
}

/// Writes `value` in the largest unit that leaves it at 1 or more. `units` go up by thousands.
fn scaled(f: &mut fmt::Formatter<'_>, value: u64, units: &[&str]) -> fmt::Result {
    let step = (value.max(1).ilog10() as usize / 3).min(units.len() - 1);
    f.pad(&format!("{}{}", value as f64 / 1000f64.powi(step as i32), units[step]))
}

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0, &["ns", "us", "ms", "s"])
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0, &["bit", "kbit", "Mbit", "Gbit", "Tbit"])
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Packets(packets) => f.pad(&format!("{packets} packets")),
            Self::Bytes(bytes) => scaled(f, *bytes, &["B", "kB", "MB", "GB"]),
            Self::Time(span) => span.fmt(f),
        }
    }
}
