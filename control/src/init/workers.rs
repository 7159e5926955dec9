//! Chooses the workers' cores.

use std::cmp::Reverse;

use aqm::Rate;

use super::interfaces::End;
use crate::machine::Machine;

/// Below what one core sends at an evening peak, so that it has room for the NIC's driver.
const RATE_PER_WORKER: Rate = Rate(5_000_000_000);
/// What a link of unknown speed is taken for.
const ASSUMED_RATE: Rate = Rate(10_000_000_000);

impl Machine {
    /// Enough whole cores for `rate`, near the NICs. The first core is left to Linux and the control
    /// thread, unless it is the only one. Isolated cores are preferred, and then the last.
    pub(super) fn workers(&self, ends: &[End], rate: Option<Rate>) -> Vec<usize> {
        let (online, isolated) = (self.cores("cpu/online"), self.cores("cpu/isolated"));
        let is_first_thread = |core: &usize| {
            let threads = self.cores(&format!("cpu/cpu{core}/topology/thread_siblings_list"));
            threads.first().is_none_or(|first| first == core)
        };
        let mut cores: Vec<_> = online.iter().copied().filter(is_first_thread).skip(1).collect();
        let nodes = ends.iter().filter_map(|end| end.nic.as_ref()?.numa_node);
        let near: Vec<_> =
            nodes.flat_map(|node| self.cores(&format!("node/node{node}/cpulist"))).collect();
        if cores.iter().any(|core| near.contains(core)) {
            cores.retain(|core| near.contains(core));
        }
        if cores.is_empty() {
            return vec![online.last().copied().unwrap_or(0)];
        }
        cores.sort_by_key(|&core| Reverse((isolated.contains(&core), core)));
        cores.truncate(rate.unwrap_or(ASSUMED_RATE).0.div_ceil(RATE_PER_WORKER.0).max(1) as usize);
        cores.sort_unstable();
        cores
    }
}
