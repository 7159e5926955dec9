//! Two NICs with several queues each.

use std::io::Read;
use std::time::Duration;

use serde_json::Value;

use super::machine::{Cable, address};
use crate::devices::{Flow, RECOVERY};
use crate::guest::Guest;
use crate::harness::datagram;
use crate::hosts::Network;

/// A bridge of two igb NICs, with these top-level keys.
fn bridge(top: &str) -> (Network, Guest) {
    let network = Network::bare(false);
    let guest = Guest::boot(&network.middle, true, &[("igb", Cable::Tap); 2]);
    network.adopt_taps();
    [0, 1].map(address).iter().for_each(|nic| guest.give_to_dpdk(nic));
    guest.configure(&format!("{top}\n{}", network.config("nic#")));
    guest.start_router();
    guest.wait_for(|stats| stats["ports"][0]["up"] == true && stats["ports"][1]["up"] == true);
    (network, guest)
}

#[test]
#[ignore = "boots a QEMU guest: make test-vfio"]
fn two_workers_share_a_nic_by_rss_and_each_sends_on_its_own_queue() {
    let (network, guest) = bridge("workers = [1, 2]\nidle = 'sleep'");
    // Each connection brings some 1,400 frames, to the queue that its ports hash to.
    let both_carry = |queues: &Value| (0..2).all(|queue| queues[queue].as_u64() > Some(1000));
    let shared = (0..8).find_map(|_| {
        network.carries_tcp();
        let stats = guest.wait_for(|_| true);
        let (rx, tx) = (&stats["ports"][0]["rx_queues"], &stats["ports"][1]["tx_queues"]);
        println!("frames by RX queue: {rx}, and by TX queue: {tx}");
        (both_carry(rx) && both_carry(tx)).then_some(())
    });
    assert!(shared.is_some());

    // A full frame with two tags is longer than what the NIC takes at an MTU of 1500.
    let mut frame = datagram("198.18.0.1:1", "198.18.0.2:2").frame();
    frame.resize(1514, 0);
    frame.splice(12..12, [0x81, 0, 0, 1, 0x81, 0, 0, 2]);
    network.hosts[0].ip("link set eth0 mtu 1600").unwrap();
    let mut capture = network.hosts[1].capture_socket("eth0").unwrap();
    capture.set_nonblocking(false).unwrap();
    capture.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    network.hosts[0].frame_socket("eth0").unwrap().send(&frame).unwrap();
    // Linux takes the outer tag off.
    while capture.read(&mut [0; 2000]).unwrap() != frame.len() - 4 {}
    guest.stop_router();
}

#[test]
#[ignore = "boots a QEMU guest: make test-vfio"]
fn a_nic_that_is_removed_or_reset_forwards_again() {
    let (network, guest) = bridge("idle = 'sleep'");
    let (flow, nic) = (Flow::new(&network.hosts[0], &network.hosts[1], "198.18.0.2"), address(1));
    flow.passes_within(RECOVERY);
    // So that the time is the router's, and not that of ARP's next attempt.
    network.hosts[0].ip("neighbor replace 198.18.0.2 lladdr 02:00:00:00:01:01 dev eth0").unwrap();

    // Linux returns from this only once the router has let go of the NIC.
    guest.run(&format!("echo 1 >/sys/bus/pci/devices/{nic}/remove"));
    guest.wait_for(|stats| stats["ports"][0]["up"] == true && stats["ports"][1]["up"] == false);
    guest.run("echo 1 >/sys/bus/pci/rescan");
    guest.give_to_dpdk(&nic);
    println!("forwarding {:?} after its return", flow.passes_within(RECOVERY));

    // The driver does not hear of this reset. Only its full TX ring tells.
    guest.run(&format!("echo 1 >/sys/bus/pci/devices/{nic}/reset"));
    flow.send(1000);
    println!("forwarding {:?} after its reset", flow.passes_within(RECOVERY));
    guest.run("grep 'has stopped sending' /tmp/log");
    network.carries_tcp();
    guest.stop_router();
}
