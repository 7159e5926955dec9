//! Linux hosts on veth pairs, with the offloads that they come with.

use std::io::{IoSlice, Read, Write};
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use nix::sys::socket::{self as sock, ControlMessage, MsgFlags};
use perf::rig::Router;

use crate::harness::{FAIRWAY, datagram, stop, total, wait_for};
use crate::hosts::Network;

const AF_PACKET: &str = "net_af_packet#,iface=port#";

impl Network {
    /// Sends until the router's log has `words`.
    fn is_told(&self, router: &Router, to: IpAddr, words: &str) {
        let (mut sender, mut receiver) = self.connect(to);
        sender.set_nonblocking(true).unwrap();
        receiver.set_nonblocking(true).unwrap();
        let mut bytes = vec![0; 1 << 20];
        wait_for(router, |_| {
            let _ = (sender.write(&bytes), receiver.read(&mut bytes));
            router.log().contains(words)
        });
    }

    /// A packet socket on a host's `eth0`.
    fn raw(&self, side: usize) -> OwnedFd {
        let open = || {
            let (family, kind) = (sock::AddressFamily::Packet, sock::SockType::Raw);
            let socket = sock::socket(
                family,
                kind,
                sock::SockFlag::SOCK_CLOEXEC,
                sock::SockProtocol::EthAll,
            )?;
            let links = nix::ifaddrs::getifaddrs()?.filter(|link| link.interface_name == "eth0");
            let link =
                links.filter_map(|link| link.address?.as_link_addr().copied()).next().unwrap();
            sock::bind(socket.as_raw_fd(), &link)?;
            Ok(socket)
        };
        self.hosts[side].enter(open).unwrap()
    }
}

#[test]
fn tcp_and_udp_cross_a_bridge_and_a_router() {
    for routed in [false, true] {
        let network = Network::new(routed);
        let router = network.start(AF_PACKET);
        network.carries_tcp();
        network.carries_udp();
        let stats = router.stats().unwrap();
        assert_eq!(total(&stats, "/drops/oversized") + total(&stats, "/device/rx_errors"), 0);
        // Linux counted large frames, and the router the segments that it made of them.
        let link = network.middle.ip("-json -statistics link show port0").unwrap();
        let link: serde_json::Value = serde_json::from_str(&link).unwrap();
        let frames = link[0]["stats64"]["rx"]["packets"].as_u64().unwrap();
        assert!(frames < stats["ports"][0]["rx_packets"].as_u64().unwrap(), "{link:#}{stats:#}");
        stop(router);
    }
}

#[test]
fn segments_have_the_size_that_the_hosts_agreed() {
    let network = Network::new(true);
    network.hosts[1].ip("link set eth0 mtu 1300").unwrap();
    let router = network.start(AF_PACKET);
    network.carries_tcp();
    let stats = router.stats().unwrap();
    let count = |name: &str| stats["ports"][1][name].as_u64().unwrap();
    assert!(count("tx_bytes") <= 1314 * count("tx_packets"), "{stats:#}");
    stop(router);
}

#[test]
fn udp_segmentation_works_where_linux_describes_it_and_is_named_elsewhere() {
    let network = Network::new(true);
    let router = network.start(AF_PACKET);
    for [sender, receiver] in [network.udp(0), network.udp(1)] {
        let (bytes, size) = ([IoSlice::new(&[7; 2500])], [ControlMessage::UdpGsoSegments(&1000)]);
        sock::sendmsg::<()>(sender.as_raw_fd(), &bytes, &size, MsgFlags::empty(), None).unwrap();
        receiver.set_nonblocking(true).unwrap();
        let mut lengths = Vec::new();
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        let release: Vec<u32> = release.split('.').take(2).flat_map(str::parse).collect();
        wait_for(&router, |_| {
            lengths.extend(receiver.recv(&mut [0; 5000]));
            lengths == [1000, 1000, 500]
                || release < vec![6, 2] && router.log().contains("tx-udp-segmentation off")
        });
    }
    stop(router);
}

