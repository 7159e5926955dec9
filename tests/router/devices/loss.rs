//! A port's interface is deleted, and made again.

use std::path::Path;
use std::time::{Duration, Instant};

use perf::rig::{Namespace, Router};

use super::{Flow, RECOVERY};
use crate::harness::{FAIRWAY, stop, wait_for};
use crate::hosts::Network;

/// Joins `host` to the router's interface `portNUMBER`.
fn plug(middle: &Namespace, number: usize, host: &Namespace) {
    middle.veth(&format!("port{number}"), host, "eth0").unwrap();
    host.ip(&format!("address add 198.18.{number}.1/24 dev eth0")).unwrap();
    host.ip(&format!("route add default via 198.18.{number}.9")).unwrap();
}

#[test]
fn a_deleted_interface_yields_to_the_backup_route_and_is_taken_up_again() {
    let [middle, hosts @ ..] = [(); 4].map(|()| Namespace::new().unwrap());
    let [source, wan, backup] = &hosts;
    let mut config = String::new();
    for (number, (name, host)) in ["lan", "wan", "backup"].iter().zip(&hosts).enumerate() {
        plug(&middle, number, host);
        config += &format!(
            "[[port]]\nname = '{name}'\ndevice = 'net_af_packet{number},iface=port{number}'\n\
             addresses = ['198.18.{number}.9/24']\negress.limit = 64\n"
        );
    }
    let router = Router::start(Path::new(FAIRWAY), &middle, &config).unwrap();
    let twins = router.twins("fairway").unwrap();
    let [by_wan, by_backup] = [(1, wan), (2, backup)].map(|(number, host)| {
        host.ip("address add 198.19.0.1/32 dev lo").unwrap();
        twins.ip(&format!("route add 198.19.0.1 via 198.18.{number}.1 metric {number}")).unwrap();
        Flow::new(source, host, "198.19.0.1")
    });
    by_wan.passes_within(RECOVERY);
    let mac =
        || twins.ip("-brief link show wan").unwrap().split_whitespace().nth(2).unwrap().to_owned();
    let first_mac = mac();

    // The second time, the interface is back before the router can have seen it go.
    for stays_away in [true, false] {
        let neighbor = wan.ip("-brief link show eth0").unwrap();
        middle.ip("link delete port1").unwrap();
        if stays_away {
            wait_for(&router, |stats| stats["ports"][1]["up"] == false);
            by_backup.passes_within(RECOVERY);
        }
        plug(&middle, 1, wan);
        wan.ip(&format!("link set eth0 address {}", neighbor.split_whitespace().nth(2).unwrap()))
            .unwrap();
        println!("forwarding again after {:?}", by_wan.passes_within(RECOVERY));
        wait_for(&router, |stats| stats["ports"][1]["up"] == true);
    }
    assert!(mac() == first_mac && middle.ip("link show port1").unwrap().contains(&first_mac));
    assert_eq!(stop(router).matches("port1 is gone").count(), 2);
}

#[test]
fn a_driver_that_cannot_follow_its_interface_has_the_router_started_again() {
    const DEVICE: &str = "net_af_xdp#,iface=port#";
    let network = Network::new(false);
    let mut router = network.start(DEVICE);
    network.middle.ip("link delete port1").unwrap();
    wait_for(&router, |stats| stats["ports"][1]["up"] == false);
    network.middle.veth_with_offloads("port1", &network.hosts[1], "eth0").unwrap();
    let returned = Instant::now();
    network.configure(1);
    let end = loop {
        match router.check_alive() {
            Ok(()) => assert!(returned.elapsed() < RECOVERY, "{}", router.log()),
            Err(end) => break end.to_string(),
        }
        std::thread::sleep(Duration::from_millis(20));
    };
    assert!(
        end.contains("exit status: 1") && end.contains("cure: start the router again"),
        "{end}"
    );
    assert!(end.contains("every buffer is back in its pool"), "{end}");
    let router = network.start(DEVICE);
    Flow::new(&network.hosts[0], &network.hosts[1], "198.18.0.2").passes_within(RECOVERY);
    println!("forwarding again after {:?}", returned.elapsed());
    stop(router);
}
