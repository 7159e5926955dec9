//! A QEMU guest with two NUMA nodes and emulated NICs.

use std::path::Path;
use std::process::Command;

use perf::rig::Namespace;

use crate::guest::Guest;
use crate::harness::FAIRWAY;

/// `scripts/vfio-guest.sh` fills it.
const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/vfio");

/// Core 1 and the NICs are on node 1, so the last core is the wrong one for a worker. With
/// `-nodefaults`, the guest has no network but its TAP interfaces.
const MACHINE: &str = "-nodefaults -display none -no-reboot -machine q35,kernel-irqchip=split \
    -accel tcg -cpu max -smp 3,sockets=3 -m 3G \
    -object memory-backend-ram,id=m0,size=1G -numa node,nodeid=0,cpus=0,cpus=2,memdev=m0 \
    -object memory-backend-ram,id=m1,size=2G -numa node,nodeid=1,cpus=1,memdev=m1 \
    -device pxb-pcie,id=far,bus_nr=16,numa_node=1,bus=pcie.0 \
    -serial file:console.log -serial stdio";
const IOMMU: &str = "-device intel-iommu,intremap=on,caching-mode=on";

#[derive(Clone, Copy)]
pub enum Kernel {
    /// That of this machine's Debian release.
    Stable,
    /// That of Debian 13's backports.
    Newest,
}

/// Where a NIC's cable leads.
#[derive(Clone, Copy)]
pub enum Cable {
    /// To the TAP interface `portNUMBER`, where the NIC is the guest's of that number.
    Tap,
    /// To the guest's other NIC that has this same number here.
    Loop(usize),
}

/// The address of the guest's NIC of this number.
pub fn address(nic: usize) -> String {
    format!("0000:{:02x}:00.0", 0x11 + 2 * nic)
}

fn nic_options(number: usize, model: &str, cable: Cable) -> String {
    let backend = match cable {
        Cable::Tap => format!("tap,ifname=port{number},script=no,downscript=no,vnet_hdr=off"),
        Cable::Loop(hub) => format!("hubport,hubid={hub}"),
    };
    // Each slot keeps a second bus, for VFs.
    format!(
        "-netdev {backend},id=n{number} -device pcie-root-port,id=slot{number},bus=far,slot={number},bus-reserve=1 \
         -device {model},id=nic{number},netdev=n{number},bus=slot{number},romfile="
    )
}

impl Guest {
    /// `nics` has each one's model and cable. The TAP interfaces are made in `namespace`.
    pub fn boot(namespace: &Namespace, has_iommu: bool, nics: &[(&str, Cable)]) -> Self {
        Self::boot_with(Kernel::Stable, namespace, has_iommu, nics)
    }

    pub fn boot_with(
        kernel: Kernel,
        namespace: &Namespace,
        has_iommu: bool,
        nics: &[(&str, Cable)],
    ) -> Self {
        assert!(Path::new(DIRECTORY).join("initrd").exists(), "run `make test-vfio`");
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", namespace.path())).arg("./qemu");
        command.args(IOMMU.split_whitespace().filter(|_| has_iommu));
        command.current_dir(DIRECTORY).args(MACHINE.split_whitespace());
        command.args(match kernel {
            Kernel::Stable => ["-kernel", "vmlinuz", "-initrd", "initrd"],
            Kernel::Newest => ["-kernel", "newest/vmlinuz", "-initrd", "newest/initrd"],
        });
        command.args(["-append", "console=ttyS0 panic=-1 intel_iommu=on iommu=pt"]);
        for (number, &(model, cable)) in nics.iter().enumerate() {
            command.args(nic_options(number, model, cable).split_whitespace());
        }
        for (tag, path) in
            [("usr", Path::new("/usr")), ("opt", Path::new(FAIRWAY).parent().unwrap())]
        {
            let options = "security_model=none,readonly=on,multidevs=remap";
            command.args(["-fsdev", &format!("local,id={tag},path={},{options}", path.display())]);
            command.args([
                "-device",
                &format!("virtio-9p-pci,fsdev={tag},mount_tag={tag},bus=pcie.0"),
            ]);
        }
        Self::start(command, "cat /tmp/log; fairway stats")
    }
}
