//! One NIC with a VLAN for each side, and customers whom only their VLANs tell apart.

use std::io::Read;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use perf::rig::{Namespace, Router};

use super::matching::{frame, packets};
use super::{Isp, entry};
use crate::bridge::{behind, bridge};
use crate::harness::{FAIRWAY, replay, stop};
use crate::hosts::Network;
use crate::linux::site::meanwhile;
use crate::watch::eventually;

const HOME: &str = "198.19.0.1";
const PEER: &str = "198.18.0.1";

/// The frame with a tag for each of `controls`: a priority and an id.
fn tagged(controls: &[u16], frame: &[u8]) -> Vec<u8> {
    let tags = controls.iter().flat_map(|&control| [0x8100, control]).flat_map(u16::to_be_bytes);
    behind(&tags.collect::<Vec<_>>(), frame)
}

/// Each row is an ID, an address and a VLAN.
fn isp(rows: &[[&str; 3]]) -> Isp {
    let (isp, row) = (Isp::new(""), |row: &[&str; 3]| row.join(",") + ",500,500\n");
    let rows: String = rows.iter().map(row).collect();
    isp.write("devices.csv", &format!("Circuit ID,IPv4,VLAN,Download Max,Upload Max\n{rows}"));
    isp
}

fn trunk(isp: &Isp, ports: &str, rest: &str) -> String {
    isp.table(&format!("ports = {ports}, buffers = 4096, unknown = 'drop'"))
        + "linux.enabled = false\n[[port]]\nname = 'trunk'\ndevice = PCAP\negress.limit = 256\n"
        + rest
}

#[test]
fn a_trunk_bridges_each_pair_of_vlans_and_shapes_both_ways() {
    let isp = isp(&[["one", HOME, "100"], ["other", HOME, "200"], ["inner", HOME, "200.7"]]);
    let vlans = "vlan = [{ id = 100, bridge = 101 }, { id = 201, bridge = 200 }]";
    let (down, up) = (frame(PEER, HOME), frame(HOME, PEER));
    let crossings: [(&[u16], &[u16], _); 5] = [
        (&[0xa000 | 101], &[0xa000 | 100], &down),
        (&[100], &[101], &up),
        (&[101], &[100], &down),
        (&[200], &[201], &up),
        (&[200, 7], &[201, 7], &up),
    ];
    let [arriving, leaving] = [0, 1].map(|end| {
        let frames = crossings.iter().map(|it| tagged([it.0, it.1][end], it.2));
        frames.cycle().take(20).collect::<Vec<_>>()
    });
    let strays = vec![down.clone(), tagged(&[5], &down), tagged(&[101], &up)];
    let config = trunk(&isp, "['trunk.100', 'trunk.200']", vlans);
    let replay = replay(&config, &[arriving, strays].concat());
    assert_eq!(replay.sent[0], leaving);
    assert_eq!(replay.drops(), [("unknown_address", 1), ("unknown_vlan", 2)]);
    assert_eq!(["one", "other", "inner"].map(|id| packets(&replay, id)), [[8, 4], [0, 4], [0, 4]]);
}

#[test]
fn a_trunk_routes_between_its_vlans_and_shapes_only_the_subscribers() {
    let isp = isp(&[["home", HOME, "100"], ["next", "198.19.0.2", ""], ["peer", PEER, ""]]);
    let vlan = |(id, subnet)| {
        format!(
            "[[port.vlan]]\nid = {id}\naddresses = '{subnet}.254/24'\n\
             [[neighbor]]\naddress = '{subnet}.1'\nmac = '02:00:00:00:01:01'\n"
        )
    };
    let vlans = [(100, "198.19.0"), (101, "198.18.0"), (9, "198.18.9")].map(vlan).concat();
    let config = trunk(&isp, "'trunk.100'", &format!("mac = '02:00:00:00:00:01'\n{vlans}"));
    let crossings = [
        (101, PEER, HOME),
        (100, HOME, PEER),
        (100, "198.19.0.2", HOME),
        (101, "198.18.0.77", "198.18.9.1"),
        (100, "198.19.0.77", PEER),
    ];
    let frames = crossings.map(|(id, from, to)| tagged(&[id], &frame(from, to)));
    // The last is not routed, so the burst is sorted.
    let frames = [vec![frames.to_vec(); 4].concat(), vec![tagged(&[5], &frames[0])]].concat();
    let replay = replay(&config, &frames);
    let ids: Vec<_> = replay.sent[0].iter().map(|frame| frame[15]).collect();
    assert_eq!(ids, [100, 101, 100, 9].repeat(4));
    assert_eq!(replay.drops(), [("unknown_address", 4), ("unknown_vlan", 1)]);
    assert_eq!(["home", "next", "peer"].map(|id| packets(&replay, id)), [[8, 4], [0, 4], [0, 0]]);
}

