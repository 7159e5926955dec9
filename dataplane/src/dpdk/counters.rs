//! What a device counts by itself.

use std::ffi::CStr;
use std::ops::Add;

use dpdk_sys as sys;

use super::ethdev::Ethdev;

/// What a device lost by its own count. The router never received these frames, or had sent them.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceCounters {
    /// Frames that found the receive ring full.
    pub rx_missed: u64,
    /// Frames that arrived damaged.
    pub rx_errors: u64,
    /// Times that the pool had no buffer.
    pub rx_no_buffer: u64,
    /// Frames that it took and could not send.
    pub tx_errors: u64,
}

impl Add for DeviceCounters {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            rx_missed: self.rx_missed + other.rx_missed,
            rx_errors: self.rx_errors + other.rx_errors,
            rx_no_buffer: self.rx_no_buffer + other.rx_no_buffer,
            tx_errors: self.tx_errors + other.tx_errors,
        }
    }
}

impl Ethdev {
    pub(super) fn counters(&self) -> DeviceCounters {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open. A driver without statistics leaves them zero.
        unsafe { sys::rte_eth_stats_get(self.id, &mut stats) };
        DeviceCounters {
            rx_missed: stats.imissed,
            rx_errors: stats.ierrors,
            rx_no_buffer: stats.rx_nombuf,
            tx_errors: stats.oerrors,
        }
    }

    /// Every counter that the driver has, by its own name. Some count their losses nowhere else.
    pub(super) fn xstats(&self) -> Vec<(String, u64)> {
        // SAFETY: the port is open. Each call writes at most `count` entries, and DPDK ends each name.
        unsafe {
            let count = sys::rte_eth_xstats_get_names(self.id, std::ptr::null_mut(), 0).max(0);
            let mut names = vec![sys::rte_eth_xstat_name::default(); count as usize];
            let mut values = vec![sys::rte_eth_xstat::default(); count as usize];
            // A count that has changed since the first call leaves the arrays unfilled.
            if sys::rte_eth_xstats_get_names(self.id, names.as_mut_ptr(), count as u32) != count
                || sys::rte_eth_xstats_get(self.id, values.as_mut_ptr(), count as u32) != count
            {
                return Vec::new();
            }
            let named = |stat: &sys::rte_eth_xstat| {
                let name = CStr::from_ptr(names.get(stat.id as usize)?.name.as_ptr());
                Some((name.to_string_lossy().into_owned(), stat.value))
            };
            values.iter().filter_map(named).collect()
        }
    }
}
