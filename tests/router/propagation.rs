//! A bridge that passes a lost link on.

use std::path::Path;

use perf::rig::Router;

use crate::harness::{FAIRWAY, stop, wait_for};
use crate::hosts::Network;
use crate::linux::site::{Probe, ip};

fn start(network: &Network, option: &str) -> Router {
    let config = network.config("net_af_packet#,iface=port#") + option;
    Router::start(Path::new(FAIRWAY), &network.middle, &config).unwrap()
}

fn has_carrier(network: &Network, side: usize) -> bool {
    ip(&network.hosts[side], "link show eth0").contains("LOWER_UP")
}

fn until_forwarding(network: &Network, router: &Router) {
    let probe = Probe::new(&network.hosts[0], &network.hosts[1], "198.18.0.2");
    wait_for(router, |_| probe.arrives());
    // Until a link has been steady for a second, its loss is taken for a flap on the way up.
    let uptime = |stats: &serde_json::Value| stats["uptime_us"].as_u64().unwrap();
    let since = uptime(&wait_for(router, |stats| stats["ports"][1]["up"] == true));
    wait_for(router, |stats| uptime(stats) > since + 1_200_000);
}

#[test]
fn a_lost_link_reaches_the_other_neighbor_and_so_does_its_return() {
    let network = Network::new(false);
    let mut router = start(&network, "propagate_link = true");
    for lost in [0, 1] {
        until_forwarding(&network, &router);
        ip(&network.hosts[lost], "link set eth0 down");
        wait_for(&router, |stats| {
            !has_carrier(&network, 1 - lost) && stats["ports"][1 - lost]["up"] == false
        });
        if lost == 1 {
            // Killed, it leaves the other end down for its successor to mend.
            drop(router);
            router = start(&network, "propagate_link = true");
        }
        ip(&network.hosts[lost], "link set eth0 up");
    }
    until_forwarding(&network, &router);
    ip(&network.hosts[0], "link set eth0 down");
    wait_for(&router, |_| !has_carrier(&network, 1));
    stop(router);
    assert!(has_carrier(&network, 1));
}

#[test]
fn without_the_option_the_other_link_stays_up() {
    let network = Network::new(false);
    let router = start(&network, "");
    until_forwarding(&network, &router);
    ip(&network.hosts[0], "link set eth0 down");
    wait_for(&router, |stats| stats["ports"][0]["up"] == false);
    assert!(has_carrier(&network, 1));
    stop(router);
}
