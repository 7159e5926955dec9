//! The settings that make the namespace a router which treats packets as the workers do.

use std::{fs, io};

pub(super) struct Sysctl {
    /// Below /proc/sys/net. A `*` stands for `all`, `default` and each twin.
    pub(super) key: &'static str,
    pub(super) value: u32,
    /// What the workers do whatever it says. `None` for one that operators may change.
    pub(super) regardless: Option<&'static str>,
}

const fn preset(key: &'static str, value: u32) -> Sysctl {
    Sysctl { key, value, regardless: None }
}

const fn fixed(key: &'static str, value: u32, regardless: &'static str) -> Sysctl {
    Sysctl { key, value, regardless: Some(regardless) }
}

const FORWARD: &str = "the workers forward all the same";
const SKIP_DOWN_LINKS: &str = "the workers never use a route over a link that is down";
const NEED_EVENTS: &str = "the workers may keep routes that Linux has dropped";

pub(super) const ALL: [Sysctl; 21] = [
    preset("ipv4/ip_forward", 1),
    fixed("ipv4/conf/*/forwarding", 1, FORWARD),
    preset("ipv6/conf/*/forwarding", 1),
    // The one for a link only says whether it takes router advertisements.
    fixed("ipv6/conf/all/forwarding", 1, FORWARD),
    fixed("ipv6/conf/*/disable_ipv6", 0, FORWARD),
    fixed("ipv4/conf/*/rp_filter", 0, "the workers do not check the path back to a source"),
    fixed("ipv4/conf/*/send_redirects", 0, "the workers cause no redirects"),
    fixed("ipv4/conf/*/bc_forwarding", 0, "the workers do not forward directed broadcasts"),
    fixed("ipv4/conf/*/ignore_routes_with_linkdown", 1, SKIP_DOWN_LINKS),
    fixed("ipv6/conf/*/ignore_routes_with_linkdown", 1, SKIP_DOWN_LINKS),
    fixed("ipv4/fib_multipath_use_neigh", 0, "only a nexthop group avoids a silent gateway"),
    fixed("ipv4/nexthop_compat_mode", 1, NEED_EVENTS),
    fixed("ipv6/route/skip_notify_on_dev_down", 0, NEED_EVENTS),
    // Linux stops using an expired route at once, but tells of it only when it collects it.
    fixed("ipv6/route/gc_interval", 1, "the workers keep an expired route for that many seconds"),
    // The workers limit errors for each sender. Linux's one a second would leave gaps in a traceroute.
    preset("ipv4/icmp_ratelimit", 0),
    preset("ipv6/icmp/ratelimit", 0),
    preset("ipv4/icmp_errors_use_inbound_ifaddr", 1),
    // Tell the neighbours whenever a link comes up.
    preset("ipv4/conf/*/arp_notify", 1),
    preset("ipv6/conf/*/ndisc_notify", 1),
    // IPv6 works from the first packet, and again after a flap.
    preset("ipv6/conf/*/accept_dad", 0),
    preset("ipv6/conf/*/keep_addr_on_down", 1),
];

impl Sysctl {
    /// Its key, or one for each of `names` if it has a `*`.
    pub(super) fn keys<'a>(&self, names: impl Iterator<Item = &'a str>) -> Vec<String> {
        if self.key.contains('*') {
            names.map(|name| self.key.replace('*', name)).collect()
        } else {
            vec![self.key.to_owned()]
        }
    }
}

/// Reads a setting of the calling thread's namespace.
pub(super) fn read(key: &str) -> Option<u32> {
    fs::read_to_string(format!("/proc/sys/net/{key}")).ok()?.trim().parse().ok()
}

/// Sets them all in the calling thread's namespace.
pub(super) fn apply(twins: &[&str]) -> io::Result<()> {
    for sysctl in &ALL {
        // A link starts over from `default` when its MTU has been too low for IPv6.
        for key in sysctl.keys(twins.iter().copied().chain(["all", "default"])) {
            match fs::write(format!("/proc/sys/net/{key}"), sysctl.value.to_string()) {
                // The kernel has no IPv6, or is older than the setting.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                other => other?,
            }
        }
    }
    Ok(())
}
