//! The ports that face the subscribers, with more traffic than they can send.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use perf::rig::{Datagram, Router, pcap};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::{Isp, entry};
use crate::bridge::behind;
use crate::harness::{FAIRWAY, datagram, start, stop, total, wait_for};

/// A busy machine sends less for a while, so a rate has so many chances to show.
const TRIES: usize = 40;
/// What the shaper charges for a 60-byte frame.
const SMALLEST_BITS: f64 = 84.0 * 8.0;

fn capture(frames: impl Iterator<Item = Datagram>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    pcap::write(file.path(), frames.map(|it| it.frame())).unwrap();
    file
}

/// A device with a receive queue for each capture, which it repeats as fast as it is read.
fn endless(captures: &[NamedTempFile]) -> String {
    let queue = |file: &NamedTempFile| format!("rx_pcap={},", file.path().display());
    format!("net_pcap0,{}infinite_rx=1", captures.iter().map(queue).collect::<String>())
}

fn silent(number: usize) -> String {
    format!("net_null{number},no-rx=1")
}

/// A bridge from `wanNUMBER` on `device` to `lanNUMBER`, which has these `egress` keys.
fn bridge(number: usize, device: &str, egress: &str) -> String {
    format!(
        "[[port]]\nname = 'wan{number}'\ndevice = '{device}'\nbridge = 'lan{number}'\negress.limit = 64\n\
         [[port]]\nname = 'lan{number}'\ndevice = '{}'\negress = {{ limit = 4096, {egress} }}\n",
        silent(10 + number)
    )
}

#[test]
fn each_of_two_bridges_is_shared_by_plan_and_not_by_flow() {
    let isp = Isp::new("one,,,198.19.0.1,,100,100\nnine,,,198.19.0.9,,100,100\n");
    let flow = |port: u16| {
        let to = if port == 0 { "198.19.0.1:9" } else { "198.19.0.9:9" };
        Datagram { len: 1514, ..datagram(&format!("198.18.0.1:{port}"), to) }
    };
    let captures = [capture((0..10).cycle().take(1000).map(flow))];
    for busy in 0..2 {
        let bridges = [0, 1].map(|number| {
            let device = if number == busy { endless(&captures) } else { silent(number) };
            bridge(number, &device, "rate = '30Mbit'")
        });
        let router = start(&(isp.table("ports = ['lan0', 'lan1']") + &bridges.concat()));
        let both = |key: &str| {
            let listing = router.subscribers().unwrap();
            ["one", "nine"].map(|id| entry(&listing, id)["down"][key].as_f64().unwrap())
        };
        // Two seconds of the link.
        wait_for(&router, |stats| total(stats, "/tx_bytes") > 7_500_000);
        let has_half = |_| {
            sleep(Duration::from_millis(500));
            both("bps").iter().all(|bps| (bps / 15e6 - 1.0).abs() < 0.1)
        };
        assert!((0..TRIES).any(has_half), "bridge {busy}: {:?} bit/s", both("bps"));
        let [one, nine] = both("bytes");
        assert!((0.9..1.1).contains(&(one / nine)), "bridge {busy}: {one} and {nine} bytes");
        stop(router);
    }
}

/// With a root for each direction, the download would have as much as both uploads.
#[test]
fn a_full_trunk_is_shared_by_plan_between_downloads_and_uploads() {
    let isp =
        Isp::new("down,,,198.19.0.1,,28,28\none,,,198.19.0.2,,28,28\neight,,,198.19.0.9,,28,28\n");
    let frame = |port: u16| {
        let peer = format!("198.18.0.1:{port}");
        let (vlan, ends) = match port {
            0 => (101, datagram(&peer, "198.19.0.1:9")),
            1 => (100, datagram("198.19.0.2:9", &peer)),
            _ => (100, datagram("198.19.0.9:9", &peer)),
        };
        behind(&[0x81, 0, 0, vlan], &Datagram { len: 1514, ..ends }.frame())
    };
    let captures = [NamedTempFile::new().unwrap()];
    pcap::write(captures[0].path(), (0..10).cycle().take(1000).map(frame)).unwrap();
    let router = start(&format!(
        "{}[[port]]\nname = 'trunk'\ndevice = '{}'\nvlan = [{{ id = 100, bridge = 101 }}]\n\
         egress = {{ limit = 4096, rate = '30Mbit' }}\n",
        isp.table("ports = 'trunk.100'"),
        endless(&captures)
    ));
    // Two seconds of the link. A busy machine takes longer over them, and shares them alike.
    wait_for(&router, |stats| total(stats, "/tx_bytes") > 7_500_000);
    let listing = router.subscribers().unwrap();
    let [down, ups @ ..] = [("down", "down"), ("one", "up"), ("eight", "up")]
        .map(|(id, way)| entry(&listing, id)[way]["bytes"].as_f64().unwrap());
    assert!(ups.iter().all(|up| (0.9..1.1).contains(&(up / down))), "{down} and {ups:?} bytes");
    stop(router);
}

