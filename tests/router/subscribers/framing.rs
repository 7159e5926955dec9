//! What a plan or a port is charged for a frame.

use perf::rig::{Datagram, pcap};

use super::{Isp, entry};
use crate::bridge::behind;
use crate::harness::{datagram, replay, start, total, wait_for};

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

fn tagged(frame: &[u8]) -> Vec<u8> {
    behind(&[0x81, 0, 0, 7], frame)
}

#[test]
fn a_plan_is_charged_once_for_a_tag() {
    for (egress, expected) in [
        ("framing = 'ethernet ether-vlan'", 1542),
        ("framing = 'ethernet'", 1538),
        ("overhead = 24", 1542),
    ] {
        assert_eq!(charges(egress, 1514, tagged), [expected; 2], "{egress}");
    }
}

#[test]
fn a_port_is_charged_once_for_a_tag() {
    let capture = tempfile::NamedTempFile::new().unwrap();
    let frame = Datagram { len: 1514, ..datagram("198.18.0.1:9", "198.19.0.1:9") }.frame();
    pcap::write(capture.path(), vec![tagged(&frame); 10]).unwrap();
    // Each frame takes 12 s, so most of them stay in the queue.
    let router = start(&format!(
        "[[port]]\nname = 'a'\ndevice = 'net_pcap0,rx_pcap={}'\nbridge = 'b'\negress.limit = 64\n\
         [[port]]\nname = 'b'\ndevice = 'net_null1,no-rx=1'\n[port.egress]\nlimit = 64\n\
         rate = '1kbit'\ndiscipline = 'droptail'\nframing = 'ethernet ether-vlan'\n",
        capture.path().display()
    ));
    let stats = wait_for(&router, |stats| total(stats, "/rx_packets") == 10);
    let [packets, bytes] = ["/queue/packets", "/queue/bytes"].map(|count| total(&stats, count));
    assert!(packets > 0 && bytes == 1542 * packets, "{packets} packets of {bytes} bytes");
}
