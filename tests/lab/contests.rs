//! Short versions of the contests. A few seconds are noisier than twenty, so the bounds are wider.

use super::*;

const FAIR: &str = "rate = '40Mbit', discipline = 'fair'";

#[test]
fn fair_shares_the_link_among_reno_cubic_bbr_and_floods() {
    let outcome = measured("--duration 8s");
    assert_eq!(outcome["discipline"], "fair");
    assert_eq!(outcome["flows"].as_array().unwrap().len(), 24);
    assert_within(&outcome, "/jain", 0.97..);
    assert_within(&outcome, "/utilisation", 0.93..1.002);
    assert_within(&outcome, "/flood_multiple", 0.8..1.15);
    assert_within(&outcome, "/bulk_delay/mean_ms", 0.5..15.0);
    assert_within(&outcome, "/ping_loaded/median_ms", ..2.0);
    assert_eq!(outcome["ping_loaded"]["lost"], 0);
}

#[test]
fn no_disguise_helps_a_flood_and_flows_under_their_share_lose_nothing() {
    let flows = [
        "kind = 'udp', rate = '40Mbit', ecn = true",
        "kind = 'udp', rate = '20Mbit', encapsulation = 'pppoe'",
        "kind = 'udp', rate = '20Mbit', encapsulation = 'qinq'",
        "kind = 'udp', rate = '1Mbit', encapsulation = 'pppoe'",
        "kind = 'udp', rate = '1Mbit', encapsulation = 'qinq', pattern = 'poisson'",
        "kind = 'cubic', rtt = '50ms', window = 6",
        "kind = 'cubic', rtt = ['10ms', '40ms'], count = 8, ecn = true",
    ];
    let outcome = measured(path(&scenario((3, 6), FAIR, &flows)));
    for flood in 0..3 {
        let flood = &outcome["flows"][flood];
        let share = number(&flood["max_min_bps"]);
        assert_within(flood, "/goodput_bps", ..1.15 * share);
    }
    for modest in 3..6 {
        assert_eq!(outcome["flows"][modest]["under_share"], true, "{outcome}");
        assert_within(&outcome["flows"][modest], "/goodput_bps", 0.5e6..1.2e6);
    }
    assert_within(&outcome, "/under_share_loss", ..0.001);
    assert_within(&outcome, "/flows/6/marked", 1.0..);
    assert_eq!(outcome["flows"][5]["marked"], 0);
}

#[test]
fn by_source_a_host_gains_nothing_from_more_connections_or_ports() {
    let flows = [
        "kind = 'udp', rate = '20Mbit', spoof = 'ports'",
        "kind = 'cubic', rtt = '20ms', count = 3",
        "kind = 'cubic', rtt = '20ms', count = 8, host = 'greedy'",
    ];
    let file = scenario((2, 5), "rate = '20Mbit', flow = 'source'", &flows);
    let outcome = measured(path(&file));
    let flows = outcome["flows"].as_array().unwrap();
    let goodput = |flows: &[Value]| flows.iter().map(|flow| number(&flow["goodput_bps"])).sum();
    let (all, greedy): (f64, f64) = (goodput(flows), goodput(&flows[4..]));
    assert!((0.15..0.26).contains(&(greedy / all)), "{outcome}");
    assert_within(&outcome, "/flood_multiple", ..1.25);
}

#[test]
fn an_l4s_flow_gets_its_share_with_no_loss_and_next_to_no_wait() {
    let flows = [
        "name = 'l4s', kind = 'cubic', rtt = '20ms', l4s = true",
        "kind = 'cubic', rtt = ['10ms', '40ms'], count = 3",
        "kind = 'udp', rate = '20Mbit', l4s = true",
    ];
    let outcome = measured(path(&scenario((4, 8), FAIR, &flows)));
    assert_within(&outcome, "/groups/0/of_max_min", 0.7..1.2);
    assert_within(&outcome, "/groups/0/delay/median_ms", ..1.5);
    assert_within(&outcome, "/flows/0/marked", 1.0..);
    assert_eq!(outcome["flows"][0]["lost"], 0);
    assert_within(&outcome, "/flood_multiple", ..1.15);
    assert_within(&outcome, "/tcp_loss", 1e-5..0.03);
}

#[test]
fn one_cubic_flow_fills_the_link() {
    let outcome = measured("--flows 1 --tcp cubic --rtt 20ms --duration 4s");
    assert_within(&outcome, "/utilisation", 0.85..1.002);
}

#[test]
fn each_figure_is_held_to_its_bound() {
    let file = scenario((0, 1), FAIR, &["kind = 'udp', rate = '4Mbit'"]);
    let text = fs::read_to_string(&file).unwrap();
    let contests = |metric: &str| {
        let bounds =
            format!("{{ metric = 'jain', min = 0.9 }}, {{ metric = '{metric}', min = 0.5 }}");
        fs::write(&file, format!("{text}[[case]]\nname = 'Trickle'\nexpect = [{bounds}]")).unwrap();
        Command::new(FAIRWAY).args(["contests", "--strict", path(&file)]).output().unwrap()
    };
    let misspelt = contests("utilization");
    assert_eq!(misspelt.status.code(), Some(2));
    assert!(stderr(&misspelt).contains("did you mean `utilisation`"), "{}", stderr(&misspelt));

    let _turn = take_turn();
    let output = contests("utilisation");
    let table = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    let row = |figure| table.lines().find(|line| line.contains(figure)).unwrap().trim_end();
    assert!(row("jain").ends_with("hit") && row("utilisation").ends_with("MISS"), "{table}");
}

#[test]
fn the_shipped_contests_are_ready_to_run() {
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/scenarios/lab");
    perf::lab::Contests::read(&[directory.into()], None).unwrap();
}