#[test]
fn classes_and_flow_keys_leave_a_subscribers_port_split_over_the_workers() {
    let isp = Isp::new("home,,,198.19.0.1,,100,100\n");
    let workers = |top: &str, egress| {
        let router = start(&format!("workers = [0, 1]\n{top}{}", bridge(0, &silent(0), egress)));
        let workers = router.stats().unwrap()["ports"][1]["queue"]["workers"].clone();
        stop(router);
        workers
    };
    for egress in ["diffserv = 'diffserv4'", "flow = 'hosts'"] {
        assert_eq!(workers("", egress), 1, "{egress}");
        assert_eq!(workers(&isp.table("ports = 'lan0', buffers = 2048"), egress), 2, "{egress}");
    }
}

/// The packets a second that the router takes in, and that it sends.
fn rates(router: &Router) -> [f64; 2] {
    let read = || {
        sleep(Duration::from_millis(400));
        wait_for(router, |_| true)
    };
    let (before, after) = (read(), read());
    let uptime = |stats: &Value| stats["uptime_us"].as_f64().unwrap() / 1e6;
    ["/rx_packets", "/tx_packets"].map(|count| {
        (total(&after, count) - total(&before, count)) as f64 / (uptime(&after) - uptime(&before))
    })
}

/// A worker that let go one burst for each two that it took in could send only half of its intake.
/// So the plans follow the intake, at four fifths of it, and the machine's speed is no matter.
#[test]
fn a_saturated_worker_with_two_receive_queues_fills_a_thousand_plans() {
    const CIRCUITS: u16 = 1000;
    let address = |circuit: u16| format!("198.19.{}.{}", circuit / 250, 1 + circuit % 250);
    let rows = |pps: f64| {
        let plan = pps * SMALLEST_BITS / 1e6 / f64::from(CIRCUITS);
        let row = |circuit| format!("{circuit},,,{},,{plan:.4},1\n", address(circuit));
        (0..CIRCUITS).map(row).collect::<String>()
    };
    let captures = [1, 2].map(|port| {
        let from = format!("198.18.0.1:{port}");
        capture((0..CIRCUITS).map(|circuit| datagram(&from, &format!("{}:9", address(circuit)))))
    });
    let mut allowed = 100e3;
    let isp = Isp::new(&rows(allowed));
    let router =
        start(&(isp.table("ports = 'lan0'") + &bridge(0, &endless(&captures), "rate = '100Gbit'")));
    let mut seen = Vec::new();
    let are_filled = |_| {
        let [received, sent] = rates(&router);
        seen.push([allowed, received, sent]);
        if sent > 0.95 * allowed && (0.7..0.9).contains(&(sent / received)) {
            return true;
        }
        allowed = 0.8 * received;
        isp.write_rows(&rows(allowed));
        let mut reload = Command::new(FAIRWAY);
        let reload = reload.args(["reload", "--socket"]).arg(router.socket()).output().unwrap();
        assert!(reload.status.success(), "{reload:?}");
        false
    };
    assert!((0..TRIES).any(are_filled), "allowed, received and sent a second: {seen:.0?}");
    assert_eq!(router.stats().unwrap()["ports"][0]["rx_queues"].as_array().unwrap().len(), 2);
    stop(router);
}
