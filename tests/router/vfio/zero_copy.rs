//! AF_XDP with zero copy, which igb has only in kernels that are newer than Debian's own.

use std::io::Read;
use std::time::Duration;

use super::machine::{Cable, Kernel};
use crate::fail_open::traffic::at_pace;
use crate::guest::Guest;
use crate::harness::datagram;
use crate::hosts::Network;
use crate::linux::site::Probe;
use crate::watch::eventually;

/// An emulated driver takes many times as long as a real one to rebuild a queue.
const MAX_GAP: Duration = Duration::from_secs(1);
/// Between two packets. Denser traffic would overload the emulator.
const PAUSE: Duration = Duration::from_millis(4);

#[test]
#[ignore = "boots a QEMU guest: make test-vfio"]
fn a_bridge_with_zero_copy_fails_open_and_keeps_its_links() {
    let network = Network::bare(false);
    let guest = Guest::boot_with(Kernel::Newest, &network.middle, false, &[("igb", Cable::Tap); 2]);
    network.adopt_taps();
    guest.run("modprobe -a igb sch_ingress cls_bpf");
    let ports = network.config("net_af_xdp#,iface=eth#");
    guest.configure(&format!("workers = [1]\n{ports}fail_open = true\n"));
    guest.run("fairway fail-open start /tmp/router.toml");
    let probe = Probe::new(&network.hosts[0], &network.hosts[1], "198.18.0.2");
    eventually("the links come up", || probe.arrives().then_some(()));
    let link_changes = || guest.run("cat /sys/class/net/eth?/carrier_changes");
    let links = link_changes();

    let mut gaps = vec![at_pace(PAUSE, &network, "a start", || guest.start_router()).gap];
    network.carries_tcp();
    let stats = guest.wait_for(|stats| stats["ports"][1]["tx_packets"].as_u64() > Some(1000));
    for port in stats["ports"].as_array().unwrap() {
        assert!(port["xstats"]["xdp_zero_copy"] == 1 && port["xstats"]["xdp_busy_polling"] == 1);
        let used = port["rx_queues"].as_array().unwrap().iter().filter(|&count| count != 0);
        assert!(used.count() > 1, "{port}");
    }

    // The NIC would take the outer tag out, and refuse a full frame with two.
    let mut frame = datagram("198.18.0.1:1", "198.18.0.2:2").frame();
    frame.resize(1514, 0);
    frame.splice(12..12, [0x81, 0, 0, 1, 0x81, 0, 0, 2]);
    network.hosts[0].ip("link set eth0 mtu 1600").unwrap();
    let (mut capture, mut seen) = (network.hosts[1].capture_socket("eth0").unwrap(), [0; 2000]);
    network.hosts[0].frame_socket("eth0").unwrap().send(&frame).unwrap();
    network.hosts[0].ip("link set eth0 mtu 1500").unwrap();
    // The receiver's own kernel takes one off.
    eventually("the inner tag", || {
        std::iter::from_fn(|| capture.read(&mut seen).ok()).find(|&len| len == frame.len() - 4)
    });

    let under_traffic = |what, line| at_pace(PAUSE, &network, what, || drop(guest.run(line))).gap;
    gaps.push(under_traffic("a hang", "kill -STOP $router; sleep 3; kill -CONT $router"));
    gaps.push(under_traffic("kill -9", "kill -9 $router; sleep 3"));
    guest.start_router();
    gaps.push(at_pace(PAUSE, &network, "a stop", || guest.stop_router()).gap);
    assert!(gaps.iter().all(|&gap| gap <= MAX_GAP), "{gaps:?}");
    assert_eq!(link_changes(), links);
}
