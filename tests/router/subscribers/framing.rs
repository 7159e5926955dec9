//! What a plan is charged for a frame.

use perf::rig::Datagram;

use super::{Isp, entry};
use crate::harness::{datagram, replay};

/// What the circuit is charged for one frame that `build` makes of a plain one of `len` bytes, as
/// a download and as an upload. The subscribers' port has these `egress` keys, and the other has ATM.
fn charges(egress: &str, len: usize, build: impl Fn(&[u8]) -> Vec<u8>) -> [u64; 2] {
    let isp = Isp::new("home,,,198.19.0.1,,500,500\n");
    let (own, peer) = ("198.19.0.1:9", "198.18.0.1:9");
    let port = |name, keys| {
        format!("[[port]]\nname = '{name}'\ndevice = PCAP\negress = {{ limit = 64, {keys} }}\n")
    };
    let (lan, wan) =
        (port("lan", egress) + "bridge = 'wan'\n", port("wan", "framing = 'conservative'"));
    [("down", datagram(peer, own), [&*wan, &lan]), ("up", datagram(own, peer), [&lan, &wan])].map(
        |(way, datagram, ports)| {
            let config = isp.table("ports = 'lan', buffers = 1024") + &ports.concat();
            let replay = replay(&config, &[build(&Datagram { len, ..datagram }.frame())]);
            entry(&replay.subscribers, "home")[way]["bytes"].as_u64().unwrap()
        },
    )
}

#[test]
fn a_plan_is_charged_as_the_subscribers_port_charges_both_ways() {
    for (egress, len, expected) in [
        ("overhead = 0", 54, 54),
        ("overhead = 0, mpu = 64", 54, 64),
        ("overhead = 24", 54, 84),
        ("framing = 'pppoe-ptm'", 1514, 1554),
    ] {
        assert_eq!(charges(egress, len, <[u8]>::to_vec), [expected; 2], "{egress}");
    }
}
