//! Whether DPDK can have a NIC: its kernel driver, and what that model needs besides.

use nix::errno::Errno;

use super::Severity::{Advice, Fault};
use super::privileges::Capability;
use super::{AS_ROOT, Finding};
use crate::machine::{DEVICES, Machine, Nic};

pub(super) const VFIO: &str = "vfio-pci";
const UIO_DRIVERS: [&str; 2] = ["igb_uio", "uio_pci_generic"];
const AMAZON: u16 = 0x1d0f;
const INTEL: u16 = 0x8086;
const MELLANOX: u16 = 0x15b3;
const DDP_DIRECTORIES: [&str; 2] =
    ["lib/firmware/intel/ice/ddp", "lib/firmware/updates/intel/ice/ddp"];

impl Nic {
    pub(super) fn uses_vfio(&self) -> bool {
        self.driver.as_deref() == Some(VFIO)
    }

    /// Whether DPDK has to take it from its kernel driver.
    pub(crate) fn needs_binding(&self) -> bool {
        self.mellanox_family().is_none()
    }

    /// Its vendor and device numbers.
    fn model(&self) -> Option<(u16, u16)> {
        let (vendor, device) = self.id.split_once(':')?;
        Some((u16::from_str_radix(vendor, 16).ok()?, u16::from_str_radix(device, 16).ok()?))
    }

    /// `mlx4` or `mlx5`, for a NIC that DPDK reaches through Linux's own driver.
    fn mellanox_family(&self) -> Option<&'static str> {
        match self.model()? {
            (MELLANOX, 0x1003 | 0x1004 | 0x1007) => Some("mlx4"),
            (MELLANOX, _) => Some("mlx5"),
            _ => None,
        }
    }

    /// Whether DPDK's `ice` driver takes it: Intel's 800 series.
    fn is_ice(&self) -> bool {
        matches!(
            self.model(),
            Some((
                INTEL,
                0x0dbd
                | 0x0dcd
                | 0x124c..=0x124f
                | 0x151d
                | 0x1591..=0x1593
                | 0x1599..=0x159b
                | 0x1888
                | 0x188a..=0x189a
                | 0x579c..=0x579f,
            ))
        )
    }

    /// Whether it is a VF of Intel's. Inside a guest, only its number tells.
    fn is_intel_vf(&self) -> bool {
        matches!(
            self.model(),
            Some((
                INTEL,
                0x10ca
                    | 0x1520
                    | 0x10ed
                    | 0x1515
                    | 0x1565
                    | 0x15a8
                    | 0x15c5
                    | 0x154c
                    | 0x1889
                    | 0x37cd
            ))
        )
    }

    /// A cure that takes the NIC from Linux by `command`.
    fn if_spared(&self, command: String) -> String {
        match self.interfaces.first() {
            Some(name) => {
                format!("if Linux can spare it: sudo ip link set {name} down && {command}")
            }
            None => command,
        }
    }

    fn binding(&self) -> String {
        format!("{} is bound to {}", self.address, self.driver.as_deref().unwrap_or("no driver"))
    }
}

impl Machine {
    pub(super) fn check_nic(&self, address: &str) -> Vec<Finding> {
        let Some(nic) = self.nic(address) else {
            let absent = format!("this machine has no PCI device {address}");
            return vec![Fault.finding(absent, "pick one from `fairway devices`")];
        };
        let mut findings = match nic.mellanox_family() {
            Some(family) => vec![self.check_mellanox(&nic, family)],
            None => self.check_binding(&nic),
        };
        findings.extend(nic.is_ice().then(|| self.check_ddp_package()));
        findings.extend(self.check_trust(&nic));
        findings
    }

    /// The command that binds `addresses` to `driver`.
    pub(super) fn bind_command(&self, driver: &str, addresses: &str) -> String {
        let tool = self.dpdk_tool("dpdk-devbind.py");
        format!("sudo modprobe {driver} && {tool} --bind {driver} {addresses}")
    }

    /// The start of a command that runs one of DPDK's scripts, which may have to be installed first.
    pub(super) fn dpdk_tool(&self, name: &str) -> String {
        if ["usr/bin", "usr/local/bin"].iter().any(|place| self.path(place).join(name).exists()) {
            format!("sudo {name}")
        } else {
            format!("sudo apt-get install dpdk pciutils && sudo {name}")
        }
    }

