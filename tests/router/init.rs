//! `fairway init` on real interfaces. It writes only below a temporary folder.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Output};

use perf::rig::{Namespace, Router};

use crate::harness::{FAIRWAY, stats, stop};
use crate::hosts::Network;

/// Runs with the namespace's own `/sys`, and an empty `/opt` in case the machine has LibreQoS.
fn init(namespace: &Namespace, file: &Path, arguments: &str) -> Output {
    let mounts = "mount -t sysfs sysfs /sys && mount -t tmpfs none /opt && exec \"$@\"";
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", mounts, "sh", "/proc/self/fd/0", "init", "--output"]);
    // The binary may itself lie below /opt.
    command.arg(file).args(arguments.split(' ')).stdin(fs::File::open(FAIRWAY).unwrap());
    namespace.enter(|| Ok(command.output()?)).unwrap()
}

#[test]
fn the_file_that_init_writes_runs_as_it_is_and_traffic_outlives_the_router() {
    let (network, folder) = (Network::bare(false), tempfile::tempdir().unwrap());
    for (side, host) in network.hosts.iter().enumerate() {
        network.middle.veth(&format!("port{side}"), host, "eth0").unwrap();
        network.configure(side);
    }
    let file = folder.path().join("new/router.toml");
    let output = init(&network.middle, &file, "port0 port1 --download 100Mbit --upload 20Mbit");
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains("fairway doctor"), "{output:?}");
    let circuits = file.with_file_name("ShapedDevices.csv");
    assert_eq!(fs::metadata(&circuits).unwrap().permissions().mode() & 0o077, 0);

    // The rig runs a copy of the file, from another folder.
    let config = fs::read_to_string(&file).unwrap();
    let config = config.replace("\"ShapedDevices.csv\"", &format!("{circuits:?}"));
    let router = Router::start(Path::new(FAIRWAY), &network.middle, &config).unwrap();
    network.carries_tcp();
    // While it observes, the ports run at their links' speed.
    let rates = || [0, 1].map(|port| stats(&router)["ports"][port]["rate_bps"].as_u64().unwrap());
    assert_eq!(rates(), [10_000_000_000; 2]);
    let running = format!("/proc/{}/root/run/fairway/router.toml", router.id());
    fs::write(running, config.replace("observe = true", "observe = false")).unwrap();
    let reload = Command::new(FAIRWAY).args(["reload", "--socket"]).arg(router.socket()).output();
    assert!(reload.as_ref().unwrap().status.success(), "{reload:?}");
    assert_eq!(rates(), [100_000_000, 20_000_000]);
    network.middle.enter(|| Ok(std::net::TcpStream::connect("127.0.0.1:9782")?)).unwrap();
    stop(router);
    network.carries_udp();
}

#[test]
fn init_refuses_an_interface_that_the_host_uses_and_overwrites_nothing() {
    let (host, folder) = (Namespace::new().unwrap(), tempfile::tempdir().unwrap());
    for name in ["free", "route4", "route6", "numbered", "member", "lower", "carrier", "odd,"] {
        host.ip(&format!("link add name {name} up type veth peer name {name}-peer")).unwrap();
        host.ip(&format!("link set dev {name}-peer up")).unwrap();
    }
    for arguments in [
        "route add default dev route4",
        "-6 route add default nexthop via fe80::1 dev route6 nexthop via fe80::2 dev route4",
        "address add 2001:db8::1/64 dev numbered",
        "link add name switch type bridge",
        "link set dev member master switch",
        "link add name upper link lower type macvlan",
        "link add name uplink link carrier up type macvlan",
        "route add default dev uplink metric 9",
    ] {
        host.ip(arguments).unwrap();
    }
    let file = folder.path().join("router.toml");
    let refuses = |arguments: &str, words: &str| {
        let output = init(&host, &file, arguments);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(words), "{arguments}: {said}");
    };
    for (arguments, words) in [
        ("free route4", "route4 holds the default route"),
        ("route6 free", "route6 holds the default route"),
        ("free carrier", "carrier holds the default route"),
        ("free numbered", "has the address 2001:db8::1"),
        ("free member", "belongs to switch"),
        ("free lower", "has the interface upper on top"),
        ("free lo", "not an Ethernet"),
        ("free odd,", "DPDK would take apart"),
        ("free free", "both ends"),
        ("free free-peer", "would be a loop"),
        ("free fre", "choose among the free ones: free-peer, free,"),
        ("free member-peer --vfio-pci", "not a NIC on the PCI bus"),
        ("free member-peer --workers 9999", "no core 9999"),
        ("free member-peer --download 100", "Mbit"),
        ("free member-peer --upload 2Tbit", "the router file would be wrong"),
        ("free member-peer --network missing.json", "there is no file missing.json"),
    ] {
        refuses(arguments, words);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0, "{arguments}");
    }
    host.ip("link set member-peer mtu 9000").unwrap();
    refuses("free member-peer", "AF_XDP carries no jumbo frames");
    host.ip("link set member-peer mtu 1500").unwrap();

    assert!(init(&host, &file, "free member-peer").status.success());
    let first = fs::read_to_string(&file).unwrap();
    assert_eq!(first.matches("rate = \"9.5Gbit\"").count(), 2, "{first}");
    refuses("free-peer free", "exists already");
    assert_eq!(fs::read_to_string(&file).unwrap(), first);
}
