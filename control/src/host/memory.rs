//! Huge pages, and the right to lock them.

use std::collections::BTreeMap;

use dataplane::{Buffers, Plan};

use super::Finding;
use super::Severity::{Fault, Warning};
use super::privileges::Capability;
use crate::machine::Machine;

impl Machine {
    pub(super) fn check_memory(&self, plan: &Plan, buffers: &Buffers) -> Vec<Finding> {
        if !plan.needs_huge_pages() {
            return Vec::new();
        }
        let nics: Vec<_> = plan.ports.iter().map(|port| self.nics_of(port)).collect();
        let nodes: Vec<_> = nics.iter().map(|nics| nics.first()?.numa_node).collect();
        // As the pools are laid out: a device on no node shares the first one's.
        let first = nodes.iter().flatten().next().copied();
        let mut pools = BTreeMap::<_, Vec<_>>::new();
        for (port, node) in nodes.iter().enumerate() {
            pools.entry(node.or(first)).or_default().push(port);
        }
        let (mut findings, mut locked) = (Vec::new(), 0);
        for (node, ports) in pools {
            let needed = plan.megabytes_with(&ports, buffers);
            locked += needed.end();
            findings.push(self.check_huge_pages(node, *needed.start(), *needed.end()));
        }
        if nics.iter().flatten().any(|nic| nic.uses_vfio()) {
            findings.push(self.check_memlock(locked));
        }
        findings
    }

    fn check_huge_pages(&self, node: Option<usize>, least: usize, ample: usize) -> Finding {
        let (directory, place, option) = match node {
            Some(node) => (
                format!("sys/devices/system/node/node{node}/hugepages"),
                format!(" on node {node}"),
                format!(" --node {node}"),
            ),
            None => ("sys/kernel/mm/hugepages".to_owned(), String::new(), String::new()),
        };
        let kilobytes = |size: &str, file: &str| {
            let page: usize = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
            Some(page * self.number(format!("{directory}/{size}/{file}"))?)
        };
        let sizes = self.names(&directory);
        let free =
            sizes.iter().filter_map(|size| kilobytes(size, "free_hugepages")).sum::<usize>() >> 10;
        // The tool sets a total, so it has to cover the pages that are reserved already.
        let reserved = kilobytes("hugepages-2048kB", "nr_hugepages").unwrap_or(0) >> 10;
        let total = (reserved + ample.saturating_sub(free)).next_multiple_of(256);
        let tool = self.dpdk_tool("dpdk-hugepages.py");
        let cure = format!("{tool} --pagesize 2M{option} --reserve {total}M");
        let text =
            format!("{free} MB of huge pages are free{place}, and the router wants {ample} MB");
        if free < least {
            Fault.finding(text, cure)
        } else if free < ample {
            Warning.finding(text + ", so its queues may be cut short", cure)
        } else {
            Finding::ok(text)
        }
    }

    /// VFIO pins all of DPDK's memory, and charges it to the limit on locked memory.
    fn check_memlock(&self, megabytes: usize) -> Finding {
        let is_exempt = self.has(Capability::IPC_LOCK);
        let limit = self.field("proc/self/limits", "Max locked memory");
        match limit.and_then(|bytes| bytes.parse::<usize>().ok()).map(|bytes| bytes >> 20) {
            Some(limit) if limit < megabytes && !is_exempt => Fault.finding(
                format!("this process may lock {limit} MB of memory, and VFIO locks up to {megabytes} MB"),
                "run as root, or raise the limit: `ulimit -l unlimited`, or LimitMEMLOCK=infinity for systemd",
            ),
            _ => Finding::ok(format!("this process may lock {megabytes} MB of memory")),
        }
    }
}
