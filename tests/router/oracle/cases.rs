//! Cases in which a mirror is easily wrong.

use std::thread::sleep;
use std::time::Duration;

use super::pair::{Pair, probe, probes};
use super::probe::{Probe, Shape};
use super::stations::{Preference, mac_of, router_advertisement, show};

const BEYOND: [&str; 2] = ["198.19.1.1", "2001:db8:ff:1::1"];

fn plain(to: &str) -> Probe {
    probe(to, Shape::Plain)
}

/// What a frame to that gateway shows.
fn via(gateway: &str) -> String {
    format!("> {}", show(&mac_of(gateway.parse().unwrap())))
}

#[test]
fn ipv6_routers_are_chosen_by_preference_and_for_their_lifetime() {
    let mut pair = Pair::new();
    pair.sysctl("ipv6.conf.wan0.accept_ra", "2");
    let advertise = |pair: &mut Pair, router: &str, preference, lifetime| {
        let frame = router_advertisement(router.parse().unwrap(), preference, lifetime);
        pair.send(1, "a router advertisement", &frame);
    };
    advertise(&mut pair, "fe80::2", Preference::Medium, 600);
    advertise(&mut pair, "fe80::3", Preference::High, 600);
    pair.expect(plain(BEYOND[1]), &via("fe80::3"));
    advertise(&mut pair, "fe80::3", Preference::Low, 600);
    pair.expect(plain(BEYOND[1]), &via("fe80::2"));

    // Linux announces no new lifetime, be it longer or shorter.
    advertise(&mut pair, "fe80::4", Preference::High, 1);
    advertise(&mut pair, "fe80::4", Preference::High, 600);
    sleep(Duration::from_millis(2500));
    pair.expect(plain(BEYOND[1]), &via("fe80::4"));
    advertise(&mut pair, "fe80::4", Preference::High, 1);
    pair.expect(plain(BEYOND[1]), &via("fe80::2"));
    pair.stop();
}

#[test]
fn nexthop_objects_and_their_routes_go_with_the_carrier() {
    let mut pair = Pair::new();
    // Linux acts at once on the first loss of a carrier in a second, and late on the next.
    for _ in 0..2 {
        pair.run(&[
            "nexthop add id 1 via 198.18.1.2 dev wan0",
            "nexthop replace id 2 via 198.18.2.2 dev wan1",
            "nexthop replace id 3 group 1/2",
            "route add 198.19.1.0/24 nhid 1",
            "route replace 198.19.1.129 nhid 3",
            "far link set wan0 down",
            "far link set wan0 up",
        ]);
        pair.expect(plain("198.18.1.2"), &via("198.18.1.2"));
        pair.expect(plain(BEYOND[0]), "ICMP 3/0");
        pair.expect(plain("198.19.1.129"), &via("198.18.2.2"));
    }
    pair.stop();
}

#[test]
fn a_nexthop_group_keeps_its_weights_and_avoids_a_silent_gateway() {
    let mut pair = Pair::new();
    pair.run(&[
        "nexthop add id 1 via 198.18.1.2 dev wan0",
        "nexthop add id 2 via 198.18.2.2 dev wan1",
        "nexthop add id 3 group 1,1/2,4",
        "route add 198.19.1.0/24 nhid 3",
    ]);
    for outcomes in pair.sample(&[plain(BEYOND[0])], 1000).remove(0) {
        let flows: Vec<_> = outcomes.values().collect();
        assert!(matches!(flows[..], [120..280, 720..880]), "{outcomes:#?}");
    }
    pair.run(&["nexthop replace id 2 via 198.18.2.13 dev wan1"]);
    pair.expect(plain(BEYOND[0]), &via("198.18.1.2"));
    pair.stop();
}

#[test]
fn routes_of_one_metric_keep_linuxs_order() {
    let mut pair = Pair::new();
    pair.run(&[
        "route add 198.19.1.0/24 via 198.18.1.2",
        "route append 198.19.1.0/24 via 198.18.1.2 src 198.18.1.9",
        "route del 198.19.1.0/24",
    ]);
    pair.expect(plain(BEYOND[0]), &via("198.18.1.2"));
    pair.run(&[
        "route add 2001:db8:ff:1::/64 via 2001:db8:1::2",
        "route append unreachable 2001:db8:ff:1::/64",
        "route replace blackhole 2001:db8:ff:1::/64",
    ]);
    pair.expect(plain(BEYOND[1]), &via("2001:db8:1::2"));

    // A dump leaves out a route between two paths, or lists it after both.
    // The loss of an address brings a dump about.
    pair.run(&[
        "route replace prohibit 2001:db8:ff:1::/64",
        "route append 2001:db8:ff:1::/64 via 2001:db8:1::3",
        "address del 198.18.2.9/24 dev wan1",
        "route del 2001:db8:ff:1::/64 via 2001:db8:1::2",
    ]);
    pair.expect(plain(BEYOND[1]), "ICMP 1/1");
    pair.stop();
}

