//! PCI NICs: what there is, and whether DPDK can have one.

use dataplane::{Device, Port};
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access};
use serde::Serialize;

use super::Severity::{Advice, Fault};
use super::{AS_ROOT, Finding, Machine};

pub(super) const DEVICES: &str = "sys/bus/pci/devices";
const VFIO: &str = "vfio-pci";
const UIO_DRIVERS: [&str; 2] = ["igb_uio", "uio_pci_generic"];
/// These share their device with the kernel, and stay bound.
const SHARING_DRIVERS: [&str; 2] = ["mlx5_core", "mlx4_core"];
/// Drivers that do no DMA of their own, and so leave an IOMMU group usable.
const HARMLESS_DRIVERS: [&str; 3] = [VFIO, "pci-stub", "pcieport"];
const NETWORK_CLASS: &str = "0x02";
const IOMMU_CURE: &str = "turn on VT-d or AMD-Vi in the firmware, add `intel_iommu=on iommu=pt` \
    to the kernel's command line, and reboot";

/// A network controller on the PCI bus.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Nic {
    /// What a port's `device` takes.
    pub address: String,
    /// Its vendor and device numbers, as in `8086:1572`.
    pub id: String,
    /// The kernel driver that has it.
    pub driver: Option<String>,
    /// Its NUMA node.
    pub numa_node: Option<usize>,
    /// Its IOMMU group, if the IOMMU is on.
    pub iommu_group: Option<usize>,
    /// The Linux interfaces that would go if it were bound to vfio-pci.
    pub interfaces: Vec<String>,
}

impl Nic {
    pub(super) fn uses_vfio(&self) -> bool {
        self.driver.as_deref() == Some(VFIO)
    }

    fn has_driver(&self, drivers: &[&str]) -> bool {
        self.driver.as_deref().is_some_and(|driver| drivers.contains(&driver))
    }
}

impl Machine {
    pub(super) fn nics(&self) -> Vec<Nic> {
        let is_nic = |address: &&String| {
            let class = self.text(format!("{DEVICES}/{address}/class"));
            class.is_some_and(|class| class.starts_with(NETWORK_CLASS))
        };
        self.names(DEVICES).iter().filter(is_nic).filter_map(|address| self.nic(address)).collect()
    }

    fn nic(&self, address: &str) -> Option<Nic> {
        let file = |name: &str| format!("{DEVICES}/{address}/{name}");
        let number = |name| Some(self.text(file(name))?.trim_start_matches("0x").to_owned());
        // A virtio NIC keeps its interface one level down.
        let virtio = self.names(file("")).into_iter().filter(|name| name.starts_with("virtio"));
        let holders = virtio.chain([".".to_owned()]);
        Some(Nic {
            address: address.to_owned(),
            id: format!("{}:{}", number("vendor")?, number("device")?),
            driver: self.link_name(file("driver")),
            numa_node: self.number(file("numa_node")),
            iommu_group: self.link_name(file("iommu_group")).and_then(|group| group.parse().ok()),
            interfaces: holders.flat_map(|holder| self.names(file(&(holder + "/net")))).collect(),
        })
    }

    /// The port's NIC, if it has one that is there.
    pub(super) fn nic_of(&self, port: &Port) -> Option<Nic> {
        let Device::Pci { address, .. } = &port.device else { return None };
        self.nic(address)
    }

    pub(super) fn check_nic(&self, address: &str) -> Vec<Finding> {
        let Some(nic) = self.nic(address) else {
            let absent = format!("this machine has no PCI device {address}");
            return vec![Fault.finding(absent, "pick one from `fairway devices`")];
        };
        let driver = nic.driver.as_deref().unwrap_or("no driver");
        let bound = format!("{address} is bound to {driver}");
        let bind =
            format!("sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind vfio-pci {address}");
        if nic.has_driver(&SHARING_DRIVERS) {
            return vec![Finding::ok(format!("{bound}, which shares it with DPDK"))];
        }
        if nic.has_driver(&UIO_DRIVERS) {
            return vec![
                Advice.finding(format!("{bound}, which lets it write to any memory"), bind),
            ];
        }
        let binding = match &nic.interfaces[..] {
            _ if nic.uses_vfio() => Finding::ok(bound),
            [] => Fault.finding(format!("{bound}, not to vfio-pci"), bind),
            [interface, ..] => Fault.finding(
                format!("{bound}, not to vfio-pci; Linux has it as {interface}"),
                format!("if Linux can spare it: sudo ip link set {interface} down && {bind}"),
            ),
        };
        // Without an IOMMU the binding would fail, so that comes first.
        vec![self.check_group(&nic), binding]
    }

    fn check_group(&self, nic: &Nic) -> Finding {
        let address = &nic.address;
        let Some(group) = nic.iommu_group else {
            return Fault
                .finding(format!("{address} is in no IOMMU group: the IOMMU is off"), IOMMU_CURE);
        };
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
                format!("move the NIC to another slot, or if Linux can spare them: sudo dpdk-devbind.py --bind vfio-pci {others}"),
            );
        }
        let is_pretence = self.text(format!("{directory}/name")).as_deref() == Some("vfio-noiommu");
        let node =
            self.path(format!("dev/vfio/{}{group}", if is_pretence { "noiommu-" } else { "" }));
        match access(&node, AccessFlags::R_OK | AccessFlags::W_OK) {
            Err(Errno::EACCES) => {
                Fault.finding(format!("this user may not open {}", node.display()), AS_ROOT)
            }
            Err(_) if nic.uses_vfio() => Fault.finding(
                format!("{} is missing", node.display()),
                "in a container, pass it in along with /dev/vfio/vfio",
            ),
            _ if is_pretence => Advice.finding(
                format!("{address} has no IOMMU, and can write to any memory"),
                IOMMU_CURE,
            ),
            // Only some versions of modprobe load it along with vfio-pci.
            _ if nic.uses_vfio()
                && self.names("sys/module").iter().all(|name| !name.starts_with("vfio_iommu")) =>
            {
                Fault.finding("VFIO has no IOMMU driver", "sudo modprobe vfio_iommu_type1")
            }
            _ => Finding::ok(format!("IOMMU group {group} is viable")),
        }
    }
}