    fn check_binding(&self, nic: &Nic) -> Vec<Finding> {
        let (bound, has_iommu) = (nic.binding(), nic.iommu_group.is_some());
        if nic.driver.as_deref().is_some_and(|driver| UIO_DRIVERS.contains(&driver)) {
            let cure = if has_iommu {
                self.bind_command(VFIO, &nic.address)
            } else {
                self.how_to_get_an_iommu().into()
            };
            // DPDK then needs physical addresses, which Linux shows to few.
            return vec![self.require(&[Capability::SYS_ADMIN], "UIO").unwrap_or_else(|| {
                Advice.finding(format!("{bound}, which lets it write to any memory"), cure)
            })];
        }
        if !has_iommu && self.is_guest_without_iommu() && self.lacks_no_iommu_mode() {
            let cause = format!(
                "{bound}; with no IOMMU, and no VFIO mode for that in this kernel, it needs UIO"
            );
            return vec![Fault.finding(cause, nic.if_spared(self.uio_command(nic)))];
        }
        let binding = match nic.interfaces.first() {
            _ if nic.uses_vfio() => Finding::ok(bound),
            interface => {
                let user =
                    interface.map(|name| format!("; Linux has it as {name}")).unwrap_or_default();
                let cure = nic.if_spared(self.bind_command(VFIO, &nic.address));
                Fault.finding(format!("{bound}, not to vfio-pci{user}"), cure)
            }
        };
        let iommu = self.check_iommu(nic);
        // Without an IOMMU, the cure of the binding would fail.
        if !has_iommu && iommu.severity == Fault { vec![iommu] } else { vec![iommu, binding] }
    }

    /// Linux's own UIO driver has no MSI-X, which is the only interrupt of a VF or of Amazon's ENA.
    fn uio_command(&self, nic: &Nic) -> String {
        if nic.is_intel_vf() || nic.model().is_some_and(|(vendor, _)| vendor == AMAZON) {
            let install = "sudo apt-get install dpdk-kmods-dkms linux-headers-$(uname -r)";
            format!("{install} && {}", self.bind_command("igb_uio", &nic.address))
        } else {
            self.bind_command("uio_pci_generic", &nic.address)
        }
    }

    fn check_mellanox(&self, nic: &Nic, family: &str) -> Finding {
        let (bound, driver) = (nic.binding(), format!("{family}_core"));
        if nic.driver.as_ref() != Some(&driver) {
            return Fault.finding(
                format!("{bound}, and DPDK reaches a Mellanox NIC only through {driver}"),
                self.bind_command(&driver, &nic.address),
            );
        }
        let Some(verbs) = self.names(format!("{DEVICES}/{}/infiniband_verbs", nic.address)).pop()
        else {
            return Fault.finding(
                format!("{} has no verbs device", nic.address),
                format!("sudo modprobe -a {family}_ib ib_uverbs"),
            );
        };
        let node = format!("dev/infiniband/{verbs}");
        match self.may_open(&node) {
            Err(Errno::EACCES) => Fault.finding(format!("this user may not open /{node}"), AS_ROOT),
            Err(_) => Fault.finding(format!("/{node} is missing"), "in a container, pass it in"),
            Ok(()) => self
                .require(&[Capability::NET_RAW, Capability::NET_ADMIN], "a Mellanox NIC")
                .unwrap_or_else(|| Finding::ok(format!("{bound}, which shares it with DPDK"))),
        }
    }

    /// Without this package the driver refuses the NIC, or in safe mode runs it with no RSS.
    fn check_ddp_package(&self) -> Finding {
        let files: Vec<_> = (DDP_DIRECTORIES.iter())
            .flat_map(|place| {
                self.names(place).into_iter().map(move |name| format!("/{place}/{name}"))
            })
            .collect();
        let named = |name: &str| files.iter().find(|file| file.ends_with(&format!("/{name}")));
        if let Some(package) = named("ice.pkg") {
            return Finding::ok(format!("the NIC's DDP package is {package}"));
        }
        let packed = [("ice.pkg.xz", "xzcat"), ("ice.pkg.zst", "zstdcat")];
        let cure = match packed.iter().find_map(|(name, tool)| Some((named(name)?, tool))) {
            Some((file, tool)) => {
                format!("{tool} {file} | sudo tee /{}/ice.pkg >/dev/null", DDP_DIRECTORIES[0])
            }
            None => "from Debian's non-free-firmware, install firmware-intel-misc (Debian 13) \
                     or firmware-misc-nonfree (Debian 12)"
                .to_owned(),
        };
        Fault.finding(
            format!("the NIC's DDP package, /{}/ice.pkg, is missing", DDP_DIRECTORIES[0]),
            cure,
        )
    }

    /// A VF cannot tell whether its PF trusts it: some drivers claim a mode that the PF has refused.
    fn check_trust(&self, nic: &Nic) -> Option<Finding> {
        let (address, mut place) = (&nic.address, "");
        let pf = self.link_name(format!("{DEVICES}/{address}/physfn"));
        if pf.is_none() && !nic.is_intel_vf() {
            return None;
        }
        let known = pf.and_then(|pf| {
            let links = self.names(format!("{DEVICES}/{pf}"));
            let is_ours = |link: &&String| {
                self.link_name(format!("{DEVICES}/{pf}/{link}")).as_ref() == Some(address)
            };
            let number =
                links.iter().filter(is_ours).find_map(|link| link.strip_prefix("virtfn"))?;
            Some(format!("{} vf {number}", self.nic(&pf)?.interfaces.first()?))
        });
        let vf = known.unwrap_or_else(|| {
            place = "on the host that has its PF: ";
            "PF vf NUMBER".to_owned()
        });
        Some(Advice.finding(
            format!("{address} is a VF: a bridge, VRRP or a `mac` of its own works only if its PF trusts it"),
            format!("{place}sudo ip link set {vf} trust on spoofchk off"),
        ))
    }
}
