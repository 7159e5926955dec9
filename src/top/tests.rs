use ratatui::Terminal;
use ratatui::backend::TestBackend;
use serde_json::{Value, json};

use super::*;

/// A router that has sent 80 Mbit/s and dropped 500 packets a second for `seconds`.
fn snapshot(started_us: u64, seconds: u64, names: &[&str], delays: Value) -> Snapshot {
    let port = |name| {
        json!({
            "name": name, "up": true, "rate_bps": 100_000_000, "rx_packets": 0, "rx_bytes": 0,
            "tx_packets": 10_000 * seconds, "tx_bytes": 10_000_000 * seconds, "to_linux": 0,
            "from_linux": 0, "fragments": 0, "marks": 0, "device": {"rx_missed": 7},
            "drops": {"aqm": 500 * seconds, "no_route": 0},
            "queue": {"packets": 3, "bytes": 3000, "delay_us": {"p50": 1, "p99": 1, "p999": 1, "max": 1}},
            "discipline": {"name": "may", "h": 1.5, "simd": "avx2"},
        })
    };
    let flow = json!({
        "port": 0, "name": [17, "198.18.0.1:5000", "198.18.1.1:9"],
        "sent_bps": 10_000_000, "dropped_bps": 30_000_000,
    });
    let stats = json!({
        "ports": names.iter().map(port).collect::<Vec<_>>(),
        "fib": {"routes": 0, "neighbors": 0, "refused": 0, "resyncs": 0},
        "workers": [{"core": 3, "busy_us": 250_000 * seconds, "load": 0.0}],
        "control": {"ticks": 0, "worst_lateness_us": 0, "probes": 0},
        "uptime_us": 1_000_000 * seconds,
    });
    let delays = vec![delays; names.len()];
    let all =
        json!({"started_us": started_us, "stats": stats, "delays_us": delays, "flows": [flow]});
    serde_json::from_value(all).unwrap()
}

/// Its queue was long for a long time, and has lately been short.
fn watched(names: &[&str]) -> Screen {
    let mut screen = Screen::new(snapshot(1, 100, names, json!([[90_000, 1_000_000]])));
    screen.take(Ok(snapshot(1, 102, names, json!([[1200, 90], [4500, 10], [90_000, 1_000_000]]))));
    screen
}

/// The screen's lines, with runs of spaces closed up.
fn drawn(screen: &Screen, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view::draw(frame, screen)).unwrap();
    let lines = terminal.backend().buffer().content.chunks(width.max(1).into()).map(|cells| {
        let line: String = cells.iter().map(|cell| cell.symbol()).collect();
        line.split_whitespace().collect::<Vec<_>>().join(" ")
    });
    lines.collect::<Vec<_>>().join("\n")
}

#[test]
fn a_standard_terminal_shows_the_last_interval() {
    let text = drawn(&watched(&["wan"]), 80, 24);
    for expected in [
        "up 00:01:42",
        "core 3 ███░░░░░░░ 25%",
        "wan 100M 0 80.0M 1.20ms 4.50ms 500 0 3",
        "aqm 500 51.0k h 1.500",
        "device rx_missed 0 7 simd avx2",
        "p99 delay 4.50ms",
        "udp 198.18.0.1:5000 > 198.18.1.1:9 wan 10.0Mbit/s 75% 40.0Mbit/s",
    ] {
        assert!(text.contains(expected), "no {expected:?} in\n{text}");
    }
    assert!(!text.contains("no_route"), "{text}");
}

#[test]
fn any_size_draws_and_the_selected_port_stays_in_view() {
    let names: Vec<_> = (0..40).map(|port| format!("港{port}")).collect();
    let mut screen = watched(&names.iter().map(String::as_str).collect::<Vec<_>>());
    screen.select(-1);
    for width in [0, 1, 2, 7, 20, 41, 80, 300] {
        for height in (0..16).chain([24, 100]) {
            let text = drawn(&screen, width, height);
            assert!(width < 20 || height < 3 || text.contains("39 100M"), "{text}");
        }
    }
}

#[test]
fn a_restart_is_waited_for_and_starts_the_history_afresh() {
    let mut screen = watched(&["lan", "wan"]);
    screen.select(1);
    screen.take(Err(control::Error::new("no router is running", "")));
    assert!(drawn(&screen, 80, 24).starts_with("waiting: no router is running\n"));
    screen.take(Ok(snapshot(2, 500, &["new"], json!([]))));
    let text = drawn(&screen, 80, 24);
    assert!(text.starts_with("fairway") && text.contains("new 100M 0 0 - - 0"), "{text}");
}
