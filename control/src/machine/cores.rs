//! The CPU cores.

use std::collections::BTreeSet;

use dataplane::Port;

use super::Machine;

impl Machine {
    /// Reads a list such as `0-3,8` below `/sys/devices/system`. One that is missing is empty.
    pub(crate) fn cores(&self, file: &str) -> BTreeSet<usize> {
        let list = self.text(format!("sys/devices/system/{file}")).unwrap_or_default();
        let range = |range: &str| {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            Some(first.parse().ok()?..=last.parse().ok()?)
        };
        list.split(',').filter_map(range).flatten().collect()
    }

    /// The cores on the NUMA nodes of the ports' NICs. Empty if those are not known.
    pub(crate) fn cores_near(&self, ports: &[Port]) -> BTreeSet<usize> {
        let nics = ports.iter().flat_map(|port| self.nics_of(port));
        let nodes = nics.filter_map(|nic| nic.numa_node);
        nodes.flat_map(|node| self.cores(&format!("node/node{node}/cpulist"))).collect()
    }

    /// The last of the `allowed` cores that is near a NIC, or else the last of all.
    pub(crate) fn default_worker(&self, ports: &[Port], allowed: &[usize]) -> usize {
        let near = self.cores_near(ports);
        allowed.iter().copied().max_by_key(|core| (near.contains(core), *core)).unwrap_or(0)
    }
}
