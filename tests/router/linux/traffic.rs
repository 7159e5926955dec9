//! What RFC 1812 and RFC 8200 ask of a router, as hosts see it.

use std::net::{SocketAddr, UdpSocket};

use perf::rig::Datagram;

use super::site::{BEYOND, FAR, Site, assert_answers, collect, frame_to, ip, ping};
use crate::harness::total;

#[test]
fn hosts_ping_trace_and_find_a_smaller_mtu() {
    let site = Site::new("", "mtu = 1300");
    for (far, router) in FAR.into_iter().zip(["198.18.0.9", "2001:db8::9"]) {
        assert_answers(site.near(), far);
        assert_answers(site.near(), router);
        let trace = format!("-n -w 10,10000,10000 -N 1 -m 3 {far}");
        let trace = site.near().run_tool("traceroute", "traceroute", &trace).unwrap();
        let hops: Vec<_> =
            trace.lines().skip(1).flat_map(|hop| hop.split_whitespace().nth(1)).collect();
        assert!(hops == [router, far] && !trace.contains('*'), "{trace}");
    }
    // Both hosts have an MTU of 1500, so only the router's errors can make this work.
    site.network.carries_tcp();
    for far in FAR {
        assert!(ip(site.near(), &format!("route get {far}")).contains("mtu 1300"));
    }
    assert!(total(&site.stats(), "/drops/too_big") >= 2);
    site.stop();
}

#[test]
fn a_sender_is_told_of_a_missing_route_or_host() {
    let site = Site::new("", "");
    site.twins.sysctl("ipv4.neigh.wan.retrans_time_ms", "100").unwrap();
    site.twins.sysctl("ipv6.neigh.wan.retrans_time_ms", "100").unwrap();
    for (to, answer) in [
        (BEYOND[0], "Net Unreachable"),
        (BEYOND[1], "No route"),
        ("198.18.1.77", "Host Unreachable"),
        ("2001:db8:1::77", "Address unreachable"),
    ] {
        let said = ping(site.near(), to);
        assert!(said.contains(answer), "{said}");
    }
    site.stop();
}

#[test]
fn ipv4_without_df_is_fragmented_far_beyond_the_rate_that_linux_is_given() {
    const SENT: u64 = 300;
    let site = Site::new("", "mtu = 1280");
    site.until_forwarded(FAR[0]);
    site.near().sysctl("ipv4.ip_no_pmtu_disc", "1").unwrap();
    let [sender, receiver] = site.network.udp(0);
    let before = total(&site.stats(), "/to_linux");
    for round in 0..SENT {
        let sent: Vec<_> = (round..round + 1472).map(|byte| byte as u8).collect();
        sender.send(&sent).unwrap();
        let mut received = [0; 2000];
        let len = receiver.recv(&mut received).unwrap();
        assert_eq!(received[..len], sent);
    }
    let stats = site.stats();
    assert_eq!(total(&stats, "/fragments"), SENT);
    assert!(total(&stats, "/to_linux") - before < SENT / 2);
    site.stop();
}

#[test]
fn jumbo_frames_pass_and_reach_linux() {
    let site = Site::new("", "mtu = 9000");
    for host in &site.network.hosts {
        ip(host, "link set eth0 mtu 9000");
    }
    for (to, size) in [(FAR[0], 8972), (FAR[1], 8952), ("198.18.0.9", 8972)] {
        // The first goes by way of Linux, and the second does not.
        (0..2).for_each(|_| assert_answers(site.near(), &format!("-M do -s {size} {to}")));
    }
    site.ip("link set wan mtu 4000");
    site.until(|| ping(site.near(), &format!("-M do -s 5000 {}", FAR[0])).contains("4000"));
    site.stop();
}

fn tagged(frame: &[u8], id: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &id.to_be_bytes(), &frame[12..]].concat()
}

#[test]
fn a_vlan_has_its_own_twin_and_its_frames_are_tagged() {
    let site = Site::new(
        "neighbor = [{ address = '198.18.8.2', mac = '02:00:00:00:08:02' }]",
        "vlan = [{ id = 7, addresses = '198.18.7.9/24' }, { id = 8, addresses = '198.18.8.9/24' }]",
    );
    let trunk = site.far().frame_socket("eth0").unwrap();
    let wan = [2, 0, 0, 0, 1, 9];
    let on_wan = |from, to, port| Datagram { to_mac: wan, ..frame_to(from, to, port) };

    let local = site.twins.enter(|| Ok(UdpSocket::bind("198.18.7.9:0")?)).unwrap();
    let twin = site.twins.capture_socket("wan.7").unwrap();
    let to_router = on_wan("198.18.7.2", "198.18.7.9", local.local_addr().unwrap().port()).frame();
    trunk.send(&tagged(&to_router, 7)).unwrap();
    local.set_nonblocking(true).unwrap();
    site.until(|| local.recv(&mut [0; 100]).is_ok());
    let mut frames = Vec::new();
    collect(&twin, &mut frames);
    assert!(frames.contains(&to_router));

    // What the router sends is read where it leaves, with its tag still on.
    let leaving = site.network.middle.capture_socket("port1").unwrap();
    let across = Datagram { len: 1514, ..on_wan("198.18.7.2", "198.18.8.2", 9) };
    trunk.send(&tagged(&across.frame(), 7)).unwrap();
    trunk.send(&tagged(&across.frame(), 99)).unwrap();
    local.send_to(b"who has it?", "198.18.7.2:9".parse::<SocketAddr>().unwrap()).unwrap();
    let routed = Datagram { to_mac: [2, 0, 0, 0, 8, 2], from_mac: wan, ttl: 63, ..across }.frame();
    let asks = |frame: &Vec<u8>| {
        frame[12..18] == [0x81, 0, 0, 7, 8, 6] && frame[42..46] == [198, 18, 7, 2]
    };
    site.until(|| {
        collect(&leaving, &mut frames);
        frames.contains(&tagged(&routed, 8)) && frames.iter().any(asks)
    });
    site.until(|| total(&site.stats(), "/drops/unknown_vlan") == 1);
    site.stop();
}

#[test]
fn a_neighbor_in_use_is_checked_and_its_new_mac_found() {
    let site = Site::new("", "");
    for (far, family) in FAR.into_iter().zip(["ipv4", "ipv6"]) {
        for (key, value) in [("delay_first_probe_time", "0"), ("retrans_time_ms", "100")] {
            site.twins.sysctl(&format!("{family}.neigh.wan.{key}"), value).unwrap();
        }
        site.until_forwarded(far);
        // Nothing that the far host sends can put this right, since it sends nothing.
        site.ip(&format!("neighbor replace {far} lladdr 02:00:00:00:0f:0f dev wan nud stale"));
        let probe = site.probe(far);
        site.until(|| {
            probe.arrives() && !site.ip(&format!("neighbor show {far}")).contains("0f:0f")
        });
    }
    site.stop();
}

#[test]
fn without_linux_the_router_answers_arp_itself() {
    let network = crate::hosts::Network::new(true);
    for host in &network.hosts {
        ip(host, "-4 neighbor flush dev eth0 nud permanent");
    }
    let router = network.start("net_af_packet#,iface=port#");
    assert_answers(&network.hosts[0], FAR[0]);
    assert!(router.twins("fairway").is_err());
    crate::harness::stop(router);
}
