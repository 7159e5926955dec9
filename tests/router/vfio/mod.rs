//! Real drivers, on NICs that QEMU emulates.

mod bond;
mod fresh;
mod igb;
mod machine;
mod vf;
mod zero_copy;

use std::time::{Duration, Instant};

use serde_json::Value;

use self::machine::address;
use crate::guest::Guest;

impl Guest {
    fn configure(&self, config: &str) {
        self.write(
            "/tmp/router.toml",
            &config.replace("nic0", &address(0)).replace("nic1", &address(1)),
        );
    }

    /// Runs the doctor's cures as they are printed, until it passes. Returns how many faults each round had.
    fn follow_the_doctor(&self) -> Vec<usize> {
        let mut faults = Vec::new();
        while let (false, diagnosis) = self.attempt("fairway doctor /tmp/router.toml") {
            faults.push(diagnosis.matches("FAULT").count());
            assert!(faults.len() < 4, "the cures do not work");
            for (_, cure) in diagnosis.lines().filter_map(|line| line.split_once("sudo ")) {
                self.run(&format!("({cure}) 2>/tmp/log || ! cat /tmp/log"));
            }
        }
        faults
    }

    /// Quicker than the doctor's cures, whose scripts are slow under emulation.
    fn give_to_dpdk(&self, address: &str) {
        self.run(&format!(
            "modprobe -a vfio-pci vfio_iommu_type1 && echo vfio-pci >/sys/bus/pci/devices/{address}/driver_override \
             && echo {address} >/sys/bus/pci/drivers_probe \
             && echo 160 >/sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages"
        ));
    }

    /// Polls the router's statistics until they have `reached` something.
    fn wait_for(&self, reached: impl Fn(&Value) -> bool) -> Value {
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            let (_, text) = self.ask("fairway stats --json");
            match serde_json::from_str(&text) {
                Ok(stats) if reached(&stats) => return stats,
                _ => assert!(Instant::now() < deadline, "{text}{}", self.run("cat /tmp/log")),
            }
        }
    }

    fn start_router(&self) {
        self.run(": >/tmp/log; fairway run /tmp/router.toml >/tmp/log 2>&1 & router=$!");
        let log = self.run(
            "until grep -q 'forwarding;' /tmp/log || ! kill -0 $router; do sleep 0.2; done; cat /tmp/log",
        );
        assert!(log.contains("forwarding;"));
    }

    fn stop_router(&self) {
        self.run("fairway stats");
        let (succeeded, log) =
            self.attempt("kill $router; wait $router; code=$?; cat /tmp/log; [ $code = 0 ]");
        assert!(succeeded && log.contains("every buffer is back in its pool"));
    }
}
