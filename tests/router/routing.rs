//! IPv4 and IPv6 routing from the file's own routes and neighbours.

use perf::rig::Datagram;

use crate::harness::{datagram, replay};

const CONFIG: &str = "
linux.enabled = false
route = [
    { to = '0.0.0.0/0', via = '198.18.1.1' },
    { to = '198.19.1.128/25', via = '198.18.0.1' },
    { to = '198.19.2.0/24', via = ['198.18.1.1', '198.18.1.2'] },
    { to = '198.19.3.0/24', blackhole = true },
    { to = '2001:db8:c::/48', via = '2001:db8:b::2' },
]
neighbor = [
    { address = '198.18.0.1', mac = '02:00:00:00:0a:01' },
    { address = '198.18.1.1', mac = '02:00:00:00:0b:01' },
    { address = '198.18.1.2', mac = '02:00:00:00:0b:02' },
    { address = '2001:db8:b::2', mac = '02:00:00:00:0b:06' },
]

[[port]]
name = 'lan'
device = PCAP
mac = '02:00:00:00:00:01'
addresses = ['198.18.0.254/24', '2001:db8:a::1/64']
egress = { limit = 1000, discipline = 'droptail' }

[[port]]
name = 'wan'
device = PCAP
mac = '02:00:00:00:00:02'
mtu = 1400
addresses = ['198.18.1.254/24', '2001:db8:b::1/64']
egress = { limit = 1000, discipline = 'droptail' }
";

fn to(destination: &str) -> Datagram {
    datagram(
        if destination.starts_with('[') { "[2001:db8:a::9]:1" } else { "198.18.0.9:1" },
        destination,
    )
}

/// As the router should send it from port number `port` to the neighbour whose MAC ends in `host`.
fn forwarded(packet: Datagram, port: u8, host: u8) -> Vec<u8> {
    Datagram {
        to_mac: [2, 0, 0, 0, 0xa + port, host],
        from_mac: [2, 0, 0, 0, 0, 1 + port],
        ttl: packet.ttl - 1,
        ..packet
    }
    .frame()
}

#[test]
fn the_longest_prefix_wins_and_only_macs_ttl_and_checksum_change() {
    let cases = [
        (to("198.19.1.127:9"), 1, 1),
        (to("198.19.1.128:9"), 0, 1),
        (Datagram { ttl: 2, len: 1414, ..to("198.18.1.2:9") }, 1, 2),
        (Datagram { class: 0xb9, ..to("[2001:db8:c::9]:9") }, 1, 6),
        (Datagram { ttl: 2, len: 1414, ..to("[2001:db8:b::2]:9") }, 1, 6),
    ];
    let replay = replay(CONFIG, &cases.map(|(packet, ..)| packet.frame()));
    for port in 0..2 {
        let expected = cases
            .iter()
            .filter(|case| case.1 == port)
            .map(|&(packet, port, host)| forwarded(packet, port, host));
        assert_eq!(replay.sent[usize::from(port)], expected.collect::<Vec<_>>());
    }
}

#[test]
fn equal_cost_paths_share_the_flows_and_each_flow_keeps_to_one() {
    let flows: Vec<_> = (0..200).map(|port| to(&format!("198.19.2.1:{port}")).frame()).collect();
    let sent = replay(CONFIG, &[flows.clone(), flows].concat()).sent.remove(1);
    assert_eq!(sent[..200], sent[200..]);
    let on_first = sent[..200].iter().filter(|frame| frame[5] == 1).count();
    assert!((60..=140).contains(&on_first), "{on_first} of 200");
}

