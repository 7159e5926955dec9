//! A routed port on a VF, whose PF stays with Linux.

use std::time::Instant;

use perf::rig::Namespace;

use super::guest::{Cable, Guest, address};
use crate::devices::RECOVERY;

/// Pings `to` until it answers, which must be within the time for a recovery.
#[track_caller]
fn assert_answers(host: &Namespace, to: &str) {
    let arguments = format!("-n -c 1 -i 0.2 -w {} {to}", RECOVERY.as_secs());
    host.run_tool("ping", "iputils-ping", &arguments).unwrap();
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
    guest.run("/usr/bin/ip link set eth0 vf 0 mac 02:00:00:00:00:09");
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
    let answers = || {
        // So that each address must be asked for anew, by broadcast and by multicast.
        host.ip("neighbor flush all").unwrap();
        ["198.18.0.9", "2001:db8::9"].into_iter().for_each(|to| assert_answers(&host, to));
    };
    answers();

    // The second time, DPDK's memory is as the first recovery left it.
    for _ in 0..2 {
        guest.run("ip link set eth0 down && sleep 1 && ip link set eth0 up");
        let returned = Instant::now();
        answers();
        println!("answering {:?} after the PF's return", returned.elapsed());
    }
    guest.run("grep 'been reset' /tmp/log");
    guest.run(&format!("/usr/bin/{trust}"));
    guest.stop_router();
    guest.run("! grep DMA /tmp/log");
}
