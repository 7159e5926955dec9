//! Keeps a device's TX rings short in time, as Linux's byte queue limits do.
//!
//! At the link's own speed, whatever the shaper makes up after a late poll lands in the rings and
//! never drains: a second queue, which no discipline sees. Drivers tell late and coarsely what they
//! have sent, so this models the line as a clock: the time at which it will have sent all it was given.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use aqm::{Nanos, Rate};
use crossbeam::utils::CachePadded;

/// The clock counts sixteenths of a nanosecond, which lasts 36 years.
const TICKS_PER_NANO: u64 = 16;
const FRACTION_BITS: u32 = 16;
/// A frame is given to the device only if the line will get to it within this time.
const WINDOW: u64 = 250_000 * TICKS_PER_NANO;
/// Rings that cannot hold more than this need no clock.
const HARMLESS_WAIT: u64 = 1_000_000 * TICKS_PER_NANO;
/// The model runs this much slow, since the line's crystal and the CPU's may each be 100 ppm off.
const MARGIN_PPM: u128 = 300;
/// Preamble, FCS and gap.
const OVERHEAD: u64 = 24;
const MIN_FRAME: u64 = 60;

/// One for a port, shared by its TX queues.
#[derive(Debug)]
pub(super) struct Line {
    /// In fixed point. Zero while the clock is not needed, or the speed is not known.
    ticks_per_byte: AtomicU64,
    free_at: CachePadded<AtomicU64>,
    /// The wire bytes of the longest frame.
    max_frame: u64,
    /// The frames that all its rings hold.
    ring_slots: u64,
}

/// The line's time for the first frames of a burst.
#[derive(Default)]
pub(super) struct Booking {
    pub(super) frames: usize,
    start: u64,
    bytes: u64,
}

fn wire_bytes(len: usize) -> u64 {
    (len as u64).max(MIN_FRAME) + OVERHEAD
}

impl Line {
    pub(super) fn new(max_frame_len: usize, ring_slots: usize) -> Self {
        Self {
            ticks_per_byte: AtomicU64::new(0),
            free_at: CachePadded::default(),
            max_frame: wire_bytes(max_frame_len),
            ring_slots: ring_slots as u64,
        }
    }

    /// Zero stands for a speed that is not known.
    pub(super) fn set_speed(&self, speed: Rate) {
        let ticks_per_bit_second = u128::from(TICKS_PER_NANO) * 1000 * (1_000_000 + MARGIN_PPM);
        let per_byte =
            ((8 * ticks_per_bit_second) << FRACTION_BITS).checked_div(speed.0.into()).unwrap_or(0);
        let full_rings = (per_byte * u128::from(self.max_frame * self.ring_slots)) >> FRACTION_BITS;
        let is_needed = full_rings > HARMLESS_WAIT.into();
        self.ticks_per_byte.store(if is_needed { per_byte as u64 } else { 0 }, Relaxed);
    }

    #[inline]
    pub(super) fn is_needed(&self) -> bool {
        self.ticks_per_byte.load(Relaxed) != 0
    }

    fn ticks(&self, bytes: u64) -> u64 {
        (bytes * self.ticks_per_byte.load(Relaxed)).div_ceil(1 << FRACTION_BITS)
    }

    /// How many frames the line has time for now, if each has this length.
    pub(super) fn room(&self, now: Nanos, len: usize) -> usize {
        let spare = (now.0 * TICKS_PER_NANO + WINDOW).checked_sub(self.free_at.load(Relaxed));
        spare.map_or(0, |spare| 1 + spare.min(WINDOW) / self.ticks(wire_bytes(len)).max(1)) as usize
    }

    /// Books time for as many of the frames with these lengths as fit the window.
    pub(super) fn book(&self, now: Nanos, lens: impl Iterator<Item = usize> + Clone) -> Booking {
        let (now, mut booking) = (now.0 * TICKS_PER_NANO, Booking::default());
        let _ = self.free_at.fetch_update(Relaxed, Relaxed, |free_at| {
            let (start, mut bytes) = (free_at.max(now), 0);
            let fits = |len: &usize| {
                let fits = start + self.ticks(bytes) <= now + WINDOW;
                bytes += if fits { wire_bytes(*len) } else { 0 };
                fits
            };
            let frames = lens.clone().take_while(fits).count();
            booking = Booking { frames, start, bytes };
            (frames > 0).then(|| start + self.ticks(bytes))
        });
        booking
    }

