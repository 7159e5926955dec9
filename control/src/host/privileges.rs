//! What this process may do. Root in a container, or under a hardened unit, lacks much of it.

use nix::errno::Errno;
use nix::unistd::{AccessFlags, eaccess};

use super::Severity::Fault;
use super::{AS_ROOT, Finding};
use crate::machine::Machine;

/// A bit and its name, as in capabilities(7).
#[derive(Clone, Copy)]
pub(super) struct Capability(u32, &'static str);

impl Capability {
    pub(super) const NET_ADMIN: Self = Self(12, "CAP_NET_ADMIN");
    pub(super) const NET_RAW: Self = Self(13, "CAP_NET_RAW");
    pub(super) const IPC_LOCK: Self = Self(14, "CAP_IPC_LOCK");
    pub(super) const SYS_RAWIO: Self = Self(17, "CAP_SYS_RAWIO");
    pub(super) const SYS_ADMIN: Self = Self(21, "CAP_SYS_ADMIN");
}

impl Machine {
    pub(super) fn has(&self, capability: Capability) -> bool {
        let effective = self.field("proc/self/status", "CapEff:");
        let effective = effective.and_then(|hex| u64::from_str_radix(&hex, 16).ok());
        effective.is_some_and(|bits| bits >> capability.0 & 1 == 1)
    }

    /// A fault, if this process lacks one of the capabilities that `user` needs.
    pub(super) fn require(&self, capabilities: &[Capability], user: &str) -> Option<Finding> {
        let lacking = capabilities.iter().filter(|&&capability| !self.has(capability));
        let names = lacking.map(|capability| capability.1).collect::<Vec<_>>().join(" and ");
        (!names.is_empty()).then(|| {
            Fault.finding(
                format!("{user} needs privileges that this process lacks: {names}"),
                format!("{AS_ROOT}; in a container or a systemd unit, grant {names}"),
            )
        })
    }

    /// Whether a device node can be opened to read and write. Opening it could take it from another.
    pub(super) fn may_open(&self, node: &str) -> Result<(), Errno> {
        eaccess(&self.path(node), AccessFlags::R_OK | AccessFlags::W_OK)
    }

    /// A fault, if `user` could not make a TAP.
    pub(super) fn require_taps(&self, user: &str) -> Option<Finding> {
        self.require(&[Capability::NET_ADMIN], user).or_else(|| {
            let tun =
                std::fs::File::options().read(true).write(true).open(self.path("dev/net/tun"));
            Some(Fault.finding(
                format!("{user} needs /dev/net/tun: {}", tun.err()?),
                "sudo modprobe tun; in a container, add --device /dev/net/tun",
            ))
        })
    }
}
