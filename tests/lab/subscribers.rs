//! Real TCP through circuits, and what the router makes of it.

use serde_json::Value;

use super::{assert_within, measured, number, path, scenario};

const SCENARIOS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/scenarios/lab");

/// The place of a circuit in the lab's list, and in the router's.
fn place(outcome: &Value, id: &str) -> usize {
    outcome["circuits"].as_array().unwrap().iter().position(|own| own["id"] == id).unwrap()
}

#[test]
fn a_small_isp_is_shared_by_plan_and_each_circuits_trouble_is_named() {
    let outcome = measured(&format!("{SCENARIOS}/isp.toml --set duration=20s"));
    for id in ["101", "102", "103", "104", "201"] {
        assert_within(&outcome, &format!("/circuits/{}/of_due", place(&outcome, id)), 0.9..1.1);
    }
    assert_within(
        &outcome,
        "/ping_loaded/median_ms",
        ..number(&outcome["ping_idle"]["median_ms"]) + 2.0,
    );
    for (id, cause) in [("201", "plan"), ("101", "site"), ("301", "line"), ("302", "idle")] {
        let own = &outcome["router"]["circuits"][place(&outcome, id)];
        assert_eq!(own["limit"]["cause"], cause, "{own:#}");
    }
}

/// Two equal plans share 30 Mbit/s, while the worker has its core for half of the time.
fn assert_shared_with_a_late_worker(changes: &str) {
    let outcome = measured(&format!("{SCENARIOS}/late.toml --late-worker {changes}"));
    assert_within(&outcome, "/machine/core_taken", 0.45..0.55);
    for circuit in 0..2 {
        assert_within(&outcome, &format!("/circuits/{circuit}/due_bps"), 14.9e6..15.1e6);
        assert_within(&outcome, &format!("/circuits/{circuit}/of_due"), 0.9..1.1);
    }
    assert_within(&outcome, "/utilisation", 0.9..);
}

#[test]
fn a_late_worker_shares_a_full_port_by_plan() {
    assert_shared_with_a_late_worker("");
}

#[test]
fn a_late_worker_shares_a_full_site_by_plan() {
    assert_shared_with_a_late_worker(
        "--set subscribers.file=late-site.csv --set subscribers.network=late.json --set egress.rate=1Gbit",
    );
}

#[test]
fn a_scenarios_target_reaches_the_router() {
    let wait = |target| {
        let short = "--case eight --set duration=5s --set warm_up=2s";
        let keys =
            format!("--set subscribers.target={target} --set subscribers.max_target={target}");
        number(&measured(&format!("{SCENARIOS}/cake.toml {short} {keys}"))["bulk_delay"]["mean_ms"])
    };
    let (short, long) = (wait("5ms"), wait("80ms"));
    assert!(long > 40.0 && long > 2.0 * short, "{short} and {long} ms");
}

#[test]
fn round_trips_and_retransmissions_are_measured_on_either_side() {
    let outcome = measured(&format!("{SCENARIOS}/sides.toml"));
    let mut retransmits = 0.0;
    for (id, line, internet, is_lossy) in
        [("5M", 40, 60, false), ("20M", 10, 200, true), ("50M", 200, 10, true)]
    {
        let tcp = &outcome["router"]["circuits"][place(&outcome, id)]["tcp"];
        for (side, millis) in [("line", line), ("internet", internet)] {
            // A busy machine only adds to a delay.
            let micros = f64::from(millis) * 1e3;
            assert_within(tcp, &format!("/{side}/rtt_us"), 0.9 * micros..1.1 * micros + 3e3);
        }
        let lost = ["line", "internet"].map(|side| number(&tcp[side]["retransmits"]));
        let is_most = lost.map(|lost| lost > number(&tcp["retransmits"]) / 2.0);
        assert_eq!(is_most, [is_lossy, false], "{tcp}");
        retransmits += number(&tcp["retransmits"]);
    }
    assert_within(&outcome, "/retransmits", retransmits / 1.2..retransmits / 0.8);
}

#[test]
fn without_subscribers_each_port_is_a_side() {
    let flow = "kind = 'cubic', size = 1514, count = 4, rtt = '130ms', line_rtt = '100ms', line_loss = 0.01";
    let outcome = measured(path(&scenario((1, 7), "rate = '30Mbit'", &[flow])));
    assert_within(&outcome, "/router/ports/0/tcp/rtt_us", 27e3..36e3);
    assert_within(&outcome, "/router/ports/1/tcp/rtt_us", 90e3..113e3);
    assert_within(&outcome, "/router/ports/0/tcp/loss", ..0.002);
    assert_within(&outcome, "/router/ports/1/tcp/loss", 0.002..0.03);
}
