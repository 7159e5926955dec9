//! What the file puts into Linux comes back when Linux has dropped it.

use std::process::Command;

use super::site::{BEYOND, FAR, Site};
use crate::harness::FAIRWAY;

const STATICS: &str = "route = [{ to = '198.19.0.0/24', via = '198.18.1.2' },\n\
    { to = '2001:db8:ff::/48', via = '2001:db8:1::2' }]\n\
    neighbor = [{ address = '198.18.1.7', mac = '02:00:00:00:07:07' },\n\
    { address = '2001:db8:1::7', mac = '02:00:00:00:07:07' }]";

impl Site {
    fn until_whole(&self) {
        self.until(|| {
            let (link, fixed) =
                (self.ip("address show wan"), self.ip("neighbor show nud permanent"));
            ["mtu 1500", "02:00:00:00:01:09", "198.18.1.9/24", "2001:db8:1::9/64"]
                .iter()
                .all(|part| link.contains(part))
                && fixed.matches("02:00:00:00:07:07").count() == 2
        });
        BEYOND.into_iter().chain(FAR).for_each(|to| self.until_forwarded(to));
    }
}

#[test]
fn putting_the_mtu_back_touches_no_neighbor_and_putting_the_mac_back_restores_the_files() {
    let site = Site::new(STATICS, "");
    site.ip("neighbor add 198.18.1.8 lladdr 02:00:00:00:08:08 dev wan");
    site.ip("link set wan mtu 9000");
    site.until_whole();
    assert!(site.ip("neighbor").contains("02:00:00:00:08:08"));
    site.ip("link set wan address 02:00:00:00:01:66");
    site.until_whole();
    site.ip("link set wan arp off");
    site.ip("link set wan arp on");
    site.until_whole();
    site.stop();
}

#[test]
fn ipv6_returns_after_a_low_mtu_and_after_being_disabled() {
    let site = Site::new(STATICS, "");
    site.ip("link set wan mtu 1200");
    site.until_dropped(BEYOND[1], "no_route");
    site.ip("link set wan mtu 1500");
    site.until_whole();
    site.twins.sysctl("ipv6.conf.wan.disable_ipv6", "1").unwrap();
    site.until_dropped(BEYOND[1], "no_route");
    site.twins.sysctl("ipv6.conf.wan.disable_ipv6", "0").unwrap();
    site.until_whole();
    site.stop();
}

#[test]
fn ipv4_routes_return_with_an_address_and_a_reload_restores_everything() {
    let site = Site::new(STATICS, "");
    site.ip("address del 198.18.1.9/24 dev wan");
    site.until_dropped(BEYOND[0], "no_route");
    site.ip("address add 198.18.1.9/24 dev wan");
    site.until_whole();

    for gone in [
        "route del 2001:db8:ff::/48",
        "neighbor del 2001:db8:1::7 dev wan",
        "address del 2001:db8:1::9/64 dev wan",
        "address del 198.18.1.9/24 dev wan",
    ] {
        site.ip(gone);
    }
    BEYOND.into_iter().for_each(|to| site.until_dropped(to, "no_route"));
    let reload =
        Command::new(FAIRWAY).args(["reload", "--socket"]).arg(site.router.socket()).output();
    assert!(reload.unwrap().status.success());
    site.until_whole();
    site.stop();
}
