//! Which circuit a frame meets.

use perf::rig::Datagram;

use super::{Isp, entry};
use crate::bridge::{behind, bridge};
use crate::harness::{Replay, datagram, replay};

const ROWS: &str = "\
wide,,Town,198.19.0.0/24,2001:db8:100::/48,500,500
narrow,,Mast,198.19.0.7,2001:db8:100:7::/64,500,500
";

pub(super) fn frame(from: &str, to: &str) -> Vec<u8> {
    let end = |it: &str| if it.contains(':') { format!("[{it}]:9") } else { format!("{it}:9") };
    datagram(&end(from), &end(to)).frame()
}

/// A frame as it is, under two tags, under two labels, and in a tagged PPPoE session.
fn wrapped(frame: &[u8]) -> [Vec<u8>; 4] {
    let instead = |headers: &[u8]| [&frame[..12], headers, &frame[14..]].concat();
    let (protocol, len) = (if frame[12] == 8 { 0x21 } else { 0x57 }, frame.len() as u8 - 12);
    [
        frame.to_vec(),
        behind(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2], frame),
        instead(&[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]),
        instead(&[0x81, 0, 0, 2, 0x88, 0x64, 0x11, 0, 0, 1, 0, len, 0, protocol]),
    ]
}

/// Plays frames into port `a` of a bridge.
fn bridged(keys: &str, frames: &[Vec<u8>]) -> Replay {
    let isp = Isp::new(ROWS);
    replay(&(isp.table(&format!("buffers = 4096, {keys}")) + &bridge([1500; 2], "")), frames)
}

pub(super) fn packets(replay: &Replay, id: &str) -> [u64; 2] {
    ["down", "up"].map(|way| entry(&replay.subscribers, id)[way]["packets"].as_u64().unwrap())
}

#[test]
fn the_longest_prefix_finds_a_circuit_each_way_under_any_wrapping() {
    let ends = [
        ("198.18.0.1", "198.19.0.7"),
        ("198.18.0.1", "198.19.0.8"),
        ("2001:db8::1", "2001:db8:100:7::1"),
    ];
    for (way, port) in ["b", "a"].into_iter().enumerate() {
        let frames = ends.map(|(peer, own)| [frame(peer, own), frame(own, peer)][way].clone());
        let frames = frames.map(|frame| wrapped(&frame)).concat();
        let replay = bridged(&format!("ports = '{port}', unknown = 'drop'"), &frames);
        assert_eq!(replay.sent[1], frames);
        for (id, count) in [("narrow", 8), ("wide", 4), ("Mast", 8), ("Town", 12)] {
            assert_eq!(packets(&replay, id), [[count, 0], [0, count]][way], "{id}");
        }
    }
}

#[test]
fn customers_in_a_pseudowire_are_found_and_the_unknown_are_dropped() {
    let carried = |frame: Vec<u8>| {
        let [plain, tagged, _, pppoe] = wrapped(&frame);
        let outer = [&frame[..12], &[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]].concat();
        let both = |inner: Vec<u8>| [&[][..], &[0; 4]].map(|word| [&outer, word, &inner].concat());
        [plain, tagged, pppoe].map(both).concat()
    };
    for (way, port) in ["b", "a"].into_iter().enumerate() {
        let carried = |(peer, own)| carried([frame(peer, own), frame(own, peer)][way].clone());
        let known = [("198.18.0.1", "198.19.0.7"), ("2001:db8::1", "2001:db8:100::1")];
        let (known, unknown) = (known.map(carried).concat(), carried(("198.18.0.1", "198.19.9.9")));
        let keys = format!("ports = '{port}', unknown = 'drop'");
        let replay = bridged(&keys, &[&unknown[..], &known].concat());
        assert_eq!((&replay.sent[1], replay.drops()), (&known, vec![("unknown_address", 6)]));
        assert_eq!(["narrow", "wide"].map(|id| packets(&replay, id)[way]), [6, 6]);
    }
}

