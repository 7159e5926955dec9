//! The router files for TRex and Pktgen forward what the shipped profiles send.

use std::fs;
use std::net::Ipv4Addr;

use perf::rig::Datagram;

use crate::harness::{datagram, replay};

const PORT_FILE: &str = include_str!("../../perf/trex/trex_cfg.yaml");

fn mac(text: &str) -> [u8; 6] {
    let octets: Vec<_> =
        text.split(':').map(|octet| u8::from_str_radix(octet, 16).unwrap()).collect();
    octets.try_into().unwrap()
}

fn trex_macs(key: &str) -> Vec<[u8; 6]> {
    let lines = PORT_FILE.lines().filter(|line| line.contains(key));
    lines.map(|line| mac(line.split('"').nth(1).unwrap())).collect()
}

/// The frames of a Pktgen script: each slot of a sequence, or the far end of a range.
fn pktgen_frames(script: &str) -> Vec<Datagram> {
    let frame = |to_mac, from: &str, to: &str, size: &str| Datagram {
        to_mac: mac(to_mac),
        len: size.parse::<usize>().unwrap() - 4,
        ..datagram(&format!("{}:1025", from.trim_end_matches("/8")), &format!("{to}:9"))
    };
    let lines = |start: &str| {
        let lines = script.lines().filter_map(|line| line.strip_prefix(start));
        lines.map(|rest| rest.split_whitespace().collect()).collect::<Vec<Vec<_>>>()
    };
    let greatest = |field| lines(&format!("range 0 {field} "))[0][2];
    match &lines("sequence ")[..] {
        [] => vec![frame(
            greatest("dst mac"),
            greatest("src ip"),
            greatest("dst ip"),
            greatest("size"),
        )],
        slots => slots.iter().map(|slot| frame(slot[2], slot[5], slot[4], slot[11])).collect(),
    }
}

#[test]
fn pktgen_paces_a_sequence_by_its_own_sizes() {
    for script in
        [include_str!("../../perf/pktgen/flood.pkt"), include_str!("../../perf/pktgen/imix.pkt")]
    {
        let place = |command| script.rfind(command).unwrap();
        assert!(place("\nset 0 rate ") > place("\nsequence ").max(place("\nset 0 seq_cnt ")));
    }
}

#[test]
fn pktgen_keeps_every_flow_in_circulation() {
    const TX_RING: u32 = 1024;
    for (script, flows) in [
        (include_str!("../../perf/pktgen/smallest.pkt"), 256),
        (include_str!("../../perf/pktgen/many_flows.pkt"), 10_000),
    ] {
        let command = |start| script.lines().find_map(|line| line.strip_prefix(start));
        let range: Vec<Ipv4Addr> =
            command("range 0 src ip ").unwrap().split(' ').map(|it| it.parse().unwrap()).collect();
        let sources = range[2].to_bits() - range[1].to_bits() + 1;
        let random_bits = command("set 0 rnd ").map_or(0, |mask| mask.matches('X').count());
        assert!(sources <= TX_RING && script.ends_with("\nenable 0 range\n"));
        assert_eq!(sources << random_bits, flows);
    }
}

#[test]
fn their_frames_reach_the_generators_other_port() {
    let (router, generator) = (trex_macs("dest_mac"), trex_macs("src_mac"));
    let mut frames =
        vec![Datagram { to_mac: router[0], ..datagram("16.0.0.1:1025", "48.0.0.1:9") }];
    for script in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/perf/pktgen")).unwrap() {
        frames.extend(pktgen_frames(&fs::read_to_string(script.unwrap().path()).unwrap()));
    }
    assert!(frames.len() > 30);
    let frames: Vec<_> = frames.iter().map(Datagram::frame).collect();
    for config in [
        include_str!("../../configs/generator.toml"),
        include_str!("../../configs/generator-bottleneck.toml"),
    ] {
        let config = config.replace("\"0000:01:00.0\"", "PCAP").replace("\"0000:01:00.1\"", "PCAP");
        let replay = replay(&config, &frames);
        assert_eq!(replay.sent[1].len(), frames.len(), "{:?}", replay.drops());
        assert!(
            replay.sent[1].iter().all(|frame| frame[..12] == [generator[1], router[1]].concat())
        );
    }
}