#[test]
fn a_bridge_keeps_a_service_tag_and_a_wrong_checksum() {
    let network = Network::new(false);
    let directory = tempfile::tempdir().unwrap();
    let mut damaged = datagram("198.18.0.1:1", "198.18.0.2:2").frame();
    damaged[50] ^= 1;
    let tagged = [&damaged[..12], &[0x88, 0xa8, 0x20, 7, 0x81, 0, 0, 8], &damaged[12..]].concat();
    let capture = directory.path().join("out");
    let config = format!(
        "[[port]]\nname = 'a'\ndevice = 'net_af_packet0,iface=port0'\nbridge = 'b'\negress.limit = 64\n\
         [[port]]\nname = 'b'\ndevice = 'net_pcap0,tx_pcap={}'\negress.limit = 64\n",
        capture.display()
    );
    let router = Router::start(Path::new(FAIRWAY), &network.middle, &config).unwrap();
    let socket = network.raw(0);
    for frame in [damaged, tagged] {
        sock::send(socket.as_raw_fd(), &frame, MsgFlags::empty()).unwrap();
        wait_for(&router, |_| perf::rig::pcap::read(&capture).unwrap().contains(&frame));
    }
    stop(router);
}

#[test]
fn net_tap_and_net_af_xdp_carry_tcp_and_udp() {
    let network = Network::new(true);
    // The first is killed, which leaves its XDP program on the interfaces.
    drop(network.start("net_af_xdp#,iface=port#"));
    let router = network.start("net_af_xdp#,iface=port#");
    network.carries_tcp();
    network.carries_udp();
    stop(router);

    let network = Network::bare(true);
    let router = network.start("net_tap#,iface=port#");
    assert!(
        format!("{:#}", network.try_start("net_tap#,iface=port#").unwrap_err())
            .contains("another router")
    );
    network.adopt_taps();
    network.carries_tcp();
    network.carries_udp();
    stop(router);
}

#[test]
fn what_cannot_work_is_named_once_with_its_cure() {
    let network = Network::new(false);
    let router = network.start(AF_PACKET);
    let is_told = |words| wait_for(&router, |_| router.log().contains(words));
    network.middle.ip("link set port0 down").unwrap();
    is_told("port0 is down; cure: ip link set port0 up");
    network.middle.ip("link set port0 up mtu 1400").unwrap();
    is_told("cure: ip link set port0 mtu 1500");
    network.middle.ip("link set port1 down").unwrap();
    is_told("port1 is down");
    // That took another look at port0, whose trouble still stands.
    assert_eq!(router.log().matches("port0 mtu 1500").count(), 1);
    network.middle.ip("link set port1 up").unwrap();
    network.middle.ip("link set port0 mtu 1500").unwrap();
    network.carries_tcp();

    network.hosts[0].ip("link set eth0 gso_max_size 200000").unwrap();
    network.is_told(&router, network.host(1)[1], "gso_max_size 65536");
    for host in &network.hosts {
        host.ip("link set eth0 mtu 9000").unwrap();
    }
    network.is_told(&router, network.host(1)[0], "ip link set DEVICE mtu 1500");
    stop(router);

    let network = Network::new(false);
    let router = network.start("net_pcap#,rx_iface_in=port#,tx_iface=port#");
    network.is_told(&router, network.host(1)[0], "ethtool -K DEVICE tx off");
    stop(router);
}

#[test]
fn a_second_router_on_an_interface_is_refused_until_the_first_dies() {
    let network = Network::new(false);
    let first = network.start(AF_PACKET);
    for device in [AF_PACKET, "net_af_xdp#,iface=port#"] {
        let refusal = format!("{:#}", network.try_start(device).unwrap_err());
        assert!(refusal.contains("another router is using port0"), "{refusal}");
    }
    network.carries_tcp();
    drop(first);
    stop(network.start(AF_PACKET));
}
