//! The NICs on the PCI bus.

use dataplane::{Device, Port};
use serde::Serialize;

use super::Machine;

pub(crate) const DEVICES: &str = "sys/bus/pci/devices";
const NETWORK_CLASS: &str = "0x02";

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

impl Machine {
    pub(crate) fn nics(&self) -> Vec<Nic> {
        let is_nic = |address: &&String| {
            let class = self.text(format!("{DEVICES}/{address}/class"));
            class.is_some_and(|class| class.starts_with(NETWORK_CLASS))
        };
        self.names(DEVICES).iter().filter(is_nic).filter_map(|address| self.nic(address)).collect()
    }

    pub(crate) fn nic(&self, address: &str) -> Option<Nic> {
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

    /// Those of the port's NICs that are there. A bond has several.
    pub(crate) fn nics_of(&self, port: &Port) -> Vec<Nic> {
        let parts = port.device.parts().into_iter();
        let on_bus = parts.filter(|device| matches!(device, Device::Pci { .. }));
        on_bus.filter_map(|device| self.nic(device.name())).collect()
    }
}
