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
        assert!(outcome.links[0].delay.delay_mean_ms < 2.0);
        assert!(group(&outcome, "flood").of_max_min.unwrap() <= 1.1);
        assert!(group(&outcome, "light").loss < 0.001);
        assert_eq!(outcome.links[0].marks > 0, ecn);
    }
}

#[test]
fn may_shares_a_thousand_flows_once_its_history_has_turned_over() {
    let smaller = "egress.rate=1Gbit flow.0.count=500 flow.1.count=500 flow.flood.rate=100Mbit";
    let changes = format!("{smaller} flow.light.count=20 warm_up=25s duration=40s");
    let outcome = run("fair/ten-thousand", "may", &changes);
    let link = &outcome.links[0];
    let (jain, used, delay) = (outcome.jain, link.utilisation, link.delay.delay_mean_ms);
    assert!(jain >= 0.86 && used >= 0.98 && delay <= 10.0, "{jain}, {used}, {delay} ms");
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
        assert!(ours <= 1.1 * theirs, "{name}: {ours} against {theirs} ms");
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

#[test]
fn one_flow_on_a_long_path_fills_the_link_wherever_its_slow_start_ends() {
    for rtt in ["80ms", "100ms"] {
        for mbit in [10, 30, 40, 50, 100] {
            let changes = format!("egress.rate={mbit}Mbit flow.0.rtt={rtt}");
            let link = &run("lab/alone", "fair", &changes).links[0];
            let (used, delay) = (link.utilisation, link.delay.delay_mean_ms);
            assert!(used >= 0.97 && delay < 15.0, "{changes}: {used}, {delay} ms");
        }
    }
}

#[test]
fn homes_with_up_to_three_downloads_lose_at_most_twice_as_much_as_with_a_queue_each() {
    for (home, seeds) in [
        (
            "egress.rate=10Mbit flow.call.rate=8Mbit flow.video.transfer=800kB flow.web.arrivals=1.6",
            3,
        ),
        ("egress.rate=50Mbit", 3),
        ("egress.rate=200Mbit flow.video.transfer=16MB flow.web.arrivals=16", 2),
        ("egress.rate=500Mbit flow.video.transfer=40MB flow.web.arrivals=32", 1),
    ] {
        for downloads in 0..=3 {
            let (scenario, changes) = match downloads {
                0 => ("fair/household", format!("{home} duration=40s")),
                _ => ("fair/downloads", format!("{home} duration=40s flow.bulk.count={downloads}")),
            };
            let loss = |discipline| {
                let of_seed = |seed| run(scenario, discipline, &format!("{changes} seed={seed}"));
                (1..=seeds).map(|seed| of_seed(seed).links[0].loss).sum::<f64>() / f64::from(seeds)
            };
            let fair = loss("fair");
            assert!(fair <= 0.005 || fair <= 2.0 * loss("fq-codel"), "{changes}: {fair}");
        }
    }
}

#[test]
fn a_household_loses_no_more_and_waits_no_longer_than_with_a_queue_each() {
    let mean = |discipline, figure: fn(&Outcome) -> f64| {
        let runs = (1..=3).map(|seed| run("fair/household", discipline, &format!("seed={seed}")));
        runs.map(|outcome| figure(&outcome)).sum::<f64>() / 3.0
    };
    let loss = |outcome: &Outcome| outcome.links[0].loss;
    let wait = |outcome: &Outcome| group(outcome, "call").delay.delay_p99_ms;
    assert!(mean("fair", loss) <= 2.0 * mean("fq-codel", loss));
    assert!(mean("fair", wait) <= mean("fq-codel", wait));
}

#[test]
fn an_l4s_flow_hardly_waits_even_beside_a_flood_that_claims_to_be_one() {
    for changes in ["flow.flood.rate=100kbit", ""] {
        let outcome = run("fair/l4s", "fair", changes);
        let l4s = group(&outcome, "l4s");
        assert!(l4s.delay.delay_p50_ms <= 1.0 && l4s.delay.delay_p99_ms <= 3.0, "{l4s:?}");
        assert!(l4s.loss == 0.0 && (0.8..1.2).contains(&l4s.of_max_min.unwrap()), "{l4s:?}");
        assert!(group(&outcome, "flood").of_max_min.unwrap() < 1.1);
    }
    let without = run("fair/l4s", "fair", "egress.l4s=false");
    assert!(group(&without, "l4s").delay.delay_p99_ms > 3.0);
}

#[test]
fn the_link_is_full_half_a_second_after_an_outage_or_a_step() {
    for (from, to) in [("10.5s", "12s"), ("15.5s", "20s"), ("22.5s", "24s")] {
        let outcome = run("fair/steps", "fair", &format!("warm_up={from} duration={to}"));
        let (used, loss) = (outcome.links[0].utilisation, group(&outcome, "voice").loss);
        assert!((0.9..1.01).contains(&used) && loss <= 0.05, "from {from}: {used} and {loss}");
    }
}

#[test]
fn sixteen_uneven_workers_share_as_one_does() {
    for flow in run("fair/workers", "fair", "duration=70s").flows {
        assert!((flow.goodput_bps / flow.max_min_bps - 1.0).abs() < 0.05, "{flow:?}");
    }
    let [one, many] = ["link.0.workers=1", ""].map(|keys| run("fair/workers", "may", keys).jain);
    assert!(many > one - 0.02, "{many} against {one}");
}

#[test]
fn tcp_in_each_class_gets_its_part_against_floods_in_the_others() {
    let classes = [(46, 0.25), (34, 0.5), (8, 0.0625), (0, 0.1875)];
    for (own, part) in classes {
        let flows = classes.map(|(dscp, _)| {
            let tcp = "kind = 'cubic', count = 4, rtt = ['10ms', '40ms']";
            let kind = if dscp == own { tcp } else { "kind = 'udp', rate = '40Mbit'" };
            format!("{{ path = ['a', 'b'], size = 1500, dscp = {dscp}, {kind} }}")
        });
        let text = format!(
            "duration = '20s'\nwarm_up = '5s'\nflow = [{}]\n\
             link = [{{ from = 'a', to = 'b', egress = {{ rate = '40Mbit', diffserv = 'diffserv4' }} }}]",
            flows.join(", ")
        );
        let scenario = Source::new("classes", text).scenario(&Changes::default()).unwrap();
        let share = group(&sim::run(&scenario, |_| {}), "cubic").share;
        assert!((share / part - 1.0).abs() < 0.05, "DSCP {own}: {share}");
    }
}
