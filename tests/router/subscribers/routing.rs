//! Routing protocols between the routers on either side of a bridge.

use perf::rig::Datagram;

use super::Isp;
use crate::bridge::{behind, bridge};
use crate::harness::{datagram, replay};

const TCP: u8 = 6;
const UDP: u8 = 17;
const CORE: [&str; 2] = ["198.18.0.1", "[2001:db8::1]"];
/// The access router, whose addresses lie in the prefixes of `ROWS`.
const ACCESS: [&str; 2] = ["198.19.0.1", "[2001:db8:1::1]"];
const ROWS: &str = "home,,,198.19.0.0/24,2001:db8:1::/64,0.1,0.1\n";

/// A packet from the core router to the access router. A bridge does not read checksums.
fn packet(version: usize, (protocol, ttl, port): (u8, u8, u16), len: usize) -> Vec<u8> {
    let (from, to) = (format!("{}:49152", CORE[version]), format!("{}:{port}", ACCESS[version]));
    let mut frame = Datagram { len, ..datagram(&from, &to) }.frame();
    let [protocol_at, ttl_at] = [[23, 22], [20, 21]][version];
    (frame[protocol_at], frame[ttl_at]) = (protocol, ttl);
    frame
}

/// OSPF, PIM, VRRP, BGP, LDP, RIP and each kind of BFD, and then IS-IS and a tagged packet.
fn protocols() -> Vec<Vec<u8>> {
    let of_ip = [(89, 1, 0), (103, 1, 0), (112, 255, 0), (TCP, 64, 179), (TCP, 255, 646)];
    let of_udp = [(2, 520), (255, 3784), (254, 3785), (250, 4784), (255, 6784)];
    let all = of_ip.into_iter().chain(of_udp.map(|(ttl, port)| (UDP, ttl, port)));
    let mut frames: Vec<_> = all.flat_map(|it| [0, 1].map(|ip| packet(ip, it, 1000))).collect();
    frames.push([&frames[0][..12], &[0, 46, 0xfe, 0xfe, 3, 0x83], &[0; 42]].concat());
    frames.push(behind(&[0x81, 0, 0, 7], &frames[0]));
    frames
}

#[test]
fn routing_protocols_pass_a_full_circuit_a_full_port_and_the_rule_for_unknown_addresses() {
    let (known, unknown) = (Isp::new(ROWS), Isp::new("other,,,198.19.9.9,,5,5\n"));
    let slow = bridge([1500; 2], "rate = '1Mbit'\ndiscipline = 'droptail'").replace("4096", "8");
    let bulk = vec![packet(0, (UDP, 64, 9), 1514); 200];
    let between = |frame: Vec<u8>| [&[frame][..], &bulk[..9]].concat();
    let frames = [bulk.clone(), protocols().into_iter().flat_map(between).collect()].concat();
    for config in [
        known.table("ports = 'b', buffers = 2048") + &bridge([1500; 2], ""),
        unknown.table("ports = 'a', buffers = 2048, unknown = 'drop'") + &bridge([1500; 2], ""),
        slow.clone(),
        // The device has one TX queue, so a worker may have to hand the frames over.
        "workers = [0, 1]\n".to_owned() + &slow.replace("bridge =", "spread = true\nbridge ="),
    ] {
        let mut replay = replay(&config, &frames);
        let (mut routing, others): (Vec<_>, _) =
            replay.sent.remove(1).into_iter().partition(|frame| *frame != bulk[0]);
        let mut expected = protocols();
        routing.sort();
        expected.sort();
        assert!(routing == expected, "{} of {} came: {config}", routing.len(), expected.len());
        assert!(others.len() < bulk.len(), "nothing was full: {config}");
    }
}

#[test]
fn bulk_traffic_in_disguise_gains_little() {
    let isp = Isp::new("other,,,198.19.9.9,,5,5\n");
    let config =
        isp.table("ports = 'b', buffers = 2048, unknown = 'drop'") + &bridge([1500; 2], "");
    let (bgp, far_bfd) = (packet(0, (TCP, 255, 179), 1280), packet(0, (UDP, 60, 3784), 60));
    let replay = replay(&config, &[vec![far_bfd; 10], vec![bgp.clone(); 3000]].concat());
    // A sender has 128 kB at once, and then 32 kB a second.
    let seconds = replay.stats["uptime_us"].as_u64().unwrap().div_ceil(1_000_000) as usize;
    assert!((100..=100 + 25 * seconds).contains(&replay.sent[1].len()), "{}", replay.sent[1].len());
    assert!(replay.sent[1].iter().all(|frame| *frame == bgp));
}