#[test]
fn each_packet_that_cannot_be_routed_is_counted_under_its_reason() {
    let (v4, v6) = (to("198.19.0.1:9"), to("[2001:db8:c::9]:9"));
    let altered = |packet: Datagram, at: usize, value: u8| {
        let mut frame = packet.frame();
        frame[at] = value;
        frame
    };
    let cut = |packet: Datagram, len: usize| packet.frame()[..len].to_vec();
    let from = |source: &str, packet| Datagram { from: source.parse().unwrap(), ..packet }.frame();
    let with_ttl = |ttl, packet| Datagram { ttl, ..packet }.frame();
    let sized = |len, packet| Datagram { len, ..packet }.frame();
    let each_to = |destinations: &[&str]| {
        destinations.iter().map(|destination| to(destination).frame()).collect()
    };
    let faults: [(&str, Vec<Vec<u8>>); 15] = [
        ("bad_checksum", vec![altered(v4, 22, 9)]),
        ("bad_header", vec![altered(v4, 14, 0x44), altered(v4, 14, 0x65), altered(v6, 14, 0x40)]),
        ("bad_length", vec![cut(v4, 59), cut(v6, 65)]),
        ("blackhole", each_to(&["198.19.3.1:9"])),
        (
            "local",
            [each_to(&["198.18.1.254:9", "[2001:db8:a::1]:9"]), vec![altered(v4, 0, 0xff)]]
                .concat(),
        ),
        (
            "martian_destination",
            each_to(&["127.0.0.1:9", "0.1.2.3:9", "240.0.0.1:9", "[::1]:9", "[fe80::9]:9"]),
        ),
        (
            "martian_source",
            vec![
                from("127.0.0.1:1", v4),
                from("0.0.0.0:1", v4),
                from("224.0.0.1:1", v4),
                from("[::]:1", v6),
                from("[fe80::1]:1", v6),
                from("[ff02::1]:1", v6),
            ],
        ),
        ("no_neighbor", each_to(&["198.18.1.77:9", "[2001:db8:b::77]:9"])),
        ("no_route", each_to(&["[2001:db8:d::1]:9"])),
        ("not_ip", vec![altered(v4, 13, 0x42)]),
        ("other_mac", vec![altered(v4, 5, 0x77)]),
        ("oversized", vec![sized(1515, v4), sized(5000, v6)]),
        ("too_big", vec![sized(1415, v4), sized(1415, v6)]),
        ("truncated", vec![cut(v4, 13), cut(v4, 33), cut(v6, 53)]),
        ("ttl_expired", vec![with_ttl(0, v4), with_ttl(1, v4), with_ttl(0, v6), with_ttl(1, v6)]),
    ];
    let frames: Vec<_> =
        faults.iter().flat_map(|(_, frames)| frames.clone()).chain([v4.frame()]).collect();
    let replay = replay(CONFIG, &frames);
    assert_eq!(replay.drops(), faults.map(|(reason, frames)| (reason, frames.len() as u64)));
    assert_eq!(replay.sent, [vec![], vec![forwarded(v4, 1, 1)]]);
}

/// Gives an IPv4 frame four bytes of options, which keeps it off the path that routes in vectors.
fn with_options(frame: &[u8]) -> Vec<u8> {
    let mut frame = [&frame[..34], &[0; 4], &frame[34..]].concat();
    // A word more of header, and four bytes more in all, add 0x0104 to the sum.
    (frame[14], frame[17]) = (0x46, frame[17] + 4);
    let sum = u32::from(!u16::from_be_bytes([frame[24], frame[25]])) + 0x0104;
    frame[24..26].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
    frame
}

#[test]
fn bursts_of_every_mixture_are_routed_alike_and_no_flow_is_reordered() {
    let flows = [
        ("198.19.1.1:9", 1, 1),
        ("198.18.1.2:9", 1, 2),
        ("198.19.1.200:9", 0, 1),
        ("[2001:db8:c::9]:9", 1, 6),
    ];
    let (mut frames, mut expected, mut refused) = (Vec::new(), vec![Vec::new(); flows.len()], 0);
    for sequence in 0..6400_u32 {
        // The mixture changes every few bursts: one port alone, both, IPv6 too, and then oddities.
        let (mixture, roll) = (sequence / 256 % 5, sequence.wrapping_mul(2_654_435_761) >> 16);
        let flow = roll as usize % [2, 3, 4, 2, 4][mixture as usize];
        let (destination, port, host) = flows[flow];
        let packet = Datagram { sequence, class: roll as u8 >> 4, ..to(destination) };
        let odd = if mixture >= 3 && flow < 2 { (roll >> 8) % 40 } else { 9 };
        let dress = |frame: Vec<u8>| if odd == 0 { with_options(&frame) } else { frame };
        frames.push(match odd {
            1 => Datagram { ttl: 1, ..packet }.frame(),
            2 => Datagram { len: 1415, ..packet }.frame(),
            _ => dress(packet.frame()),
        });
        match odd {
            1 | 2 => refused += 1,
            _ => expected[flow].push(dress(forwarded(packet, port, host))),
        }
    }
    let replay = replay(CONFIG, &frames);
    for ((_, port, host), expected) in flows.into_iter().zip(expected) {
        let sent = replay.sent[usize::from(port)].iter().filter(|frame| frame[5] == host);
        assert!(sent.eq(&expected), "port {port}, host {host}");
    }
    assert_eq!(replay.drops().iter().map(|(_, count)| count).sum::<u64>(), refused);
    assert_eq!(replay.stats["ports"][0]["rx_bytes"], frames.concat().len());
}
