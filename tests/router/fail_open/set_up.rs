//! What is set up, what is refused, and what is left afterwards.

use std::time::Duration;

use perf::rig::Namespace;

use super::inline::{Machine, config, network};
use super::traffic::during;
use crate::hosts::Network;
use crate::linux::site::Probe;

const START: &str = "fail-open start router.toml";
const ON: &str = "fail_open = true";

/// All that the router may change of the machine's interfaces.
fn settings(namespace: &Namespace) -> String {
    let of = |port| {
        let in_sysfs = format!("/sys/class/net/{port}/gro_flush_timeout");
        let script = tempfile::NamedTempFile::new().unwrap();
        let lines = format!(
            "mount -t sysfs sysfs /sys && cat {in_sysfs} /proc/sys/net/ipv6/conf/{port}/disable_ipv6 &&
             ip -json link show {port} | grep -Eo '\"(PROMISC|UP|xdp)\"[,:]|\"mtu\":[0-9]+' &&
             ethtool -k {port} && tc filter show dev {port} ingress"
        );
        std::fs::write(&script, lines).unwrap();
        namespace.run_tool("unshare", "util-linux", &format!("-m sh {}", script.path().display()))
    };
    ["port0", "port1"].map(|port| of(port).unwrap()).concat()
}

#[test]
fn one_command_leaves_the_interfaces_as_they_were_found() {
    let network = network();
    network.middle.sysctl("ipv6.conf.port0.disable_ipv6", "0").unwrap();
    network.middle.ip("link set port0 up mtu 1400").unwrap();
    let (machine, found) =
        (Machine::new(&network.middle, &config("", ON)), settings(&network.middle));
    let router = machine.start();
    network.carries_tcp();
    let stats = crate::watch::eventually("the counts", || machine.stats());
    assert_eq!(stats["ports"][0]["xstats"]["xdp_busy_polling"], 1);
    assert!(stats["ports"][0]["xstats"]["rx_good_packets"].is_u64());
    let in_use = settings(&network.middle);
    assert!(
        in_use.starts_with("200000\n1\n") && in_use.contains("rx-vlan-offload: off"),
        "{in_use}"
    );

    assert!(machine.ends_with(1, "fail-open remove").contains("stop it first"));
    assert!(machine.order(START).contains("a router has port0 and port1"));
    assert_eq!(settings(&network.middle), in_use);
    machine.stop(router);
    network.carries_tcp();
    assert_eq!(machine.order("fail-open remove"), "restored port0, port1\n");
    assert_eq!(settings(&network.middle), found);
    assert_eq!(machine.order("fail-open remove"), "nothing is set up\n");

    // Without `fail_open`, a stop does the same, even after a kill.
    network.middle.ip("link set port1 up").unwrap();
    machine.configure(&config("", ""));
    let found = settings(&network.middle);
    drop(machine.start());
    assert!(machine.status().is_empty());
    machine.stop(machine.start());
    assert_eq!(settings(&network.middle), found);
}

#[test]
fn an_interface_that_the_host_uses_is_never_taken_over() {
    let network = network();
    let machine = Machine::new(&network.middle, &config("", ON));
    let ip = |arguments: &str| network.middle.ip(arguments).unwrap();
    ip("link set port0 up");
    ip("link set port1 up");
    ip("link add br0 type bridge");
    for (change, words, undo) in [
        (
            "address add 198.18.9.1/24 dev port1",
            "has the address 198.18.9.1",
            "address flush port1",
        ),
        ("link set port1 master br0", "port1 belongs to br0", "link set port1 nomaster"),
        (
            "link add link port1 name top type macvlan",
            "has the interface top on top",
            "link delete top",
        ),
    ] {
        ip(change);
        let found = settings(&network.middle);
        for command in [START, "doctor router.toml", "run router.toml"] {
            let said = machine.ends_with(1, command);
            assert!(said.contains(words) && said.contains("cure: "), "{said}");
        }
        assert_eq!(settings(&network.middle), found);
        ip(undo);
    }

    ip("link add left type veth peer name right");
    machine.configure(&config("", ON).replace("port0", "left").replace("port1", "right"));
    assert!(machine.ends_with(1, START).contains("would make a loop"));
    machine.configure(&config("", ON).replace("port1", "port1,queue_count=1"));
    assert!(machine.ends_with(1, "run router.toml").contains("would shape only some"));
    assert!(machine.status().is_empty());
}

