//! The router under endless load from `net_null` and `net_ring`.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::harness::{FAIRWAY, start, stop, total, wait_for};

/// With no peer, it takes nothing.
pub const LONE_MEMIF: &str = "net_memif0,role=server,socket=/run/memif,socket-abstract=no";

/// `net_null` floods `out`, which has this `egress` table.
pub fn flood(egress: &str) -> String {
    format!(
        "[[port]]\nname = 'in'\ndevice = 'net_null0'\nbridge = 'out'\negress.limit = 64\n\
         [[port]]\nname = 'out'\ndevice = 'net_null1,no-rx=1'\n[port.egress]\n{egress}"
    )
}

#[test]
fn the_null_example_forwards() {
    let router = start(&without_socket(include_str!("../../configs/null.toml")));
    wait_for(&router, |stats| total(stats, "/tx_packets") > 1000);
    let text =
        Command::new(FAIRWAY).arg("stats").arg("--socket").arg(router.socket()).output().unwrap();
    assert!(String::from_utf8_lossy(&text.stdout).contains("discipline  droptail"));
    let log = stop(router);
    assert!(log.contains("fair (fair_rate_bps "), "{log}");
}

#[test]
fn the_ring_example_gets_its_frames_back() {
    let router = start(&without_socket(include_str!("../../configs/ring.toml")));
    wait_for(&router, |stats| stats["ports"][0]["tx_packets"].as_u64().unwrap() > 1000);
    stop(router);
}

fn without_socket(example: &str) -> String {
    example.lines().filter(|line| !line.starts_with("socket")).collect::<Vec<_>>().join("\n")
}

#[test]
fn the_shaper_never_passes_its_rate_and_the_queue_shows_its_delay() {
    let begun = Instant::now();
    let router =
        start(&flood("rate = '8Mbit'\noverhead = 36\nlimit = '50ms'\ndiscipline = 'droptail'"));
    // net_null's frames are 64 bytes, so each is charged 100, and 10,000 leave in a second.
    let stats = wait_for(&router, |stats| total(stats, "/tx_packets") > 10_000);
    assert!(total(&stats, "/tx_packets") as f64 <= begun.elapsed().as_secs_f64() * 10_000.0);
    let out = &stats["ports"][1];
    assert!((400..=500).contains(&out["queue"]["packets"].as_u64().unwrap()), "{out:#}");
    assert!(out["queue"]["delay_us"]["p50"].as_u64().unwrap() >= 45_000, "{out:#}");
    assert!(out["drops"]["queue_full"].as_u64().unwrap() > 0);
    stop(router);
}

#[test]
fn the_control_thread_raises_h_under_overload_unless_told_to_hold_it() {
    let h = |stats: &serde_json::Value| stats["ports"][1]["discipline"]["h"].as_f64().unwrap();
    let config = |adapt| {
        flood(&format!(
            "rate = '1Mbit'\ndiscipline = 'may'\nmay = {{ h = 0.01, adapt = {adapt}, penalty_box = false }}"
        ))
    };
    let (adapting, held) = (start(&config(true)), start(&config(false)));
    wait_for(&adapting, |stats| h(stats) > 0.015);
    assert_eq!(h(&wait_for(&held, |stats| total(stats, "/tx_packets") > 1500)), 0.01);
    stop(adapting);
    stop(held);
}

#[test]
fn a_long_queue_is_cut_short_at_the_stop() {
    let router = start(&flood("rate = '100kbit'\nlimit = 10000\ndiscipline = 'droptail'"));
    wait_for(&router, |stats| total(stats, "/queue/packets") > 9000);
    let asked = Instant::now();
    stop(router);
    // Sending it all would take more than a minute.
    assert!(asked.elapsed() < Duration::from_secs(20));
}

#[test]
fn behind_a_transmit_ring_that_stays_full_nothing_is_kept() {
    let config = flood(
        "limit = 500
discipline = 'droptail'",
    );
    let router = start(&config.replace("net_null1,no-rx=1", LONE_MEMIF));
    let stats = wait_for(&router, |stats| total(stats, "/drops/stalled") > 1000);
    assert_eq!(total(&stats, "/tx_packets"), 0);
    assert!(total(&stats, "/queue/packets") <= 1);
    stop(router);
}

#[test]
fn short_of_memory_the_queue_shrinks_and_the_router_says_so() {
    // Unlike net_null's, a memif's buffers come out of DPDK's own memory.
    let config = flood("rate = '1Mbit'\nlimit = 1000000\ndiscipline = 'droptail'");
    let memif =
        format!("[[port]]\nname = 'm'\ndevice = '{LONE_MEMIF}'\nbridge = 'm'\negress.limit = 64");
    let router = start(&format!("eal.args = ['-m', '64']\n{config}\n{memif}"));
    let stats = wait_for(&router, |stats| total(stats, "/drops/queue_full") > 0);
    assert!(total(&stats, "/queue/packets") < 30_000);
    assert!(stop(router).contains("memory is short"));
}
