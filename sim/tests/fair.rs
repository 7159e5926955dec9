//! Short runs of `fair`'s scenarios, with bounds that a broken one fails.

use std::path::Path;

use sim::{Changes, GroupOutcome, Outcome, Source};

/// Runs a shipped scenario with `changes`, each `key=value`.
fn run(scenario: &str, discipline: &str, changes: &str) -> Outcome {
    let path = format!("{}/../configs/scenarios/{scenario}.toml", env!("CARGO_MANIFEST_DIR"));
    let mut all = Changes { discipline: discipline.parse().ok(), ..Changes::default() };
    for (key, value) in changes.split_whitespace().filter_map(|change| change.split_once('=')) {
        all.assign(key, value);
    }
    sim::run(&Source::read(Path::new(&path)).unwrap().scenario(&all).unwrap(), |_| {})
}

fn group<'a>(outcome: &'a Outcome, name: &str) -> &'a GroupOutcome {
    outcome.groups.iter().find(|group| group.name == name).unwrap()
}

#[track_caller]
fn assert_fair_full_and_short(outcome: &Outcome, least_jain: f64) {
    let link = &outcome.links[0];
    let (jain, used, delay) = (outcome.jain, link.utilisation, link.delay.delay_mean_ms);
    assert!(jain >= least_jain && used >= 0.93 && delay <= 15.0, "{jain}, {used}, {delay} ms");
}

#[test]
fn a_thousand_flows_share_evenly_with_floods_marked_or_not() {
    for ecn in [false, true] {
        let smaller = "egress.rate=1Gbit flow.0.count=500 flow.1.count=500 flow.flood.rate=100Mbit";
        let changes = format!("{smaller} duration=12s flow.*.ecn={ecn}");
        let outcome = run("fair/ten-thousand", "fair", &changes);
        assert_fair_full_and_short(&outcome, 0.98);
        assert!(group(&outcome, "flood").of_max_min.unwrap() <= 1.1);
        assert!(group(&outcome, "light").loss < 0.001);
        assert_eq!(outcome.links[0].marks > 0, ecn);
    }
}

#[test]
fn long_round_trips_get_their_share() {
    assert_fair_full_and_short(&run("fair/one-link", "fair", "duration=160s"), 0.97);
    assert!(run("fair/three-links", "fair", "duration=400s").jain > 0.98);
}

#[test]
fn a_sudden_change_settles_in_two_seconds() {
    for window in ["warm_up=12s duration=14s flow.1.stop=14s", "warm_up=22s"] {
        assert_fair_full_and_short(&run("fair/join-and-leave", "fair", window), 0.95);
    }
    let outcome = run("fair/flood-on-idle", "fair", "");
    assert_fair_full_and_short(&outcome, 0.99);
    assert_eq!(group(&outcome, "light").loss, 0.0);
}

#[test]
fn short_flows_finish_about_as_soon_as_with_a_queue_each() {
    let [fair, queues] = ["fair", "fq-codel"].map(|name| run("fair/short-flows", name, ""));
    for name in ["30 kB", "500 kB"] {
        let [ours, theirs] = [&fair, &queues].map(|it| group(it, name).completion_mean_ms.unwrap());
        assert!(ours <= 1.2 * theirs, "{name}: {ours} against {theirs} ms");
    }
}

#[test]
fn a_flood_of_new_flows_starves_neither_tcp_nor_ping() {
    let outcome = run("fair/new-flows", "fair", "");
    let (tcp, ping) = (group(&outcome, "cubic"), group(&outcome, "ping"));
    assert!(outcome.links[0].delay.delay_mean_ms < 15.0 && tcp.share > 0.15, "{tcp:?}");
    assert!(ping.loss == 0.0 && ping.delay.delay_p99_ms < 2.0, "{ping:?}");
    assert_fair_full_and_short(&run("fair/new-flows", "fair", "egress.flow=source"), 0.99);
}

#[test]
fn one_flow_fills_the_link_and_so_does_a_crowd() {
    for (rate, flows, rtt, most_delay) in [
        ("40Mbit", 1, "20ms", 15.0),
        ("40Mbit", 1, "100ms", 15.0),
        ("1Mbit", 1, "50ms", 100.0),
        ("1Mbit", 1000, "50ms", 100.0),
    ] {
        let changes = format!("egress.rate={rate} flow.0.count={flows} flow.0.rtt={rtt}");
        let link = &run("fair/range", "fair", &changes).links[0];
        let (used, delay) = (link.utilisation, link.delay.delay_mean_ms);
        assert!(used >= 0.9 && delay < most_delay, "{changes}: {used}, {delay} ms");
    }
}
