//! From a freshly booted machine to traffic, by the doctor's cures alone.

use serde_json::Value;

use super::machine::{Cable, address};
use crate::guest::Guest;
use crate::hosts::Network;

const NICS: [(&str, Cable); 2] = [("e1000e", Cable::Tap); 2];

impl Guest {
    fn nics(&self) -> Vec<Value> {
        let listing: Value = serde_json::from_str(&self.run("fairway devices --json")).unwrap();
        listing["devices"].as_array().unwrap().clone()
    }

    fn huge_pages_in_use(&self, node: usize) -> usize {
        let pages = format!("/sys/devices/system/node/node{node}/hugepages/hugepages-2048kB");
        let sum = format!("echo $(($(cat {pages}/nr_hugepages) - $(cat {pages}/free_hugepages)))");
        self.run(&sum).trim().parse().unwrap()
    }
}

#[test]
#[ignore = "boots a QEMU guest: make test-vfio"]
fn a_fresh_machine_is_cured_and_then_bridges_and_routes() {
    let mut network = Network::bare(false);
    let guest = Guest::boot(&network.middle, true, &NICS);
    network.adopt_taps();
    guest.configure(&network.config("nic#"));

    // Linux has the first NIC, as on a real server, and nothing has the second.
    guest.run(&format!(
        "modprobe e1000e && echo {} >/sys/bus/pci/drivers/e1000e/unbind",
        address(1)
    ));
    assert!(guest.run("fairway devices").contains("e1000e"));
    let (started, refusal) = guest.attempt("fairway run /tmp/router.toml");
    assert!(!started && refusal.contains("not to vfio-pci"));
    // Two bindings and the huge pages; then the module that BusyBox's modprobe leaves out.
    assert_eq!(guest.follow_the_doctor(), [3, 2]);
    assert!(guest.run("fairway doctor /tmp/router.toml").contains("on core 1"));
    let nics = guest.nics();
    assert_eq!(
        nics.iter().map(|nic| nic["address"].as_str().unwrap()).collect::<Vec<_>>(),
        [0, 1].map(address)
    );
    for nic in nics {
        assert!(
            nic["driver"] == "vfio-pci" && nic["numa_node"] == 1 && nic["iommu_group"].is_u64()
        );
    }

    guest.start_router();
    assert!(guest.run("cat /proc/$router/task/*/comm").contains("worker-1"));
    assert!(guest.huge_pages_in_use(1) > 0);
    let (started, refusal) = guest.attempt("fairway run /tmp/router.toml");
    assert!(!started && refusal.contains(&format!("another router is using {}", address(0))));
    network.carries_tcp();
    network.carries_udp();

    guest.attempt("kill -9 $router; wait $router");
    guest.start_router();
    network.carries_tcp();
    guest.stop_router();
    assert_eq!(guest.huge_pages_in_use(1), 0);

    network.routed = true;
    for (side, host) in network.hosts.iter().enumerate() {
        host.ip("address flush dev eth0 scope global").unwrap();
        network.configure(side);
    }
    guest.configure(&format!("workers = [1, 2]\n{}", network.config("nic#")));
    guest.start_router();
    guest.run("grep 'core 2 is not on the NUMA node' /tmp/log");
    network.carries_tcp();
    network.carries_udp();
    guest.stop_router();

    // With Linux twins and the NICs' own MACs, each side finds the other by ARP and ND.
    let config = network.config("nic#");
    let fixed = ["linux.enabled", "mac =", "[[neighbor]]", "address ="];
    let lines = config.lines().filter(|line| !fixed.iter().any(|key| line.starts_with(key)));
    guest.configure(&lines.collect::<Vec<_>>().join("\n"));
    for host in &network.hosts {
        host.ip("neighbor flush dev eth0 nud all").unwrap();
    }
    guest.start_router();
    network.carries_tcp();
    guest.attempt("kill -9 $router; wait $router");
    guest.start_router();
    network.carries_tcp();
    network.carries_udp();
    guest.stop_router();
}

#[test]
#[ignore = "boots a QEMU guest: make test-vfio"]
fn a_guest_with_no_iommu_is_cured_too() {
    let network = Network::bare(false);
    let guest = Guest::boot(&network.middle, false, &NICS);
    network.adopt_taps();
    guest.configure(&network.config("nic#"));
    guest.follow_the_doctor();
    guest.start_router();
    network.carries_tcp();
    guest.stop_router();
}
