//! Link state, from the device to its twin and back.

use super::site::{BEYOND, FAR, Site, assert_answers, ip};
use crate::harness::{start, stop, total, wait_for};

const ROUTES: &str = "route = [{ to = '198.19.0.0/24', via = '198.18.1.2' },\n\
    { to = '2001:db8:ff::/48', via = '2001:db8:1::2' }]";

#[test]
fn a_twin_follows_its_device_and_the_port_works_again_after_a_flap() {
    let site = Site::new(ROUTES, "vlan = [{ id = 7, addresses = [] }]");
    site.ip("route add blackhole 198.19.0.0/24 metric 9");
    site.far().sysctl("ipv6.conf.eth0.keep_addr_on_down", "1").unwrap();
    for (namespace, link) in [(site.far(), "eth0"), (&site.network.middle, "port1")] {
        BEYOND.into_iter().for_each(|to| site.until_forwarded(to));
        ip(namespace, &format!("link set {link} down"));
        wait_for(&site.router, |stats| stats["ports"][1]["up"] == false);
        for twin in ["wan", "wan.7"] {
            site.until(|| site.ip(&format!("link show {twin}")).contains("NO-CARRIER"));
        }
        site.until_dropped(BEYOND[0], "blackhole");
        ip(namespace, &format!("link set {link} up"));
    }
    BEYOND.into_iter().for_each(|to| site.until_forwarded(to));
    site.stop();
}

#[test]
fn a_twin_that_is_set_down_stops_its_port_and_gets_the_files_routes_back() {
    let site = Site::new(ROUTES, "");
    assert_answers(site.far(), "198.18.0.1");
    site.ip("link set wan down");
    BEYOND.into_iter().for_each(|to| site.until_dropped(to, "no_route"));
    let back = super::site::Probe::new(site.far(), site.near(), "198.18.0.1");
    site.until(|| !back.arrives() && total(&site.stats(), "/drops/link_down") > 0);
    assert!(ip(&site.network.middle, "link show port1").contains("LOWER_UP"));
    site.ip("link set wan up");
    BEYOND.into_iter().chain(FAR).for_each(|to| site.until_forwarded(to));
    site.stop();
}

#[test]
fn a_device_that_can_is_switched_off_with_its_twin() {
    let router = start(
        "[[port]]\nname = 'p'\ndevice = 'net_tap0,iface=outer'\naddresses = []\negress.limit = 64",
    );
    let (twins, path) = (router.twins("fairway").unwrap(), format!("/proc/{}/ns/net", router.id()));
    let outer = || {
        twins.run_tool("nsenter", "util-linux", &format!("--net={path} ip link show up")).unwrap()
    };
    for (state, is_up) in [("down", false), ("up", true)] {
        ip(&twins, &format!("link set p {state}"));
        wait_for(&router, |stats| {
            stats["ports"][0]["up"] == is_up && outer().contains("outer") == is_up
        });
    }
    stop(router);
}

#[test]
fn a_port_with_no_rate_takes_the_speed_that_its_link_comes_up_at() {
    let namespace = perf::rig::Namespace::new().unwrap();
    // A memif has no link without a peer, and then one of 100 Gbit/s.
    let [server, client] = ["server", "client"].map(|role| {
        let config = format!(
            "[[port]]\nname = 'p'\ndevice = 'net_memif0,role={role}'\nbridge = 'p'\negress.limit = 64"
        );
        perf::rig::Router::start(crate::harness::FAIRWAY.as_ref(), &namespace, &config).unwrap()
    });
    wait_for(&server, |stats| stats["ports"][0]["rate_bps"] == 100_000_000_000_u64);
    assert!(server.log().contains("now runs at 100Gbit/s"), "{}", server.log());
    stop(client);
    stop(server);
}
