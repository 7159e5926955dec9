//! Frames at the port's MAC that are for Linux, though not for an address of the router's.

use std::net::{Ipv6Addr, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

use super::daemon::Daemon;
use super::site::{FAR, LAN_MAC, Probe, Site, collect, frame_to, ip};
use crate::harness::total;

#[test]
fn a_dhcp_client_gets_its_lease_though_a_route_leads_elsewhere() {
    let site = Site::new("", "");
    site.ip("address flush dev wan");
    site.ip("route add default via 198.18.0.1");
    site.until(|| site.ip("neighbor show 198.18.0.1").contains("lladdr"));
    // The offered address is behind a known gateway, so the workers could forward to it.
    let lease = "198.18.1.77";
    ip(site.near(), &format!("address add {lease} dev lo"));
    let back = Probe::new(site.far(), site.near(), lease);
    ip(site.far(), &format!("neighbor add {lease} lladdr 02:00:00:00:01:09 dev eth0"));
    site.until(|| back.arrives());

    let wire = site.far().capture_socket("eth0").unwrap();
    let mut server = Daemon::command("dnsmasq", "dnsmasq-base");
    server.args("--no-daemon --conf-file= --port=0 --leasefile-ro --no-ping".split(' '));
    server.args(["--interface=eth0", &format!("--dhcp-range={lease},{lease}")]);
    let _server = Daemon::start(site.far(), server);

    // Without -B, it asks for unicast replies.
    let mut client = Daemon::command("busybox", "busybox-static");
    client.args("udhcpc -i wan -f -q -n -t 20 -T 1 -s /bin/true".split(' ')).stderr(Stdio::piped());
    let output = site.twins.enter(|| Ok(client.output()?)).unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.contains(&format!("lease of {lease} obtained")), "{said}");
    let mut frames = Vec::new();
    collect(&wire, &mut frames);
    let offer = frames.iter().find(|frame| frame.get(34..38) == Some(&[0, 67, 0, 68])).unwrap();
    assert_eq!((&offer[..6], &offer[30..34]), (&[2, 0, 0, 0, 1, 9][..], &[198, 18, 1, 77][..]));
    site.stop();
}

#[test]
fn unicast_frames_that_are_not_ip_reach_the_twin() {
    let site = Site::new("", "");
    let (wire, twin) =
        (site.near().frame_socket("eth0").unwrap(), site.twins.capture_socket("lan"));
    let (twin, mut seen) = (twin.unwrap(), Vec::new());
    // EAPOL, PPPoE's discovery and session, CFM, and 802.2.
    for kind in [0x888e_u16, 0x8863, 0x8864, 0x8902, 46] {
        let frame = [&LAN_MAC[..], &[2, 0, 0, 0, 9, 9], &kind.to_be_bytes(), &[7; 46]].concat();
        wire.send(&frame).unwrap();
        site.until(|| {
            collect(&twin, &mut seen);
            seen.contains(&frame)
        });
    }
    assert_eq!(total(&site.stats(), "/drops/not_ip"), 0);
    site.stop();
}

#[test]
fn broadcast_and_multicast_packets_at_the_ports_mac_reach_a_daemon() {
    let site = Site::new("", "");
    let wire = site.near().frame_socket("eth0").unwrap();
    for (any, from, to) in [
        ("0.0.0.0", "0.0.0.0", "255.255.255.255"),
        ("0.0.0.0", "198.18.0.1", "224.0.0.1"),
        ("::", "fe80::1", "ff02::1"),
    ] {
        let daemon = site.twins.enter(|| Ok(UdpSocket::bind((any, 0))?)).unwrap();
        daemon.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        wire.send(&frame_to(from, to, daemon.local_addr().unwrap().port()).frame()).unwrap();
        assert_eq!(daemon.recv_from(&mut [0; 64]).expect(to).1.ip().to_string(), from);
    }
    site.stop();
}

#[test]
fn linux_answers_a_link_local_source_and_for_an_address_that_it_proxies() {
    let site = Site::new("", "");
    site.until_forwarded(FAR[1]);
    let (wire, near) =
        (site.near().frame_socket("eth0").unwrap(), site.near().capture_socket("eth0"));
    let (near, mut seen) = (near.unwrap(), Vec::new());
    let mut until_icmp = |kind: u8, wanted: &dyn Fn(&[u8]) -> bool| {
        site.until(|| {
            collect(&near, &mut seen);
            let from_router =
                seen.iter().filter(|frame| frame[6..12] == LAN_MAC && frame[20] == 58);
            from_router.map(|frame| &frame[54..]).any(|icmp| icmp[0] == kind && wanted(icmp))
        });
    };

    ip(site.near(), "address add fe80::1/64 dev eth0");
    wire.send(&frame_to("fe80::1", FAR[1], 7).frame()).unwrap();
    until_icmp(1, &|icmp| icmp[1] == 2);

    // The check that a host makes of a neighbour that it knows: a solicitation to that very address.
    site.twins.sysctl("ipv6.conf.all.proxy_ndp", "1").unwrap();
    site.twins.sysctl("ipv6.conf.lan.proxy_ndp", "1").unwrap();
    site.ip(&format!("neighbor add proxy {} dev lan", FAR[1]));
    ip(site.near(), &format!("neighbor add {} lladdr 02:00:00:00:00:09 dev eth0", FAR[1]));
    ip(site.near(), &format!("neighbor change {} dev eth0 nud probe", FAR[1]));
    let target = FAR[1].parse::<Ipv6Addr>().unwrap().octets();
    until_icmp(136, &|icmp| icmp[8..24] == target);
    site.stop();
}