#[test]
fn a_path_dies_with_its_links_last_address_and_returns_with_the_next() {
    let mut pair = Pair::new();
    pair.run(&[
        "route add 198.19.1.0/24 nexthop via 198.18.1.2 nexthop via 198.18.2.2",
        "address del 198.18.1.9/24 dev wan0",
    ]);
    pair.expect(plain(BEYOND[0]), &via("198.18.2.2"));
    pair.run(&["address add 198.18.1.9/24 dev wan0", "far link set wan1 down"]);
    pair.expect(plain(BEYOND[0]), &via("198.18.1.2"));
    pair.stop();
}

#[test]
fn a_neighbor_counts_in_every_state_that_has_a_mac() {
    let mut pair = Pair::new();
    for (last, state) in ["nud noarp", "nud permanent", "nud stale extern_learn"].iter().enumerate()
    {
        for host in ["198.18.1.2", "2001:db8:1::2"] {
            let mac = format!("02:ee:00:00:00:0{last}");
            assert!(pair.ip(&format!("neighbor replace {host} dev wan0 lladdr {mac} {state}")));
            pair.expect(plain(host), &mac);
            assert!(pair.ip(&format!("neighbor del {host} dev wan0")));
            pair.expect(plain(host), &via(host));
        }
    }
    pair.stop();
}

#[test]
fn each_mtu_gives_the_same_fragments_and_errors_and_ipv6_starts_afresh() {
    let mut pair = Pair::new();
    pair.run(&["route add default via 198.18.1.2", "route add default via 2001:db8:1::2"]);
    for mtu in [1400, 1280, 1200, 68] {
        assert!(pair.ip(&format!("link set wan0 mtu {mtu}")));
        for shape in [Shape::Long(mtu), Shape::Long(mtu + 1), Shape::Fragmentable(mtu + 100)] {
            pair.compare(&probes(shape));
        }
    }
    pair.run(&[
        "link set wan0 mtu 1500",
        "route add 2001:db8:ff::/48 via fe80::2 dev wan0",
        "route add default via 2001:db8:2::2",
        "far link set wan0 down",
    ]);
    pair.compare(&probes(Shape::LastHop));
    pair.expect(plain(BEYOND[1]), &via("2001:db8:2::2"));
    pair.stop();
}

#[test]
fn a_macvlan_takes_frames_while_it_is_up_and_its_routes_are_the_twins() {
    const VIRTUAL_MAC: [u8; 6] = [0, 0, 0x5e, 0, 1, 7];
    let mut pair = Pair::new();
    pair.run(&["route add default via 198.18.1.2", "route add default via 2001:db8:1::2"]);
    let to = |to_mac| probes(Shape::Plain).map(|probe| Probe { to_mac, ..probe });
    for (command, is_taken) in [
        ("link add vrrp link lan address 00:00:5e:00:01:07 type macvlan", false),
        ("link set vrrp up", true),
        ("link set vrrp address 00:00:5e:00:01:08", false),
        ("link set vrrp address 00:00:5e:00:01:07", true),
        ("link del vrrp", false),
    ] {
        assert!(pair.ip(command));
        if is_taken {
            pair.expect(Probe { to_mac: VIRTUAL_MAC, ..plain(BEYOND[0]) }, &via("198.18.1.2"));
        }
        pair.compare(&to(VIRTUAL_MAC));
    }
    pair.compare(&to([0xff; 6]));

    for command in [
        "link add vrrp link wan1 up type macvlan",
        "address add 198.19.1.254/24 dev vrrp",
        "address add 2001:db8:ff:1::254/64 dev vrrp nodad",
    ] {
        assert!(pair.ip(command));
    }
    BEYOND.into_iter().for_each(|host| pair.expect(plain(host), &via(host)));
    pair.run(&["link del vrrp"]);
    pair.stop();
}