#[test]
fn the_most_exact_vlan_finds_a_circuit_on_a_bridge_and_in_a_pseudowire() {
    let ids = ["both", "outer", "wide", "any"];
    let v6 = "2001:db8:1::1";
    let isp = isp(&[
        ["both", &format!("{HOME} {v6}"), "100.200"],
        ["outer", &format!("{HOME} {v6}"), "100"],
        ["wide", "198.19.0.0/24 2001:db8:1::/48", "300"],
        ["any", &format!("{HOME} {v6}"), ""],
    ]);
    let stacks: [&[u16]; 7] = [&[100, 200], &[100], &[100, 201], &[300], &[], &[200], &[200, 100]];
    for (way, port) in ["b", "a"].into_iter().enumerate() {
        let frames = [(PEER, HOME), ("2001:db8::1", v6)].map(|(peer, own)| {
            let plain = [frame(peer, own), frame(own, peer)][way].clone();
            let labels = tagged(&[300], &[&plain[..12], &[0x88, 0x47, 0, 2, 1, 64]].concat());
            let both = |inner: Vec<u8>| [[&labels[..], &inner].concat(), inner];
            stacks.map(|stack| both(tagged(stack, &plain))).concat()
        });
        let table = isp.table(&format!("ports = '{port}', buffers = 4096"));
        let replay = replay(&(table + &bridge([1500; 2], "")), &frames.concat());
        assert_eq!(ids.map(|id| packets(&replay, id)[way]), [4, 8, 4, 12]);
        assert_eq!(entry(&replay.subscribers, "both")["vlans"][0], "100.200");
    }
}

/// A switch with the hosts in VLANs 100 and 101, and a trunk to the router. Each call moves a frame
/// of each link. It is not Linux's own, which would need the 8021q module.
fn switch(network: &Network) -> impl FnMut() + Send + use<> {
    let switch = Namespace::new().unwrap();
    switch.disable_ipv6().unwrap();
    network.middle.veth("trunk", &switch, "trunk").unwrap();
    for (side, host) in network.hosts.iter().enumerate() {
        switch.veth(&format!("port{side}"), host, "eth0").unwrap();
        network.configure(side);
    }
    let links = ["port0", "port1", "trunk"].map(|name| switch.capture_socket(name).unwrap());
    move || {
        let (mut buffer, mut is_idle) = ([0; 2048], true);
        for (side, mut link) in links.iter().enumerate() {
            let Ok(len) = link.read(&mut buffer) else { continue };
            let frame = &buffer[..len];
            // A packet socket takes the tag off. The sender's MAC has its side.
            let _lost = match side {
                2 => links[usize::from(frame[10] == 0)].send(frame),
                _ => links[2].send(&tagged(&[100 + side as u16], frame)),
            };
            is_idle = false;
        }
        if is_idle {
            sleep(Duration::from_micros(200));
        }
    }
}

#[test]
fn real_tcp_crosses_a_trunk_and_is_measured_on_both_sides() {
    let network = Network::bare(false);
    let switch = switch(&network);
    let isp = isp(&[["home", "198.18.0.2 2001:db8::2", "101"], ["other", "198.18.0.2", "100"]]);
    let config = trunk(&isp, "'trunk.101'", "vlan = [{ id = 100, bridge = 101 }]")
        .replace("PCAP", "'net_af_packet0,iface=trunk'");
    let router = Router::start(Path::new(FAIRWAY), &network.middle, &config).unwrap();
    meanwhile(switch, || network.carries_tcp());
    let measured = || {
        let listing = router.subscribers().unwrap();
        let tcp = &entry(&listing, "home")["tcp"];
        (tcp["line"]["rtt_us"].is_u64() && tcp["internet"]["rtt_us"].is_u64()).then_some(listing)
    };
    let listing = eventually("both round trips", measured);
    assert!(entry(&listing, "home")["down"]["bytes"].as_u64() > Some(4_000_000));
    assert!(entry(&listing, "other")["tcp"].is_null());
    stop(router);
}
