//! Every discipline in the real router, and the control thread's hand on them.

use aqm::DisciplineName;
use perf::rig::{Datagram, pcap};
use serde_json::Value;

use crate::bridge::bridge;
use crate::harness::{datagram, replay, start, stop, total, wait_for};
use crate::smoke::flood;

fn parameter(stats: &Value, name: &str) -> f64 {
    stats["ports"][1]["discipline"][name].as_f64().unwrap()
}

/// `wait_for` checks the accounting at each reading, and `stop` that no buffer has leaked.
#[test]
fn every_discipline_accounts_for_every_packet_under_overload() {
    let frames = (0..500).map(|flow| {
        let flow_to = format!("198.18.1.1:{}", 1000 + flow % 50);
        Datagram { class: flow as u8 % 3, len: 60 + flow, ..datagram("198.18.0.1:1", &flow_to) }
    });
    let capture = tempfile::NamedTempFile::new().unwrap();
    pcap::write(capture.path(), frames.map(|it| it.frame()).collect::<Vec<_>>()).unwrap();
    let source = format!("net_pcap0,rx_pcap={},infinite_rx=1", capture.path().display());
    for name in DisciplineName::ALL {
        let egress = format!("rate = '20Mbit'\ndiscipline = '{name}'");
        let router = start(&flood(&egress).replace("net_null0", &source));
        let stats = wait_for(&router, |stats| {
            let dropped = total(stats, "/drops");
            total(stats, "/tx_packets") > 1000 && dropped > 100_000
        });
        let out = &stats["ports"][1];
        assert_eq!(out["discipline"]["name"], name.as_str());
        assert!(out["queue"]["bytes"].as_u64().unwrap() <= 300_000, "{out:#}");
        assert!(out["discipline"].as_object().unwrap().values().all(|it| !it.is_null()), "{out:#}");
        stop(router);
    }
}

/// Waits until the control thread has moved `key` of `discipline` past `goal`.
fn moves(rate: &str, discipline: &str, table: &str, key: &str, (from, goal): (f64, f64)) {
    let router = start(&flood(&format!(
        "rate = '{rate}'\nlimit = 1000\ndiscipline = '{discipline}'\n{discipline} = {{ {key} = {from}, {table} }}"
    )));
    wait_for(&router, |stats| (parameter(stats, key) - goal) * (goal - from) > 0.0);
    stop(router);
}

#[test]
fn the_control_thread_raises_the_drop_parameters_under_overload() {
    moves("1Mbit", "mlc", "index = 2", "h", (0.01, 0.011));
    moves("1Mbit", "cc", "index = 1", "rho", (0.01, 0.011));
    moves("1Mbit", "may", "penalty_box = false", "h", (0.01, 0.015));
}

#[test]
fn the_control_thread_lowers_them_while_the_link_is_underused() {
    // No core fills this rate, and with `min_load` at 0 the drops go on all the same.
    moves("1000Gbit", "mlc", "min_load = 0", "h", (0.5, 0.45));
    moves("1000Gbit", "cc", "index = 1, min_load = 0", "rho", (0.5, 0.45));
    moves("1000Gbit", "may", "min_load = 0, penalty_box = false", "h", (0.5, 0.35));
}

#[test]
fn a_core_port_drops_by_the_labels_that_an_edge_port_wrote() {
    let families = [("198.18.0.1:1", "198.18.1.1:2"), ("[2001:db8::1]:1", "[2001:db8::2]:2")];
    let cc = |keys: &str| bridge([1500, 1500], &format!("discipline = 'cc'\ncc = {{ {keys} }}"));
    let frames: Vec<_> = (0..800)
        .map(|sequence| {
            let (from, to) = families[sequence as usize % 2];
            Datagram { sequence, len: 1000, ..datagram(from, to) }.frame()
        })
        .collect();
    // Over its shorter window, the edge finds these flows far faster than the core would itself.
    let labelled = replay(&cc("label = 'write', window = '1s'"), &frames).sent.remove(1);
    assert_eq!(labelled.len(), frames.len());
    for (index, (before, after)) in frames.iter().zip(&labelled).enumerate() {
        let fields: &[usize] = if index % 2 == 0 { &[18, 19, 24, 25] } else { &[15, 16, 17] };
        assert_ne!(before, after);
        assert!((0..1000).all(|at| fields.contains(&at) || before[at] == after[at]));
        let words = after[14..34].chunks(2).map(|it| u32::from(it[0]) << 8 | u32::from(it[1]));
        assert!(index % 2 == 1 || words.sum::<u32>() % 0xffff == 0, "a bad checksum");
    }

    // At 80 Mbit/s, this rho drops all above 60 kB/s and next to nothing below 10 kB/s.
    let core = |label: &str, frames: &[Vec<u8>]| {
        let keys = "index = 9, rho = 1e18, adapt = false, min_load = 0, window = '60s'";
        let config = cc(&format!("label = '{label}', {keys}"));
        replay(&format!("{config}\nrate = '80Mbit'"), frames).sent.remove(1)
    };
    assert_eq!(core("off", &labelled), labelled);
    assert_eq!(core("read", &frames), frames);
    assert!(core("read", &labelled).len() < 200);
}

#[test]
fn the_control_thread_lowers_avqs_capacity_under_overload_and_raises_it_afterwards() {
    let avq =
        |keys: &str| flood(&format!("rate = '1Mbit'\ndiscipline = 'avq'\navq = {{ {keys} }}"));
    let capacity = |stats: &Value| parameter(stats, "capacity_bps");
    let router = start(&avq("gamma = 0.5"));
    wait_for(&router, |stats| capacity(stats) < 600e3);
    stop(router);

    // The virtual queue takes this burst, so it all counts as load. The way back takes 15 s.
    let frame = Datagram { len: 1000, ..datagram("198.18.0.1:1", "198.18.1.1:2") }.frame();
    let capture = tempfile::NamedTempFile::new().unwrap();
    pcap::write(capture.path(), vec![frame; 2000]).unwrap();
    let source = format!("net_pcap0,rx_pcap={}", capture.path().display());
    let router = start(&avq("alpha = 0.002, buffer = '2MB'").replace("net_null0", &source));
    let low =
        wait_for(&router, |stats| total(stats, "/rx_packets") == 2000 && capacity(stats) < 990e3);
    wait_for(&router, |stats| capacity(stats) > capacity(&low) + 1e3);
    stop(router);
}
