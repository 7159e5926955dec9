//! What a `net_af_xdp` port needs to work, and to work fast.

use dataplane::Port;
use xdp::{Channels, Nic, Socket};

use super::Finding;
use super::Severity::{Advice, Fault, Warning};
use super::privileges::Capability;
use crate::machine::Machine;

/// Linux's drivers of NICs that have zero copy, some only in newer kernels.
const ZERO_COPY: [&str; 12] = [
    "fsl_dpaa2_eth",
    "gve",
    "i40e",
    "ice",
    "idpf",
    "igb",
    "igc",
    "ixgbe",
    "mlx5_core",
    "nfp",
    "st_gmac",
    "virtio_net",
];
/// Drivers whose firmware answers LLDP itself, each with the private flag that stops that.
const FIRMWARE_LLDP: [(&str, &str); 2] =
    [("i40e", "disable-fw-lldp on"), ("ice", "fw-lldp-agent off")];

/// What is known of an interface.
struct Facts<'a> {
    name: &'a str,
    driver: &'a str,
    rx_queues: u32,
    max_queues: u32,
    has_pauses: bool,
    mtu: u32,
}

impl Machine {
    pub(super) fn check_af_xdp(&self, port: &Port, workers: usize) -> Vec<Finding> {
        let interface =
            port.device.interfaces().next().filter(|_| port.device.is_virtual("af_xdp"));
        let Some(nic) = interface.and_then(|name| Nic::named(name).ok()) else { return Vec::new() };
        if self.has(Capability::NET_RAW)
            && let Err(error) = Socket::check_support()
        {
            let cure = "use a kernel that has CONFIG_XDP_SOCKETS, as Debian's does";
            return vec![Fault.finding(error.to_string(), cure)];
        }
        let (Channels { rx: rx_queues, max_combined: max_queues, .. }, driver) =
            (nic.channels(), &nic.driver());
        let (has_pauses, mtu) = (nic.has_pauses(), nic.mtu().unwrap_or(0));
        let facts = Facts { name: nic.name(), driver, rx_queues, max_queues, has_pauses, mtu };
        facts.findings(workers as u32).into_iter().chain(self.check_pinning()).collect()
    }

    fn check_pinning(&self) -> Option<Finding> {
        let limit = self.field("proc/self/limits", "Max locked memory")?;
        (!self.has(Capability::IPC_LOCK) && !limit.starts_with("unlimited")).then(|| {
            Warning.finding(
                "AF_XDP locks all packet buffers in memory, and this process has a limit on that",
                "run `ulimit -l unlimited` first, or grant CAP_IPC_LOCK",
            )
        })
    }
}

impl Facts<'_> {
    fn findings(&self, workers: u32) -> Vec<Finding> {
        let Self { name, driver, rx_queues, .. } = *self;
        let best = workers.min(self.max_queues);
        let cure = format!("sudo ethtool -L {name} combined {best}");
        let queues = if rx_queues < best {
            let text =
                format!("{name} has {rx_queues} of {best} queues, so some workers stay idle");
            Warning.finding(text, cure)
        } else if rx_queues > workers && best > 0 {
            let text = format!(
                "{name} has {rx_queues} queues, more than there are workers; \
                 each takes memory, and a system call whenever it is polled"
            );
            Advice.finding(text, cure)
        } else if rx_queues < workers {
            let text = format!("{name} has {rx_queues} queues for {workers} workers, and no more");
            Advice.finding(text, "list fewer `workers`, or set `spread = true` on the port")
        } else {
            Finding::ok(format!("every queue of {name} is used, and it has {rx_queues}"))
        };
        let copies = if ZERO_COPY.contains(&driver) {
            Finding::ok(format!(
                "{driver} has zero copy in recent kernels; the log will say if it is used"
            ))
        } else {
            Advice.finding(
                format!("{name}'s driver, {driver}, is not known to have zero copy"),
                "for the most speed, use a NIC of i40e, ice, ixgbe or mlx5, or use vfio-pci",
            )
        };
        let pauses = self.has_pauses.then(|| {
            Advice.finding(
                format!("{name} has pause frames on, which move the queue out of the router"),
                format!(
                    "sudo ethtool -A {name} autoneg off rx off tx off; this may reset the link"
                ),
            )
        });
        let lldp = FIRMWARE_LLDP.iter().find(|(own, _)| *own == driver).map(|(_, flag)| {
            Advice.finding(
                format!("the firmware of {name} may keep LLDP frames to itself"),
                format!("sudo ethtool --set-priv-flags {name} {flag}"),
            )
        });
        let jumbo = (self.mtu > Nic::USUAL_MAX_MTU).then(|| {
            Warning.finding(
                format!(
                    "{name} has an MTU of {}, at which most drivers have no XDP of their own",
                    self.mtu
                ),
                format!("sudo ip link set {name} mtu {}", Nic::USUAL_MAX_MTU),
            )
        });
        [queues, copies].into_iter().chain(jumbo).chain(pauses).chain(lldp).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::Severity;
    use super::*;

    fn cures(facts: &Facts<'_>, workers: u32) -> Vec<(Severity, String)> {
        let findings = facts.findings(workers).into_iter();
        findings.filter_map(|finding| Some((finding.severity, finding.cure?))).collect()
    }

    #[test]
    fn each_shortcoming_of_a_nic_has_its_command() {
        let ready = Facts {
            name: "e",
            driver: "ixgbe",
            rx_queues: 4,
            max_queues: 8,
            has_pauses: false,
            mtu: 1500,
        };
        let channels = |count| format!("sudo ethtool -L e combined {count}");
        assert_eq!(cures(&ready, 4), []);
        assert_eq!(cures(&ready, 2), [(Advice, channels(2))]);
        assert_eq!(cures(&ready, 14), [(Warning, channels(8))]);
        assert_eq!(cures(&Facts { mtu: 9000, ..ready }, 4)[0].1, "sudo ip link set e mtu 3046");
        for (facts, cure) in [
            (Facts { rx_queues: 1, max_queues: 0, ..ready }, "spread = true"),
            (Facts { driver: "e1000e", ..ready }, "vfio-pci"),
            (Facts { has_pauses: true, ..ready }, "ethtool -A e"),
            (Facts { driver: "i40e", ..ready }, "disable-fw-lldp on"),
        ] {
            assert!(matches!(&cures(&facts, 4)[..], [(Advice, text)] if text.contains(cure)));
        }
    }
}
