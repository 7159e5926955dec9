//! A bond of two NICs, with Linux's own bond as its LACP partner.

use super::machine::{Cable, address};
use crate::guest::Guest;
use crate::hosts::Network;

#[test]
#[ignore = "boots a QEMU guest: make test-vfio"]
fn a_bond_agrees_with_linuxs_and_outlives_a_pulled_cable() {
    let network = Network::bare(false);
    let nics = [("igb", 0), ("igb", 1), ("e1000e", 0), ("e1000e", 1)]
        .map(|(model, hub)| (model, Cable::Loop(hub)));
    let guest = Guest::boot(&network.middle, true, &nics);
    [0, 1].map(address).iter().for_each(|nic| guest.give_to_dpdk(nic));
    guest.run("modprobe e1000e && modprobe bonding mode=802.3ad miimon=100 lacp_rate=fast");
    guest.run("ip link set eth0 master bond0 && ip link set eth1 master bond0");
    guest.run("ip address add 198.18.0.1/24 dev bond0 && ip link set bond0 up");
    guest.configure(
        "idle = 'sleep'\n[[port]]\nname = 'bond'\nmembers = ['nic0', 'nic1']\n\
         addresses = ['198.18.0.9/24']\negress.limit = 1024\n",
    );
    guest.start_router();
    let carry = |members: [bool; 2]| {
        let gigabits = members.iter().filter(|&&carries| carries).count() as u64;
        guest.wait_for(|stats| {
            let bond = &stats["ports"][0];
            (0..2).all(|member| bond["members"][member]["distributing"] == members[member])
                && bond["rate_bps"] == gigabits * 1_000_000_000
        });
        guest.run("/usr/bin/ping -n -q -c 5 -i 0.2 -w 10 198.18.0.9");
    };
    carry([true, true]);
    guest.run("grep 'Number of ports: 2' /proc/net/bonding/bond0");
    for (member, left) in [(0, [false, true]), (1, [true, false])] {
        let set_cable = |is_in| [member, member + 2].map(|nic| guest.set_link(nic, is_in));
        set_cable(false);
        carry(left);
        set_cable(true);
        carry([true, true]);
    }
    guest.stop_router();
}