    /// Corrects the clock once the device has been offered the booked frames, and has refused those
    /// with these lengths. Frames that missed their time left the line idle, and take other time now.
    pub(super) fn settle(
        &self,
        booking: Booking,
        now: Nanos,
        refused: impl Iterator<Item = usize>,
    ) {
        let (now, refused) = (now.0 * TICKS_PER_NANO, refused.map(wire_bytes).sum());
        let (taken, lateness) =
            (self.ticks(booking.bytes - refused), now.saturating_sub(booking.start));
        if refused > 0 || lateness > 0 && taken > 0 {
            let _ = self.free_at.fetch_update(Relaxed, Relaxed, |free_at| {
                let corrected = (free_at + lateness.min(taken)).saturating_sub(self.ticks(refused));
                Some(corrected.max(now + taken))
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RING: usize = 256;

    /// Workers that always have frames feed a device that drains at line rate, for 20,000 turns each.
    /// Our clock is 200 ppm fast, and now and then all of them lose their cores for 4 ms.
    /// Returns the longest time of a frame in the device, and the line's use outside those stalls.
    fn saturate(speed: Rate, len: usize, workers: usize) -> (f64, f64) {
        let line = Line::new(len.max(1522), RING * workers);
        line.set_speed(speed);
        let frame_time = wire_bytes(len) as f64 * 8.0 / speed.0 as f64;
        let mut random = fastrand::Rng::with_seed(speed.0);
        let (mut time, mut free_at, mut stalled, mut busy, mut longest) =
            (0.0, 0.0, 0.0, 0.0, 0.0_f64);
        for turn in 1..=20_000 * workers {
            let stall = if turn % 5000 == 0 { 4e-3 } else { 0.0 };
            time += stall + random.f64() * (32.0 * frame_time).min(100e-6) / workers as f64;
            stalled += stall;
            let now = Nanos::from_secs_f64(time * 1.0002);
            let in_rings = ((free_at - time) / frame_time).max(0.0).ceil() as usize;
            let mut taken = (RING * workers).saturating_sub(in_rings).min(64);
            if line.is_needed() {
                let booking = line.book(now, std::iter::repeat_n(len, line.room(now, len).min(64)));
                taken = taken.min(booking.frames);
                let refused = std::iter::repeat_n(len, booking.frames - taken);
                line.settle(booking, now, refused);
            }
            free_at = f64::max(free_at, time) + taken as f64 * frame_time;
            busy += taken as f64 * frame_time;
            longest = longest.max(free_at - time);
        }
        (longest, busy / (free_at - stalled))
    }

    #[test]
    fn a_frame_spends_a_millisecond_or_two_frames_in_the_device_and_the_line_stays_full() {
        for megabits in [10, 100, 1000, 2500, 10_000, 25_000, 100_000] {
            for (len, workers) in [(60, 1), (60, 4), (1514, 1), (1514, 2), (1514, 16), (9230, 2)] {
                let speed = Rate(megabits * 1_000_000);
                let (longest, usage) = saturate(speed, len, workers);
                let bound = speed.time_for(2 * wire_bytes(len)).as_secs_f64().max(1e-3);
                let case = format!("{speed}, {len} bytes, {workers} workers");
                assert!(longest <= bound, "{case}: {longest} s");
                assert!(usage > 0.999, "{case}: {usage}");
            }
        }
    }

    #[test]
    fn frames_that_are_handed_over_late_are_charged_from_then() {
        let (line, frames) = (Line::new(1522, RING), || std::iter::repeat_n(1514, 64));
        line.set_speed(Rate(100_000_000));
        let booking = line.book(Nanos::ZERO, frames());
        assert_eq!(booking.frames, 3);
        line.settle(booking, Nanos::from_millis(4), std::iter::empty());
        assert_eq!([4100, 4130].map(|micros| line.room(Nanos::from_micros(micros), 1514)), [0, 1]);
    }

    #[test]
    fn a_fast_or_unknown_link_pays_nothing() {
        let line = Line::new(1522, 2 * RING);
        let is_needed = |gigabits: u64| {
            line.set_speed(Rate(gigabits * 1_000_000_000));
            line.is_needed()
        };
        assert_eq!([1, 10, 0].map(is_needed), [true, false, false]);
    }
}
