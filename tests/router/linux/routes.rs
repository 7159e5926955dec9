//! Each way in which Linux's routes change, and the workers with them.

use perf::rig::Datagram;

use super::site::{BEYOND, FAR, Site, collect, frame_to};
use crate::harness::{replay, total, wait_for};

#[test]
fn routes_come_and_go_by_metric_and_kind() {
    let site = Site::new("", "");
    for (to, via) in BEYOND.into_iter().zip(FAR) {
        site.until_dropped(to, "no_route");
        site.ip(&format!("route add {to} via {via} metric 20"));
        site.until_forwarded(to);
        site.ip(&format!("route add blackhole {to} metric 10"));
        site.until_dropped(to, "blackhole");
        site.ip(&format!("route replace prohibit {to} metric 10"));
        site.until_dropped(to, "no_route");
        site.ip(&format!("route del {to} metric 10"));
        site.ip(&format!("route add blackhole {to} table 7"));
        site.ip(&format!("route add blackhole {to} metric 30"));
        site.until_forwarded(to);
        site.ip(&format!("route del {to} metric 20"));
        site.until_dropped(to, "blackhole");
    }
    site.ip(&format!("route add {} via inet6 {} metric 1", BEYOND[0], FAR[1]));
    site.until_forwarded(BEYOND[0]);
    site.stop();
}

#[test]
fn routes_that_linux_removes_without_a_word_go_too() {
    let site = Site::new("", "");
    let (to, via) = (BEYOND[0], FAR[0]);
    site.ip(&format!("nexthop add id 1 via {via} dev wan"));
    site.ip("nexthop add id 2 group 1");
    site.ip(&format!("route add {to} nhid 2"));
    site.until_forwarded(to);
    site.ip("nexthop del id 1");
    site.until_dropped(to, "no_route");

    site.ip(&format!("route add {to} via {via} dev wan onlink"));
    site.until_forwarded(to);
    site.until_forwarded(FAR[1]);
    site.probe(FAR[1]).loses_nothing_during(|| {
        site.ip("address del 198.18.1.9/24 dev wan");
        site.until_dropped(to, "no_route");
    });
    site.stop();
}

#[test]
fn paths_share_the_flows_as_they_are_added_and_removed() {
    let site = Site::new("", "");
    let (wire, capture) =
        (site.near().frame_socket("eth0").unwrap(), site.far().capture_socket("eth0").unwrap());
    for (from, to, gateway) in
        [("198.18.0.1", BEYOND[0], "198.18.1."), ("2001:db8::1", BEYOND[1], "2001:db8:1::")]
    {
        for host in 3..=5 {
            site.ip(&format!("neighbor add {gateway}{host} lladdr 02:00:00:00:0e:0{host} dev wan"));
        }
        let until_used = |expected: &[u8]| {
            site.until(|| {
                let mut frames = Vec::new();
                for port in 0..64 {
                    wire.send(&frame_to(from, to, port).frame()).unwrap();
                }
                std::thread::sleep(std::time::Duration::from_millis(50));
                collect(&capture, &mut frames);
                let mut used: Vec<_> =
                    frames.iter().filter(|frame| frame[4] == 0xe).map(|frame| frame[5]).collect();
                used.sort_unstable();
                used.dedup();
                used == expected
            });
        };
        site.ip(&format!("route add {to} nexthop via {gateway}3 nexthop via {gateway}4 weight 2"));
        until_used(&[3, 4]);
        if to.contains(':') {
            site.ip(&format!("route append {to} via {gateway}5"));
            until_used(&[3, 4, 5]);
            site.ip(&format!("route del {to} via {gateway}3"));
        } else {
            site.ip(&format!("route replace {to} nexthop via {gateway}4 nexthop via {gateway}5"));
        }
        until_used(&[4, 5]);
    }
    site.stop();
}

#[test]
fn a_route_that_does_not_fit_is_logged_and_counted_and_the_rest_work() {
    let site = Site::new("linux.max_routes = 40", "");
    site.ip(&format!("route add {} via {}", BEYOND[0], FAR[0]));
    let room = || 40 - site.stats()["fib"]["routes"].as_u64().unwrap();
    site.until_forwarded(BEYOND[0]);
    for subnet in 1..=room() {
        site.ip(&format!("route add blackhole 198.19.{subnet}.0/24"));
    }
    site.ip(&format!("route add {} via {}", BEYOND[1], FAR[1]));
    wait_for(&site.router, |stats| stats["fib"]["refused"] == 1);
    site.until(|| site.router.log().contains(&format!("such as {}/128", BEYOND[1])));
    site.until_forwarded(BEYOND[0]);
    site.ip("route del 198.19.1.0/24");
    wait_for(&site.router, |stats| stats["fib"]["refused"] == 0);
    site.until_forwarded(BEYOND[1]);
    site.stop();
}

#[test]
fn the_files_routes_work_from_the_first_packet_where_nobody_answers() {
    let config = "route = [{ to = '0.0.0.0/0', via = '198.18.1.1' }, { to = '::/0', via = 'fe80::2', port = 'b' }]\n\
        neighbor = [{ address = '198.18.1.1', mac = '02:00:00:00:0b:01' },\n\
                    { address = 'fe80::2', mac = '02:00:00:00:0b:01', port = 'b' }]\n\
        [[port]]\nname = 'a'\ndevice = PCAP\nmac = '02:00:00:00:00:09'\naddresses = []\negress.limit = 64\n\
        [[port]]\nname = 'b'\ndevice = PCAP\nmac = '02:00:00:00:01:09'\negress.limit = 64\n\
        addresses = ['198.18.1.9/24']";
    let packets = [frame_to("198.18.0.1", BEYOND[0], 9), frame_to("2001:db8::1", BEYOND[1], 9)];
    let mut replay = replay(config, &packets.map(|packet| packet.frame()));
    assert_eq!(total(&replay.stats, "/to_linux"), 0);
    let (own, sent): (Vec<_>, Vec<_>) =
        replay.sent.remove(1).into_iter().partition(|frame| frame[0] & 1 == 1);
    let (to_mac, from_mac) = ([2, 0, 0, 0, 0xb, 1], [2, 0, 0, 0, 1, 9]);
    assert_eq!(
        sent,
        packets.map(|packet| Datagram { to_mac, from_mac, ttl: 63, ..packet }.frame())
    );
    let announces = |frame: &Vec<u8>| frame[12..14] == [8, 6] && frame[38..42] == [198, 18, 1, 9];
    assert!(own.iter().any(announces), "no gratuitous ARP");
}
