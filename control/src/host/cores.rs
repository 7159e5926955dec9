//! Whether each worker has a whole core, near its NICs.

use dataplane::Plan;

use super::Finding;
use super::Severity::{Advice, Fault, Warning};
use crate::machine::Machine;

fn listed(numbers: impl IntoIterator<Item = usize>) -> String {
    numbers.into_iter().map(|number| number.to_string()).collect::<Vec<_>>().join(",")
}

impl Machine {
    pub(super) fn check_cores(&self, plan: &Plan) -> Vec<Finding> {
        let (online, isolated) = (self.cores("cpu/online"), self.cores("cpu/isolated"));
        let near = self.cores_near(&plan.ports);
        let check = |core: usize| {
            let mut threads = self.cores(&format!("cpu/cpu{core}/topology/thread_siblings_list"));
            threads.insert(core);
            let twin = threads.iter().find(|&&other| other < core && plan.workers.contains(&other));
            if !online.is_empty() && !online.contains(&core) {
                let cure = format!("echo 1 | sudo tee /sys/devices/system/cpu/cpu{core}/online");
                Fault.finding(format!("core {core} is offline"), cure)
            } else if !near.is_empty() && !near.contains(&core) {
                Warning.finding(
                    format!(
                        "core {core} is not on the NUMA node of any NIC, which slows every packet"
                    ),
                    format!("choose `workers` among {}", listed(near.iter().copied())),
                )
            } else if plan.sleep_when_idle {
                // Such a router is meant to share its cores.
                Finding::ok(format!("core {core} is online"))
            } else if let Some(twin) = twin {
                Warning.finding(
                    format!("cores {twin} and {core} are two threads of one physical core"),
                    "choose `workers` that differ in the CORE column of `lscpu --extended`",
                )
            } else if !threads.is_subset(&isolated) {
                let all = listed(threads);
                Advice.finding(
                    format!("other programs can run on core {core} or its sibling threads"),
                    format!(
                        "add {all} to `isolcpus=` and `nohz_full=` on the kernel's command line"
                    ),
                )
            } else {
                Finding::ok(format!("core {core} is online and isolated"))
            }
        };
        plan.workers.iter().copied().map(check).collect()
    }
}
