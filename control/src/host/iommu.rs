//! Whether VFIO can give a NIC to this process.

use nix::errno::Errno;

use super::Severity::{Advice, Fault};
use super::nics::VFIO;
use super::privileges::Capability;
use super::{AS_ROOT, Finding};
use crate::machine::{DEVICES, Machine, Nic};

/// Drivers that do no DMA of their own, and so leave an IOMMU group usable.
const HARMLESS_DRIVERS: [&str; 3] = [VFIO, "pci-stub", "pcieport"];
const NO_IOMMU_MODE: &str = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
const TURN_ON: &str = "turn on VT-d or AMD-Vi in the firmware, add `intel_iommu=on iommu=pt` \
    to the kernel's command line, and reboot";

impl Machine {
    pub(super) fn check_iommu(&self, nic: &Nic) -> Finding {
        let address = &nic.address;
        let Some(group) = nic.iommu_group else { return self.check_ungrouped(address) };
        let directory = format!("sys/kernel/iommu_groups/{group}");
        let mut obstacles = self.names(format!("{directory}/devices"));
        obstacles.retain(|other| {
            let driver = self.link_name(format!("{DEVICES}/{other}/driver"));
            other != address && driver.is_some_and(|driver| !HARMLESS_DRIVERS.contains(&&*driver))
        });
        if !obstacles.is_empty() {
            let others = obstacles.join(" ");
            return Fault.finding(
                format!("IOMMU group {group} is not viable: Linux drives {others}, which it shares with {address}"),
                format!("move the NIC to another slot, or if Linux can spare them: {}", self.bind_command(VFIO, &others)),
            );
        }
        let has_iommu = self.text(format!("{directory}/name")).as_deref() != Some("vfio-noiommu");
        let node = format!("dev/vfio/{}{group}", if has_iommu { "" } else { "noiommu-" });
        match self.may_open(&node) {
            Err(Errno::EACCES) => Fault.finding(format!("this user may not open /{node}"), AS_ROOT),
            Err(_) if nic.uses_vfio() => Fault.finding(
                format!("/{node} is missing"),
                "in a container, pass it in along with /dev/vfio/vfio",
            ),
            _ if !has_iommu => self.check_no_iommu_mode(address),
            // Only some versions of modprobe load it along with vfio-pci.
            _ if nic.uses_vfio()
                && self.names("sys/module").iter().all(|name| !name.starts_with("vfio_iommu")) =>
            {
                Fault.finding("VFIO has no IOMMU driver", "sudo modprobe vfio_iommu_type1")
            }
            _ => Finding::ok(format!("IOMMU group {group} is viable")),
        }
    }

    fn check_ungrouped(&self, address: &str) -> Finding {
        let guest = format!("{address} is in no IOMMU group: this virtual machine has no IOMMU");
        match self.text(NO_IOMMU_MODE).as_deref() {
            // In that mode, binding the NIC is what makes its group.
            Some("Y") => self.check_no_iommu_mode(address),
            _ if !self.is_guest_without_iommu() => {
                Fault.finding(format!("{address} is in no IOMMU group: the IOMMU is off"), TURN_ON)
            }
            Some(_) => Fault.finding(guest, format!("sudo sh -c 'echo 1 >/{NO_IOMMU_MODE}'")),
            // Only the loaded module shows whether it has that mode.
            None => Fault.finding(guest + ", and VFIO is not loaded", "sudo modprobe vfio"),
        }
    }

    fn check_no_iommu_mode(&self, address: &str) -> Finding {
        let needs = [Capability::SYS_RAWIO, Capability::SYS_ADMIN];
        self.require(&needs, "VFIO's no-IOMMU mode").unwrap_or_else(|| {
            Advice.finding(
                format!("{address} has no IOMMU, and can write to any memory"),
                self.how_to_get_an_iommu(),
            )
        })
    }

    /// Whether VFIO was built without that mode, as it is in Debian 12's standard kernel.
    pub(super) fn lacks_no_iommu_mode(&self) -> bool {
        self.path("sys/module/vfio").exists() && !self.path(NO_IOMMU_MODE).exists()
    }

    pub(super) fn how_to_get_an_iommu(&self) -> &'static str {
        if self.is_guest_without_iommu() {
            "give the machine a virtual IOMMU, if its host offers one"
        } else {
            TURN_ON
        }
    }

    /// Whether this is a virtual machine that has been given no IOMMU, and so cannot turn one on.
    pub(super) fn is_guest_without_iommu(&self) -> bool {
        let flags = self.text("proc/cpuinfo").unwrap_or_default();
        let tables = self.names("sys/firmware/acpi/tables");
        flags.split_whitespace().any(|flag| flag == "hypervisor")
            && !tables.iter().any(|table| ["DMAR", "IVRS"].contains(&table.as_str()))
    }
}