#[test]
fn a_flood_in_a_pseudowire_is_shaped_and_spares_its_circuits_other_flow() {
    let frame = |from| {
        let inner = Datagram { len: 1200, ..datagram(from, "198.19.0.1:9") }.frame();
        [&inner[..12], &[0x88, 0x47, 0, 2, 1, 64, 0, 0, 0, 0], &inner].concat()
    };
    let (flood, other) = (frame("198.18.0.1:1"), frame("198.18.0.1:2"));
    let frames = [vec![flood.clone(); 1000], vec![other.clone(); 5]].concat();
    let isp = Isp::new("home,,,198.19.0.1,,1,1\n");
    let replay =
        replay(&(isp.table("ports = 'b', buffers = 4096") + &bridge([1500; 2], "")), &frames);
    let count = |frame| replay.sent[1].iter().filter(|sent| *sent == frame).count();
    assert!(count(&flood) < 500 && count(&other) == 5, "{} {}", count(&flood), count(&other));
}

#[test]
fn a_routed_packet_between_subscribers_meets_both_their_circuits() {
    let port = |(index, name)| {
        format!(
            "[[port]]\nname = '{name}'\ndevice = PCAP\nmac = '02:00:00:00:00:0{}'\n\
             addresses = ['198.19.{index}.254/24']\negress.limit = 256\n",
            index + 1
        )
    };
    let isp = Isp::new("one,,,198.19.0.1,,500,500\nother,,,198.19.1.1,,500,500\n");
    let config = isp.table("ports = ['a', 'b'], buffers = 4096")
        + "linux.enabled = false\nneighbor = [{ address = '198.19.1.1', mac = '02:00:00:00:01:01' }]\n"
        + &["a", "b", "uplink"].into_iter().enumerate().map(port).collect::<String>();
    let replay = replay(&config, &vec![frame("198.19.0.1", "198.19.1.1"); 5]);
    assert_eq!(replay.sent[1].len(), 5);
    assert_eq!([packets(&replay, "one"), packets(&replay, "other")], [[0, 5], [5, 0]]);
}

#[test]
fn dropping_unknown_addresses_spares_what_a_host_needs_to_get_one() {
    let arp = [&frame("198.18.0.1", "198.19.9.9")[..12], &[8, 6], &[0; 46]].concat();
    let spared = [arp, frame("0.0.0.0", "255.255.255.255"), frame("fe80::1", "ff02::1:2")];
    let unknown = [frame("198.19.9.9", "198.18.0.1"), frame("2001:db8:9::9", "2001:db8::1")];
    let frames = [&unknown[..], &spared].concat();
    let dropping = bridged("ports = 'a', unknown = 'drop'", &frames);
    assert_eq!(
        (&dropping.sent[1][..], dropping.drops()),
        (&spared[..], vec![("unknown_address", 2)])
    );
    assert_eq!(bridged("ports = 'a'", &frames).sent[1], frames);
}

#[test]
fn each_unknown_address_has_the_rate_to_itself() {
    let frame = |to| Datagram { len: 1226, ..datagram("198.18.0.1:9", to) }.frame();
    let (flood, other) = (frame("198.19.9.9:9"), frame("198.19.9.10:9"));
    let frames = [vec![flood.clone(); 1000], vec![other.clone(); 5]].concat();
    let replay = bridged("ports = 'b', unknown = '1Mbit'", &frames);
    let count = |frame| replay.sent[1].iter().filter(|sent| *sent == frame).count();
    let waited = replay.stats["ports"][1]["waited_packets"].as_u64().unwrap() as usize;
    // Only the first of each address finds its circuit idle, and a few more if the worker is slow.
    assert!((count(&flood) / 2..replay.sent[1].len()).contains(&waited), "{waited}");
    // The rate is a hundred a second, and a flow may wait a quarter of one.
    assert!((20..500).contains(&count(&flood)) && count(&other) == 5, "{}", count(&flood));
}
