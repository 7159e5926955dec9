//! Keeps frames coming to the sockets of the ports that fail open, for as long as every worker polls.
//!
//! One late worker gives all frames to the kernel. The others may be handing their packets to it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use aqm::Nanos;
use xdp::Hook;

const PERIOD: Nanos = Nanos::from_micros(5000);
/// Longer than a busy machine keeps a worker from its core. The clock's tick adds up to 10 ms.
const TIMEOUT_NS: u64 = 75_000_000;

pub(crate) struct Heartbeat {
    /// By the worker's clock.
    due: Nanos,
    own: usize,
    /// When each worker last beat, by the XDP program's clock.
    pulses: Arc<[AtomicU64]>,
    hooks: Vec<Arc<Hook>>,
}

impl Heartbeat {
    /// One for each of `workers`.
    pub(crate) fn among(workers: usize, hooks: &[Arc<Hook>]) -> Vec<Self> {
        let pulses: Arc<[_]> = (0..workers).map(|_| AtomicU64::new(0)).collect();
        let due = if hooks.is_empty() { Nanos(u64::MAX) } else { Nanos::ZERO };
        let one = |own| Self { due, own, pulses: pulses.clone(), hooks: hooks.to_vec() };
        (0..workers).map(one).collect()
    }

    #[inline]
    pub(super) fn is_due(&self, now: Nanos) -> bool {
        now >= self.due
    }

    #[cold]
    pub(super) fn beat(&mut self, now: Nanos) {
        let now_ns = xdp::now_ns();
        self.pulses[self.own].store(now_ns, Relaxed);
        let oldest = self.pulses.iter().map(|pulse| pulse.load(Relaxed)).min().unwrap_or(0);
        self.hooks.iter().for_each(|hook| hook.gate().extend(oldest + TIMEOUT_NS, now_ns));
        self.due = now + PERIOD;
    }

    /// Beats no more.
    pub(crate) fn stop(&mut self) {
        self.due = Nanos(u64::MAX);
    }
}
