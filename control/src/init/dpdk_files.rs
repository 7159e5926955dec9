//! Debian's own DPDK files, by which `dpdk.service` binds NICs and reserves huge pages at each boot.

use std::collections::BTreeMap;

use super::changes::Changes;
use super::interfaces::End;
use crate::Error;
use crate::config::RouterConfig;
use crate::machine::{Machine, Nic};

/// Lines of `pci ADDRESS DRIVER`, which can have no comment after them.
pub(super) const INTERFACES: &str = "etc/dpdk/interfaces";
/// A shell script, so the last assignment counts.
pub(super) const CONF: &str = "etc/dpdk/dpdk.conf";
/// One number for the whole machine, or one for each NUMA node in turn.
const PAGES_KEY: &str = "NR_2M_PAGES=";
/// Ends an assignment that has Fairway's pages in it already.
const MARK: &str = "# with Fairway's pages";
const PAGE_MEGABYTES: usize = 2;
/// Reservations are rounded up to this, after a quarter is added for a faster link or a longer queue.
const STEP_MEGABYTES: usize = 256;

impl Machine {
    pub(super) fn extend_dpdk_files(
        &self,
        ends: &[End],
        config: &RouterConfig,
        changes: &mut Changes,
    ) -> Result<(), Error> {
        let nics: Vec<_> = ends.iter().filter_map(|end| end.nic.as_ref()).collect();
        let mut ports = BTreeMap::<_, Vec<_>>::new();
        for (port, nic) in nics.iter().enumerate() {
            ports.entry(nic.numa_node.unwrap_or(0)).or_default().push(port);
        }
        let plan = config.plan();
        let pages = ports.into_iter().map(|(node, ports)| {
            let megabytes = *plan.megabytes_with(&ports, &config.buffers()).end();
            (node, (megabytes * 5 / 4).next_multiple_of(STEP_MEGABYTES) / PAGE_MEGABYTES)
        });
        self.bind_at_boot(&nics, changes)?;
        self.reserve_at_boot(&pages.collect(), changes)
    }

    fn dpdk_file(&self, file: &str) -> Result<String, Error> {
        let bytes = std::fs::read(self.path(file)).map_err(|error| {
            Error::new(format!("cannot read /{file}: {error}"), "sudo apt-get install dpdk")
        })?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    pub(super) fn bind_at_boot(&self, nics: &[&Nic], changes: &mut Changes) -> Result<(), Error> {
        let (text, mut missing) = (self.dpdk_file(INTERFACES)?, Vec::new());
        for nic in nics.iter().filter(|nic| nic.needs_binding()) {
            let mut drivers = text.lines().filter_map(|line| {
                let words: Vec<_> = line.split_whitespace().collect();
                words.strip_prefix(&["pci", &nic.address]).map(|driver| driver.join(" "))
            });
            match drivers.next_back().as_deref() {
                None => missing.push(nic.address.as_str()),
                Some("vfio-pci") => {}
                Some(other) => {
                    return Err(Error::new(
                        format!("/{INTERFACES} binds {} to {other:?}", nic.address),
                        "remove that line",
                    ));
                }
            }
        }
        if missing.is_empty() {
            return Ok(());
        }
        let lines: String = missing.iter().map(|it| format!("pci {it} vfio-pci\n")).collect();
        let what = format!("{} on vfio-pci", missing.join(" and "));
        changes.append(&self.path(INTERFACES), &format!("# Fairway's NICs\n{lines}"), &what)
    }

    /// Reserves `wanted` pages on each of those nodes, beside those that others have reserved.
    pub(super) fn reserve_at_boot(
        &self,
        wanted: &BTreeMap<usize, usize>,
        changes: &mut Changes,
    ) -> Result<(), Error> {
        let online = self.cores("node/online");
        let nodes = online.iter().chain(wanted.keys()).max().map_or(1, |last| last + 1);
        let text = self.dpdk_file(CONF)?;
        let mut lines = text.lines().map(|line| line.trim().trim_start_matches("export "));
        let last = lines.rfind(|line| line.starts_with(PAGES_KEY));
        let mut before =
            last.map(|line| pages_by_node(line, nodes)).transpose()?.unwrap_or_default();
        if before.is_empty() {
            // The service would free those that the kernel's command line or a sysctl reserves.
            before = (0..nodes).map(|node| self.reserved_pages(node)).collect();
        }
        before.resize(nodes.max(before.len()), 0);

        let has_ours = last.is_some_and(|line| line.ends_with(MARK));
        let mut after = before.clone();
        for (&node, &pages) in wanted {
            after[node] = if has_ours { pages.max(before[node]) } else { pages + before[node] };
        }
        if after == before {
            return Ok(());
        }
        let numbers: Vec<_> = after.iter().map(usize::to_string).collect();
        let line = format!("{PAGES_KEY}\"{}\" {MARK}\n", numbers.join(" "));
        let megabytes = after.iter().sum::<usize>() * PAGE_MEGABYTES;
        changes.append(&self.path(CONF), &line, &format!("{megabytes} MB of huge pages"))
    }

    fn reserved_pages(&self, node: usize) -> usize {
        let pages = format!("sys/devices/system/node/node{node}/hugepages/hugepages-2048kB");
        self.number(pages + "/nr_hugepages").unwrap_or(0)
    }
}

/// Reads an assignment. Linux deals a single number out evenly to the nodes.
fn pages_by_node(line: &str, nodes: usize) -> Result<Vec<usize>, Error> {
    let value = line[PAGES_KEY.len()..].split('#').next().unwrap_or_default();
    let words = value.trim().trim_matches(['"', '\'']).split_whitespace();
    match words.map(|word| word.parse().map(|n: u32| n as usize)).collect::<Result<Vec<_>, _>>() {
        Ok(numbers) if numbers.len() == 1 => Ok(vec![numbers[0].div_ceil(nodes); nodes]),
        Ok(numbers) => Ok(numbers),
        Err(_) => Err(Error::new(
            format!("cannot tell how many pages /{CONF} reserves with {line}"),
            "write plain numbers there",
        )),
    }
}