#[test]
fn a_changed_file_leaves_no_old_path_behind() {
    let network = network();
    let machine = Machine::new(&network.middle, &config("", ON).replace("port1", "spare"));
    let _spare = network.middle.tap("spare").unwrap();
    machine.order(START);
    machine.configure(&config("", ON));
    machine.order(START);
    let pairs: Vec<_> =
        machine.status().iter().map(|own| format!("{} {}", own["name"], own["peer"])).collect();
    assert_eq!(pairs, [r#""port0" "port1""#, r#""port1" "port0""#]);

    // A packet socket sees each frame before the kernel's path does, and both would send it.
    machine.configure(&config("", "").replace("af_xdp", "af_packet"));
    let router = machine.start();
    assert_eq!(during(&network, "net_af_packet in its place", || {}).lost, 0);
    assert!(machine.status().is_empty());
    machine.stop(router);
}

#[test]
fn the_kernel_forwards_at_a_boot_with_broken_files() {
    let network = network();
    let machine = Machine::shaping(&network, 1, "", "");
    let probe = Probe::new(&network.hosts[0], &network.hosts[1], "198.18.0.2");
    let good = std::fs::read_to_string(machine.path("router.toml")).unwrap();
    machine.configure("[[port");
    machine.ends_with(2, START);

    std::fs::write(machine.path("router.toml"), good).unwrap();
    std::fs::remove_file(machine.path("devices.csv")).unwrap();
    machine.order(START);
    assert!(probe.arrives_within(Duration::from_secs(30)));

    machine.order("fail-open remove");
    machine.configure("[[port");
    assert!(machine.order(START).contains("going by the last router file that could be read"));
    machine.ends_with(2, "run router.toml");
    assert!(probe.arrives_within(Duration::from_secs(30)));

    network.middle.run_tool("tc", "iproute2", "qdisc delete dev port1 clsact").unwrap();
    assert!(machine.order("fail-open status").contains("port1: the kernel's path is broken"));
    machine.order("fail-open remove");
}

#[test]
fn dpdks_driver_keeps_an_interface_that_has_its_program() {
    let network = Network::new(false);
    // A bond's member goes by DPDK's driver, whose program outlasts a kill.
    let member = "[[port]]\nname = 'p'\nmembers = ['net_af_xdp0,iface=port1']\nbridge = 'p'\negress.limit = 64";
    let machine = Machine::new(&network.middle, member);
    drop(machine.start());

    machine.configure(&config("", ON));
    let refusal = machine.ends_with(1, START);
    assert!(refusal.contains("port1 has the XDP program"), "{refusal}");
    assert!(refusal.contains("ip link set dev port1 xdpdrv off"), "{refusal}");
    machine.configure(&config("", ""));
    let router = machine.start();
    network.carries_udp();
    let log = machine.stop(router);
    assert!(log.contains("port0: AF_XDP") && !log.contains("port1: AF_XDP"), "{log}");
}

#[test]
fn generic_xdp_stands_in_where_the_driver_refuses() {
    let network = Network::bare(false);
    for (side, host) in network.hosts.iter().enumerate() {
        network.middle.veth(&format!("port{side}"), host, "eth0").unwrap();
        network.configure(side);
        // A veth takes no program while its peer may send frames of over a page.
        host.ip("link set eth0 mtu 9000").unwrap();
    }
    let machine = Machine::shaping(&network, 1, "", "");
    drop(machine.start());
    let router = machine.start();
    assert!(machine.log().contains("XDP is generic"), "{}", machine.log());
    assert_eq!(during(&network, "a stop under generic XDP", || drop(machine.stop(router))).lost, 0);
    assert_eq!(machine.order("fail-open remove"), "restored port0, port1\n");
}
