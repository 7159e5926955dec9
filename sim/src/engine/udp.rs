//! When a UDP sender sends or a short transfer starts, and how much.

use aqm::Nanos;
use fastrand::Rng;

use crate::{Flow, Pattern, Transfers, Udp};

/// A draw from the exponential distribution.
pub(super) fn exponential(rng: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - rng.f64()).ln()
}

impl Transfers {
    /// Draws the time until the next one starts.
    pub fn gap(&self, rng: &mut Rng) -> Nanos {
        Nanos::from_secs_f64(exponential(rng, 1.0 / self.arrivals))
    }

    /// Draws the bytes in one.
    pub fn size(&self, rng: &mut Rng) -> f64 {
        let (least, most) = (self.bytes.0 as f64, self.bytes.1 as f64);
        least * (most / least).powf(rng.f64())
    }
}

/// Times a UDP sender's packets, in fractions of a nanosecond so that rounding keeps the rate.
#[derive(Clone, Default)]
pub struct Pacer {
    /// When the last packet was due, before jitter.
    due: f64,
    on_until: f64,
    /// How many packets have gone.
    pub sent: u32,
}

impl Pacer {
    /// Returns the pacer, and the time of its first packet.
    pub fn start(flow: &Flow, udp: &Udp, rng: &mut Rng) -> (Self, Nanos) {
        let start = flow.start.0 as f64;
        let on_for = udp.on_off.map_or(f64::INFINITY, |(on, _)| exponential(rng, on.0 as f64));
        let due = start + gap(flow, udp) * rng.f64();
        (Self { due, on_until: start + on_for, sent: 0 }, Nanos(due as u64))
    }

    /// The time of the next packet.
    pub fn next(&mut self, flow: &Flow, udp: &Udp, rng: &mut Rng) -> Nanos {
        let gap = gap(flow, udp);
        self.sent = self.sent.wrapping_add(1);
        if udp.pattern == Pattern::Poisson {
            self.due += exponential(rng, gap);
            return Nanos(self.due as u64);
        }
        self.due += gap;
        while let Some((on, off)) = udp.on_off.filter(|_| self.due >= self.on_until) {
            let pause = exponential(rng, off.0 as f64);
            self.due += pause;
            self.on_until += pause + exponential(rng, on.0 as f64);
        }
        Nanos((self.due + gap.min(flow.jitter.0 as f64) * rng.f64()) as u64)
    }
}

fn gap(flow: &Flow, udp: &Udp) -> f64 {
    f64::from(flow.size) * 1e9 / udp.rate.bytes_per_sec()
}

/// The bytes in the next packet.
pub(super) fn size(flow: &Flow, udp: &Udp, rng: &mut Rng) -> u16 {
    if udp.exponential_sizes {
        exponential(rng, flow.size.into()).ceil().max(1.0) as u16
    } else {
        flow.size
    }
}
