//! A small flow beside a flood, in one tunnel.

use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use perf::rig::{Datagram, Router};
use serde_json::Value;

use crate::harness::{FAIRWAY, assert_unless_stalled, datagram, stop, total, wait_for};
use crate::hosts::Network;
use crate::linux::site::{collect, frame_to};

/// Until `fair` has found the rate, the floods fill the queue, and any packet may find it full.
const WARM_UP: usize = 75;
const ROUNDS: usize = 100;
/// Of the flood's packets, for each of the small flow's.
const FLOOD: usize = 16;

/// Wraps an Ethernet frame or its IPv4 packet. `flow` is for a tunnel whose labels tell flows apart.
type Wrap = fn(frame: &[u8], flow: u8) -> Vec<u8>;

/// From the first host to the second, by the router's MAC.
fn in_ip(is_v6: bool, protocol: u8, parts: &[&[u8]]) -> Vec<u8> {
    let (from, to, start) =
        if is_v6 { ("2001:db8::1", "2001:db8:1::2", 54) } else { ("198.18.0.1", "198.18.1.2", 34) };
    let payload = parts.concat();
    let mut frame = Datagram { len: start + payload.len(), ..frame_to(from, to, 9) }.frame();
    frame[start..].copy_from_slice(&payload);
    if is_v6 {
        frame[20] = protocol;
    } else {
        // The ID makes up for the change, so the checksum holds.
        let id = (0xffff + u32::from(frame[23]) - u32::from(protocol)) % 0xffff;
        frame[18..20].copy_from_slice(&(id as u16).to_be_bytes());
        frame[23] = protocol;
    }
    frame
}

fn in_udp(port: u16, header: &[u8], packet: &[u8]) -> Vec<u8> {
    let udp = [port, port, (8 + header.len() + packet.len()) as u16, 0].map(u16::to_be_bytes);
    in_ip(false, 17, &[udp.as_flattened(), header, packet])
}

fn pseudowire(label: u8, control_word: &[u8], frame: &[u8]) -> Vec<u8> {
    let link = [2, 0, 0, 0, 1, 1, 2, 0, 0, 0, 0, 1, 0x88, 0x47];
    [&link[..], &[0, 1, 0, 64, 0, label, 1, 64], control_word, frame].concat()
}

const OVER_IP: [Wrap; 5] = [
    |frame, _| in_ip(false, 4, &[&frame[14..]]),
    |frame, _| in_ip(true, 4, &[&frame[14..]]),
    |frame, _| in_ip(false, 47, &[&[0, 0], &frame[12..]]),
    |frame, _| {
        let [high, low] = (frame.len() as u16 - 14).to_be_bytes();
        in_udp(2152, &[0x30, 0xff, high, low, 0, 0, 0, 1], &frame[14..])
    },
    |frame, _| in_udp(1701, &[0, 2, 0, 1, 0, 1, 0xff, 3, 0, 0x21], &frame[14..]),
];

const OVER_MPLS: [Wrap; 2] = [
    |frame, flow| pseudowire(2 + flow, &[], frame),
    |frame, flow| pseudowire(4 + flow, &[0; 4], frame),
];

/// Returns the statistics, and what was wrong.
fn flood_tunnels(routed: bool, tunnels: &[Wrap]) -> (Value, Option<String>) {
    let network = Network::new(routed);
    let config = network.config("net_af_packet#,iface=port#,qdisc_bypass=0");
    let config =
        config.replace("limit = 4096, discipline = 'droptail'", "rate = '12Mbit', limit = 300");
    let router = Router::start(Path::new(FAIRWAY), &network.middle, &config).unwrap();
    let near = network.hosts[0].frame_socket("eth0").unwrap();
    let far = network.hosts[1].capture_socket("eth0").unwrap();
    setsockopt(&far, sockopt::RcvBufForce, &(64 << 20)).unwrap();

    let inner = |port, len, sequence| {
        Datagram { len, sequence, ..datagram(&format!("198.19.0.1:{port}"), "198.19.0.2:9") }
            .frame()
    };
    let mark = |tunnel: usize| 0xfa11_0000 + tunnel as u32;
    for round in 0..WARM_UP + ROUNDS {
        for (tunnel, wrap) in tunnels.iter().enumerate() {
            (0..FLOOD).for_each(|_| _ = near.send(&wrap(&inner(1, 1000, 0), 0)).unwrap());
            let sequence = if round < WARM_UP { 0 } else { mark(tunnel) };
            near.send(&wrap(&inner(2, 60, sequence), 1)).unwrap();
        }
        sleep(Duration::from_millis(20));
    }
    let offered = ((WARM_UP + ROUNDS) * tunnels.len() * (FLOOD + 1)) as u64;
    let stats = wait_for(&router, |stats| {
        total(stats, "/rx_packets") + total(stats, "/device/rx_missed") >= offered
            && total(stats, "/queue/packets") == 0
    });
    stop(router);
    if total(&stats, "/drops") <= offered / 4 {
        return (stats, Some("the link was not overloaded".to_owned()));
    }

    let mut arrived = Vec::new();
    collect(&far, &mut arrived);
    // Not the far host's ICMP errors, which quote the packet.
    arrived.retain(|frame| frame[..6] != [2, 0, 0, 0, 1, 9]);
    let count =
        |tunnel| arrived.iter().filter(|it| it.ends_with(&mark(tunnel).to_be_bytes())).count();
    let counts: Vec<_> = (0..tunnels.len()).map(count).collect();
    let is_wrong = counts.iter().any(|&count| count != ROUNDS);
    (
        stats,
        is_wrong.then(|| format!("of {ROUNDS} small packets in each tunnel, {counts:?} arrived")),
    )
}

#[test]
fn a_small_flow_in_a_flooded_tunnel_loses_nothing_when_routed() {
    assert_unless_stalled(|| flood_tunnels(true, &OVER_IP));
}

#[test]
fn a_small_flow_in_a_flooded_tunnel_loses_nothing_when_bridged() {
    assert_unless_stalled(|| flood_tunnels(false, &[&OVER_IP[..], &OVER_MPLS].concat()));
}
