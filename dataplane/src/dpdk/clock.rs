//! The time, from the CPU's cycle counter.

use std::time::Duration;

use aqm::Nanos;

use super::Eal;

const FRACTION_BITS: u32 = 32;
/// Long enough that the error of two readings is a few parts in a million.
const CALIBRATION: Duration = Duration::from_millis(50);

/// Time since the clock was made. Copies agree across cores.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    epoch: u64,
    nanos_per_cycle: u64,
}

impl Clock {
    pub(crate) fn new(eal: &Eal) -> Self {
        Self { epoch: cycles(), nanos_per_cycle: eal.nanos_per_cycle }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        let elapsed = cycles().saturating_sub(self.epoch);
        Nanos(((u128::from(elapsed) * u128::from(self.nanos_per_cycle)) >> FRACTION_BITS) as u64)
    }
}

/// The cycle counter and Linux's clock at one moment.
///
/// DPDK rounds the counter's frequency to 10 MHz. A shaper on that clock would run up to 0.2% fast.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    cycles: u64,
    time: Duration,
}

impl Reading {
    /// The quickest of several, which no interrupt came into.
    pub(super) fn take() -> Self {
        let attempt = |_| {
            let (before, time) = (cycles(), raw_time());
            let span = cycles().wrapping_sub(before);
            (span, Self { cycles: before + span / 2, time })
        };
        (0..16).map(attempt).min_by_key(|(span, _)| *span).expect("there were attempts").1
    }

    /// The length of a cycle since this reading, in fixed-point nanoseconds.
    pub(super) fn nanos_per_cycle(self) -> u64 {
        std::thread::sleep(CALIBRATION.saturating_sub(raw_time() - self.time));
        let end = Self::take();
        (((end.time - self.time).as_nanos() << FRACTION_BITS)
            / u128::from(end.cycles - self.cycles)) as u64
    }
}

/// The clock that NTP does not slew.
fn raw_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes one timespec.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_RAW, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[inline]
fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::_rdtsc as read;

    #[cfg(not(target_arch = "x86_64"))]
    use dpdk_sys::fw_cycles as read;
    // SAFETY: one instruction, with no operands. It needs no EAL.
    unsafe { read() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_keeps_linuxs_rate_to_a_hundred_parts_in_a_million() {
        let start = Reading::take();
        let nanos_per_cycle = start.nanos_per_cycle();
        std::thread::sleep(4 * CALIBRATION);
        let end = Reading::take();
        let ours =
            (u128::from(end.cycles - start.cycles) * u128::from(nanos_per_cycle)) >> FRACTION_BITS;
        let error = ours as f64 / (end.time - start.time).as_nanos() as f64 - 1.0;
        assert!(error.abs() < 100e-6, "{error}");
    }
}
