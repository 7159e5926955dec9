//! DPDK's command line: the user's own arguments, and ours where those are silent.

use crate::{Device, Plan};

/// `bytes` is the memory to reserve if there are no huge pages to grow into.
pub(super) fn for_plan(plan: &Plan, bytes: usize) -> Vec<String> {
    let mut args = Vec::new();
    let mut add = |options: &[&str]| args.extend(options.iter().map(|&option| option.to_owned()));
    // DPDK keeps its own threads off the cores that it is given.
    add(&[
        "--lcores",
        &format!("0@({})", plan.workers.iter().map(usize::to_string).collect::<Vec<_>>().join(",")),
    ]);
    for device in plan.ports.iter().flat_map(|port| port.device.parts()) {
        if let Device::Pci { devargs, .. } = &device {
            add(&["-a", devargs]);
        }
    }
    let mut unless_given = |given: &[&str], options: &[&str]| {
        if !plan.has_eal_option(given) {
            add(options);
        }
    };
    if !plan.has_pci() {
        unless_given(&["--no-pci"], &["--no-pci"]);
    }
    unless_given(&["--file-prefix"], &["--file-prefix", &plan.instance]);
    // Sharing nothing, DPDK leaves no files behind for a restart to trip over.
    if plan.needs_huge_pages() {
        unless_given(
            &["--in-memory", "--huge-dir", "--huge-unlink", "--legacy-mem", "--no-shconf"],
            &["--in-memory"],
        );
    } else {
        unless_given(&["--no-huge"], &["--no-huge"]);
        unless_given(&["--no-shconf", "--in-memory"], &["--no-shconf"]);
        unless_given(&["-m"], &["-m", &(bytes >> 20).to_string()]);
    }
    args.extend(plan.eal_args.iter().cloned());
    args
}

impl Plan {
    fn has_pci(&self) -> bool {
        self.ports.iter().any(|port| port.device.has_nic())
    }

    fn has_eal_option(&self, options: &[&str]) -> bool {
        self.eal_args.iter().any(|arg| options.iter().any(|option| arg.starts_with(option)))
    }

    /// Whether DPDK will use huge pages: with a NIC, or if the user's arguments speak of them.
    pub fn needs_huge_pages(&self) -> bool {
        (self.has_pci()
            || self.has_eal_option(&[
                "--huge-",
                "--socket-mem",
                "--socket-limit",
                "--single-file-segments",
            ]))
            && !self.has_eal_option(&["--no-huge"])
    }
}
