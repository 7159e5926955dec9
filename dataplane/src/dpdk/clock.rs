//! The time, from the CPU's cycle counter.

use aqm::Nanos;

use super::Eal;

const FRACTION_BITS: u32 = 32;

/// Time since the clock was made. Copies agree across cores.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    epoch: u64,
    nanos_per_cycle: u64,
}

impl Clock {
    pub(crate) fn new(_running: &Eal) -> Self {
        // SAFETY: reads the frequency that the EAL measured as it started.
        let hertz = unsafe { dpdk_sys::rte_get_tsc_hz() };
        Self { epoch: cycles(), nanos_per_cycle: (1_000_000_000 << FRACTION_BITS) / hertz }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        let elapsed = cycles().saturating_sub(self.epoch);
        Nanos(((u128::from(elapsed) * u128::from(self.nanos_per_cycle)) >> FRACTION_BITS) as u64)
    }
}

#[inline]
fn cycles() -> u64 {
    // SAFETY: one instruction, with no operands.
    unsafe { dpdk_sys::fw_cycles() }
}
