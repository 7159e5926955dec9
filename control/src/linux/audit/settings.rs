//! Sysctls that steer forwarding in Linux, and not in the workers.

use super::{Finding, TwinNames};
use crate::linux::netlink::Netlink;
use crate::linux::sysctls::{self, read};

/// Reads the calling thread's namespace.
pub(super) fn scan(netlink: &mut Netlink, twins: &TwinNames) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut check = |key: &str, expected, effect| {
        if let Some(value) = read(key).filter(|&value| value != expected) {
            let what = format!("net.{} = {value}", key.replace('/', "."));
            findings.push(Finding::new(what, effect));
        }
    };
    for sysctl in &sysctls::ALL {
        let Some(effect) = sysctl.regardless else { continue };
        for key in sysctl.keys(twins.values().map(String::as_str).chain(["all"])) {
            check(&key, sysctl.value, effect);
        }
    }
    // A multicast routing daemon sets these by opening its socket.
    for key in ["ipv4/conf/all/mc_forwarding", "ipv6/conf/all/mc_forwarding"] {
        check(key, 0, "the workers do not route multicast");
    }
    for name in twins.values() {
        // IPv6 has an MTU of its own for each link, which a router advertisement can lower too.
        let key = format!("ipv6/conf/{name}/mtu");
        let link_mtu = netlink.link_named(name).map(|link| link.mtu);
        if let Some(mtu) = link_mtu.ok().filter(|&mtu| read(&key).is_some_and(|own| own < mtu)) {
            // The link's may have changed between the two readings.
            if netlink.link_named(name).is_ok_and(|link| link.mtu == mtu) {
                check(&key, mtu, "the workers go by the link's MTU");
            }
        }
    }
    findings
}
