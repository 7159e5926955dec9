//! Finds what the machine lacks before DPDK does, since DPDK's own messages rarely name the cure.

use std::fs;
use std::path::{Path, PathBuf};

use dataplane::{Device, Error, Plan};
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use nix::unistd::{AccessFlags, access};

/// Drivers that DPDK can work through. Mellanox's shares its device with the kernel.
const USABLE_DRIVERS: [&str; 5] =
    ["vfio-pci", "igb_uio", "uio_pci_generic", "mlx5_core", "mlx4_core"];
const AS_ROOT: &str = "run as root: sudo fairway run FILE";

pub(crate) fn check(plan: &Plan) -> Result<(), Error> {
    let machine = Machine { root: PathBuf::from("/") };
    for port in &plan.ports {
        match &port.device {
            Device::Pci { address, .. } => machine.check_nic(address),
            device => check_virtual(device),
        }
        .map_err(|error| error.on_port(&port.name))?;
    }
    if plan.needs_huge_pages() { machine.check_huge_pages() } else { Ok(()) }
}

/// `/sys` and `/dev`, below `root`.
struct Machine {
    root: PathBuf,
}

fn link_name(link: &Path) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_string_lossy().into_owned())
}

impl Machine {
    fn check_nic(&self, address: &str) -> Result<(), Error> {
        let device = self.root.join("sys/bus/pci/devices").join(address);
        if !device.exists() {
            return Err(Error::new(
                format!("this machine has no PCI device {address}"),
                "list its NICs: dpdk-devbind.py --status-dev net",
            ));
        }
        let driver = link_name(&device.join("driver"));
        if !driver.as_deref().is_some_and(|driver| USABLE_DRIVERS.contains(&driver)) {
            return Err(Error::new(
                format!(
                    "{address} is bound to {}, not to vfio-pci",
                    driver.as_deref().unwrap_or("no driver")
                ),
                format!("sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind vfio-pci {address}"),
            ));
        }
        let group = link_name(&device.join("iommu_group"))
            .map(|group| self.root.join("dev/vfio").join(group));
        match group {
            Some(group)
                if access(&group, AccessFlags::R_OK | AccessFlags::W_OK) == Err(Errno::EACCES) =>
            {
                Err(Error::new(format!("this user may not open {}", group.display()), AS_ROOT))
            }
            _ => Ok(()),
        }
    }

    fn check_huge_pages(&self) -> Result<(), Error> {
        let sizes =
            fs::read_dir(self.root.join("sys/kernel/mm/hugepages")).into_iter().flatten().flatten();
        let mut free =
            sizes.filter_map(|size| fs::read_to_string(size.path().join("free_hugepages")).ok());
        if free.any(|pages| pages.trim() != "0") {
            return Ok(());
        }
        Err(Error::new("no huge pages are free", "sudo dpdk-hugepages.py --pagesize 2M --setup 2G"))
    }
}

fn check_virtual(device: &Device) -> Result<(), Error> {
    for path in device.arguments("rx_pcap") {
        fs::File::open(path).map_err(|error| {
            Error::new(
                format!("cannot read the capture {path}: {error}"),
                "correct `rx_pcap` in the port's `device`",
            )
        })?;
    }
    // net_tap makes the interface that it names. The others attach to one.
    let makes_interface =
        device.is_virtual("tap") || device.is_virtual("tun") || device.is_virtual("virtio_user");
    let attaches = ["af_packet", "af_xdp", "pcap"].iter().any(|driver| device.is_virtual(driver));
    let keys = ["iface", "rx_iface", "rx_iface_in", "tx_iface"];
    let interfaces: Vec<_> =
        keys.iter().flat_map(|key| device.arguments(key)).filter(|_| attaches).collect();
    if let Some(missing) = interfaces.iter().find(|&&name| if_nametoindex(name).is_err()) {
        return Err(Error::new(
            format!("there is no interface {missing} in this network namespace"),
            format!(
                "make it, as in `ip link add {missing} up type veth`, or pick one from `ip link`"
            ),
        ));
    }
    if (makes_interface || !interfaces.is_empty()) && !may_use_raw_sockets() {
        return Err(Error::new(
            format!("{} needs privileges that this user lacks", device.name()),
            AS_ROOT,
        ));
    }
    Ok(())
}

/// Opens a packet socket for no protocol, which receives nothing.
fn may_use_raw_sockets() -> bool {
    !matches!(
        socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None),
        Err(Errno::EPERM)
    )
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn each_step_towards_a_usable_nic_is_named() {
        let root = tempfile::tempdir().unwrap();
        let machine = Machine { root: root.path().to_owned() };
        let complaint = || machine.check_nic("0000:01:00.0").unwrap_err().to_string();
        assert!(complaint().contains("no PCI device 0000:01:00.0"));

        let device = root.path().join("sys/bus/pci/devices/0000:01:00.0");
        fs::create_dir_all(&device).unwrap();
        assert!(complaint().contains("bound to no driver"));
        symlink("../../drivers/ixgbe", device.join("driver")).unwrap();
        assert!(
            complaint().contains("bound to ixgbe")
                && complaint().contains("--bind vfio-pci 0000:01:00.0")
        );

        fs::remove_file(device.join("driver")).unwrap();
        symlink("../../drivers/vfio-pci", device.join("driver")).unwrap();
        assert!(machine.check_nic("0000:01:00.0").is_ok());
    }

    #[test]
    fn huge_pages_of_any_size_will_do() {
        let root = tempfile::tempdir().unwrap();
        let machine = Machine { root: root.path().to_owned() };
        for (size, free) in [("2048kB", 0), ("1048576kB", 2)] {
            assert!(
                machine.check_huge_pages().unwrap_err().to_string().contains("dpdk-hugepages.py")
            );
            let directory = root.path().join(format!("sys/kernel/mm/hugepages/hugepages-{size}"));
            fs::create_dir_all(&directory).unwrap();
            fs::write(directory.join("free_hugepages"), format!("{free}\n")).unwrap();
        }
        assert!(machine.check_huge_pages().is_ok());
    }
}
