//! A routed port on a VF, whose PF stays with Linux.

use std::time::{Duration, Instant};

use perf::rig::Namespace;

use super::machine::{Cable, address};
use crate::devices::RECOVERY;
use crate::guest::Guest;

const RESET_PF: &str = "ip link set eth0 down && sleep 1 && ip link set eth0 up";

/// Pings each of the port's addresses until it answers, which must be within the time for a recovery.
#[track_caller]
fn time_to_answer(host: &Namespace) -> Duration {
    let start = Instant::now();
    for to in ["198.18.0.9", "2001:db8::9"] {
        loop {
            // So that the address must be asked for anew, by broadcast or by multicast.
            host.ip("neighbor flush all").unwrap();
            let answer = host.run_tool("ping", "iputils-ping", &format!("-n -c 1 -W 0.3 {to}"));
            assert!(start.elapsed() < RECOVERY, "{to} does not answer in time");
            if answer.is_ok() {
                break;
            }
        }
    }
    start.elapsed()
}

#[test]
#[ignore = "boots a QEMU guest: make test-vfio"]
fn a_vf_gets_its_multicast_and_outlives_a_reset_of_its_pf() {
    let host = Namespace::new().unwrap();
    let guest = Guest::boot(&host, true, &[("igb", Cable::Tap)]);
    for command in [
        "link set port0 up",
        "address add 198.18.0.1/24 dev port0",
        "address add 2001:db8::1/64 dev port0 nodad",
    ] {
        host.ip(command).unwrap();
    }
    let pf = format!("/sys/bus/pci/devices/{}", address(0));
    guest.run(&format!("modprobe igb && ip link set eth0 up && echo 1 >{pf}/sriov_numvfs"));
    guest.run("until grep -q up /sys/class/net/eth0/operstate; do sleep 0.1; done");
    let vf = guest.run(&format!("basename $(readlink {pf}/virtfn0)")).trim().to_owned();
    guest.give_to_dpdk(&vf);
    guest.configure(&format!(
        "idle = 'sleep'\n[[port]]\nname = 'vf'\ndevice = '{vf}'\negress.limit = 1024\n\
         addresses = ['198.18.0.9/24', '2001:db8::9/64']\n\
         [[port.vlan]]\nid = 7\naddresses = ['198.18.7.9/24']\n"
    ));
    let diagnosis = guest.run("fairway doctor /tmp/router.toml");
    let (_, trust) = diagnosis.lines().find_map(|line| line.split_once("cure: sudo ")).unwrap();
    guest.start_router();
    time_to_answer(&host);

    // The second time, DPDK's memory is as the first recovery left it.
    for _ in 0..2 {
        guest.run(RESET_PF);
        println!("answering {:?} after the PF's return", time_to_answer(&host));
    }
    guest.run("grep 'been reset' /tmp/log");

    guest.run(&format!("/usr/bin/ip link set eth0 vf 0 mac 02:00:00:00:00:09 && {RESET_PF}"));
    guest.run("timeout 20 sh -c 'until grep -q another.MAC /tmp/log; do sleep 0.2; done'");
    guest.run("wait $router; [ $? = 1 ] && ! grep DMA /tmp/log");
    guest.run(&format!("/usr/bin/{trust}"));
    guest.start_router();
    time_to_answer(&host);
    guest.stop_router();
}
