//! What a device is given at the start, and what it reports.

use std::path::Path;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use perf::rig::{Namespace, Router, pcap};

use crate::harness::{FAIRWAY, datagram, start, stop, total, wait_for};
use crate::hosts::Network;
use crate::smoke::flood;
use crate::watch::eventually;

#[test]
fn the_drivers_own_statistics_are_in_stats() {
    let router = start(&flood("rate = '10Mbit'"));
    wait_for(&router, |stats| {
        let out = &stats["ports"][1];
        total(stats, "/tx_packets") > 100
            && out["xstats"]["tx_good_packets"].as_u64() >= out["tx_packets"].as_u64()
    });
    stop(router);
}

#[test]
fn a_fast_link_with_no_rate_has_buffers_for_its_speed() {
    let namespace = Namespace::new().unwrap();
    let _carrier = namespace.tap("nic").unwrap();
    namespace.run_tool("ethtool", "ethtool", "-s nic speed 100000 duplex full").unwrap();
    let config = "[[port]]\nname = 'p'\ndevice = 'net_af_packet0,iface=nic'\nbridge = 'p'\negress.limit = '10ms'\n";
    let router = Router::start(Path::new(FAIRWAY), &namespace, config).unwrap();
    wait_for(&router, |stats| stats["ports"][0]["rate_bps"] == 100_000_000_000_u64);
    // 10 ms of full frames are 81,274 at this speed, and a port at 10 Gbit/s has 65,536 buffers.
    let set = |limit: &str| {
        let mut command = std::process::Command::new(FAIRWAY);
        let output =
            command.args(["set", "p", limit, "--socket"]).arg(router.socket()).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    let (within, beyond) = (set("limit=81000"), set("limit=90000"));
    assert!(!within.contains("buffers") && beyond.contains("buffers"), "{within}{beyond}");
    stop(router);
}

#[test]
fn a_paused_router_keeps_as_many_frames_as_its_rx_ring_and_logs_the_rest() {
    const SENT: u64 = 1500;
    for (driver, ring, warning) in [
        ("af_packet", 128, "came faster than the worker read them"),
        ("af_xdp", 128, "a receive ring was full (rx_missed)"),
        ("af_xdp", 1024, "a receive ring was full (rx_missed)"),
    ] {
        let [middle, host] = [(); 2].map(|()| Namespace::new().unwrap());
        [&middle, &host].iter().for_each(|namespace| namespace.disable_ipv6().unwrap());
        middle.veth("nic", &host, "eth0").unwrap();
        let config = format!(
            "[[port]]\nname = 'p'\ndevice = 'net_{driver}0,iface=nic'\nbridge = 'p'\n\
             rx_ring = {ring}\ntx_ring = 128\negress.limit = 2048\n"
        );
        let router = Router::start(Path::new(FAIRWAY), &middle, &config).unwrap();
        let signal = |signal| kill(Pid::from_raw(router.id().cast_signed()), signal).unwrap();
        signal(Signal::SIGSTOP);
        eventually("every thread to stop", || {
            let mut threads = std::fs::read_dir(format!("/proc/{}/task", router.id())).unwrap();
            let state =
                |thread: std::fs::DirEntry| std::fs::read_to_string(thread.path().join("stat"));
            threads.all(|it| state(it.unwrap()).is_ok_and(|it| it.contains(") T "))).then_some(())
        });
        let (sender, frame) =
            (host.frame_socket("eth0").unwrap(), datagram("198.18.0.1:1", "198.18.1.1:2").frame());
        // Linux may refuse a frame while it is behind.
        (0..SENT).for_each(|_| _ = eventually("room for a frame", || sender.send(&frame).ok()));
        signal(Signal::SIGCONT);
        let stats = wait_for(&router, |stats| {
            total(stats, "/tx_packets") + total(stats, "/device/rx_missed") == SENT
        });
        // Under XDP, the veth has a ring of 256 in front of the socket's.
        let (received, in_front) =
            (total(&stats, "/rx_packets"), if driver == "af_xdp" { 256 } else { 0 });
        assert!((ring..=ring + in_front).contains(&received), "{driver}: {received} for {ring}");
        wait_for(&router, |_| router.log().contains(warning));
        stop(router);
    }
}

#[test]
fn packets_of_9216_bytes_are_routed() {
    let network = Network::new(true);
    for (side, host) in network.hosts.iter().enumerate() {
        host.ip("link set eth0 mtu 9216").unwrap();
        network.middle.ip(&format!("link set port{side} mtu 9216")).unwrap();
    }
    let config =
        network.config("net_af_packet#,iface=port#").replace("egress =", "mtu = 9216\negress =");
    let router = Router::start(Path::new(FAIRWAY), &network.middle, &config).unwrap();
    for (family, headers) in [(0, 28), (1, 48)] {
        let [sender, receiver] = network.udp(family);
        sender.send(&vec![7; 9216 - headers]).unwrap();
        assert_eq!(receiver.recv(&mut [0; 9216]).unwrap(), 9216 - headers);
    }
    wait_for(&router, |stats| stats["ports"][1]["tx_bytes"].as_u64() >= Some(2 * 9230));
    stop(router);
}

#[test]
fn a_port_that_leaves_one_worker_with_everything_says_so_unless_it_is_spread() {
    let port = |number, rest| {
        format!("[[port]]\nname = 'p{number}'\nbridge = 'p{number}'\negress.limit = 64\n{rest}\n")
    };
    // Each has one queue, and plays the same frame for ever.
    let capture = tempfile::NamedTempFile::new().unwrap();
    pcap::write(capture.path(), vec![datagram("198.18.0.1:1", "198.18.1.1:2").frame(); 256])
        .unwrap();
    let device = |number| {
        format!("device = 'net_pcap{number},rx_pcap={},infinite_rx=1'", capture.path().display())
    };
    let router = start(&format!(
        "workers = [0, 1]\n{}{}",
        port(0, device(0) + "\nspread = true"),
        port(1, device(1))
    ));
    wait_for(&router, |_| router.log().contains("port \"p1\": one worker gets 100%"));
    let log = stop(router);
    assert!(log.contains("`spread = true`") && !log.contains("\"p0\": one worker gets"), "{log}");
}
