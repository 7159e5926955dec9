//! Finds what the machine lacks before DPDK does, since DPDK's own messages rarely name the cure.
//!
//! `fairway doctor` prints every finding. `fairway run` refuses on a fault and logs the warnings.

mod af_xdp;
mod cores;
mod iommu;
mod locks;
mod memory;
mod nics;
mod privileges;
mod rehearsal;
#[cfg(test)]
mod tests;
mod virtual_devices;

use dataplane::{Buffers, Device, Error, Plan};

pub(crate) use self::locks::DeviceLocks;
use crate::config::RouterConfig;
use crate::machine::Machine;
pub use crate::machine::Nic;

const AS_ROOT: &str = "run as root: sudo fairway run FILE";

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// As it should be.
    Ok,
    /// It works, and could be better.
    Advice,
    /// The router would start, and fall short of its file or its speed.
    Warning,
    /// The router would not start.
    Fault,
}

/// What one check found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// How much it matters.
    pub severity: Severity,
    /// What is so.
    pub text: String,
    /// What to do, unless all is well.
    pub cure: Option<String>,
}

impl Severity {
    fn finding(self, text: impl Into<String>, cure: impl Into<String>) -> Finding {
        Finding { severity: self, text: text.into(), cure: Some(cure.into()) }
    }
}

impl Finding {
    fn ok(text: String) -> Self {
        Self { severity: Severity::Ok, text, cure: None }
    }
}

impl From<Error> for Finding {
    fn from(error: Error) -> Self {
        Severity::Fault.finding(error.cause(), error.cure())
    }
}

/// This machine's NICs, in order of address.
pub fn nics() -> Vec<Nic> {
    Machine::this().nics()
}

/// Checks this machine, as this user, against what `config` needs. Changes nothing.
pub fn examine(config: &RouterConfig) -> Vec<Finding> {
    let (machine, plan) = (Machine::this(), config.plan());
    let taken = DeviceLocks::take(&machine, &plan).err().map(Finding::from);
    let faults = rehearsal::faults(&machine, config, &plan);
    let mut all = Vec::from_iter(taken);
    all.extend(machine.examine(&plan, &config.buffers()));
    // An interface that is missing has been named already.
    let is_clear = all.iter().all(|finding| finding.severity < Severity::Fault);
    all.extend(
        crate::fail_open::faults(config).into_iter().filter(|_| is_clear).map(Finding::from),
    );
    all.extend(faults);
    all
}

/// Has DPDK start, open each device and take its memory, and then let go of them. No port is started.
///
/// DPDK can start once in a process, so this one can run no router afterwards.
pub fn try_dpdk(config: &RouterConfig) -> Vec<Finding> {
    let plan = config.plan();
    let open = |_locks| dataplane::try_devices_with(&plan, &config.buffers());
    match DeviceLocks::take(&Machine::this(), &plan).and_then(open) {
        Ok(warnings) => {
            let warning =
                |warning: &Error| Severity::Warning.finding(warning.cause(), warning.cure());
            let opened = Finding::ok("DPDK starts, and opens every device".to_owned());
            std::iter::once(opened).chain(warnings.iter().map(warning)).collect()
        }
        Err(error) => vec![error.into()],
    }
}

/// Reserves the plan's devices, if the machine can run it.
pub(crate) fn admit(plan: &Plan, buffers: &Buffers) -> Result<DeviceLocks, Error> {
    let machine = Machine::this();
    // First, since a router that has the devices may have the huge pages too.
    let locks = DeviceLocks::take(&machine, plan)?;
    for Finding { severity, text, cure } in machine.examine(plan, buffers) {
        match (severity, cure.unwrap_or_default()) {
            (Severity::Fault, cure) => return Err(Error::new(text, cure)),
            (Severity::Warning, cure) => tracing::warn!("{text}; cure: {cure}"),
            (Severity::Ok | Severity::Advice, _) => {}
        }
    }
    Ok(locks)
}

impl Machine {
    fn examine(&self, plan: &Plan, buffers: &Buffers) -> Vec<Finding> {
        let mut findings = Vec::new();
        for port in &plan.ports {
            let found = port.device.parts().into_iter().flat_map(|device| match &device {
                Device::Pci { address, .. } => self.check_nic(address),
                device => vec![self.check_virtual(device)],
            });
            let found = found.chain(self.check_af_xdp(port, plan.workers.len()));
            findings.extend(found.map(|finding| Finding {
                text: format!("port {:?}: {}", port.name, finding.text),
                ..finding
            }));
        }
        findings.extend(self.check_memory(plan, buffers));
        findings.extend(self.check_cores(plan));
        findings
    }
}
