//! Circuits and sites, against the sharing rule.

use sim::{Changes, Outcome, Source};

const HEADER: &str = "Circuit ID,Parent Node,Download Min,Download Max,Upload Max,IPv4\n";

/// Each circuit is `ID,PARENT,MIN,MAX`, and each flow the inside of its table.
fn run(link: &str, network: &str, circuits: &[&str], flows: &[&str], seconds: [u32; 2]) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let rows: String = circuits.iter().map(|row| format!("{row},1,\n")).collect();
    std::fs::write(folder.path().join("c.csv"), HEADER.to_owned() + &rows).unwrap();
    std::fs::write(folder.path().join("n.json"), network).unwrap();
    let flow = |flow: &&str| {
        let size = if flow.contains("size") { "" } else { "size = 1514," };
        format!("{{ path = ['a', 'b'], {size} {flow} }},\n")
    };
    let text = format!(
        "warm_up = '{}s'\nduration = '{}s'\nsubscribers = {{ file = 'c.csv', network = 'n.json' }}\n\
         link = [{{ from = 'a', to = 'b', {link} }}]\nflow = [{}]",
        seconds[0],
        seconds[1],
        flows.iter().map(flow).collect::<String>()
    );
    let source = Source::new(folder.path().join("s.toml").to_str().unwrap(), text);
    let outcome =
        sim::run(&source.scenario(&Changes::default()).unwrap_or_else(|e| panic!("{e}")), |_| {});
    for own in outcome.circuits.iter().chain(&outcome.nodes) {
        assert!(own.peak <= 1.05, "{own:?}");
    }
    outcome
}

fn site(name: &str, megabits: u32, children: &str) -> String {
    format!(
        "\"{name}\": {{ \"downloadBandwidthMbps\": {megabits}, \"children\": {{ {children} }} }}"
    )
}

fn tree(sites: &[String]) -> String {
    format!("{{ {} }}", sites.join(","))
}

#[track_caller]
fn assert_dues(outcome: &Outcome, megabits: &[f64], within: f64) {
    assert_eq!(outcome.circuits.len(), megabits.len());
    for (own, due) in outcome.circuits.iter().zip(megabits) {
        assert!((own.due_bps / 1e6 - due).abs() < 0.01, "{due}: {own:?}");
        assert!((own.of_due.unwrap() - 1.0).abs() < within, "{own:?}");
    }
}

fn group<'a>(outcome: &'a Outcome, name: &str) -> &'a sim::GroupOutcome {
    outcome.groups.iter().find(|group| group.name == name).unwrap()
}

const GIGABIT: &str = "egress.rate = '1Gbit'";
const PING: &str = "name = 'ping', kind = 'udp', size = 98, rate = '39kbit', pattern = 'poisson'";

#[test]
fn one_cubic_flow_fills_its_plan() {
    for (plan, rtt) in
        [1, 10, 50, 200].into_iter().flat_map(|plan| [10, 100].map(|rtt| (plan, rtt)))
    {
        let flow = format!("circuit = 'a', kind = 'cubic', rtt = '{rtt}ms'");
        let outcome = run(GIGABIT, "{}", &[&format!("a,,0,{plan}")], &[&flow], [15, 60]);
        assert_dues(&outcome, &[plan.into()], 0.05);
        let most = if plan < 10 { 70.0 } else { 10.0 + 0.3 * f64::from(rtt) };
        assert!(outcome.circuits[0].delay_mean_ms < most);
    }
}

#[test]
fn a_full_site_is_shared_by_plan_on_any_number_of_workers() {
    for workers in [1, 4] {
        let outcome = run(
            &format!("workers = {workers}, {GIGABIT}"),
            &tree(&[site("tower", 60, "")]),
            &["one,tower,2,30", "fifty,tower,2,30", "flood,tower,16,100"],
            &[
                "circuit = 'one', kind = 'cubic', rtt = '40ms'",
                "circuit = 'fifty', name = 'fifty', kind = 'cubic', count = 50, rtt = ['10ms', '80ms']",
                "circuit = 'flood', kind = 'udp', rate = '300Mbit'",
                &format!("circuit = 'flood', {PING}"),
            ],
            [5, 25],
        );
        assert_dues(&outcome, &[12.0, 12.0, 36.0], 0.02);
        assert!(
            group(&outcome, "ping").delay.delay_p99_ms < 2.0 && group(&outcome, "ping").loss == 0.0
        );
        assert!(group(&outcome, "fifty").jain.unwrap() > 0.95);
    }
}

#[test]
fn what_one_leaves_the_others_get_at_every_level() {
    let outcome = run(
        "egress.rate = '100Mbit'",
        &tree(&[
            site("north", 80, &[site("mast", 20, ""), site("hill", 80, "")].join(",")),
            site("south", 80, ""),
        ]),
        &["a,mast,0,100", "b,hill,0,100", "c,hill,0,16", "d,hill,0,100", "e,south,0,30"],
        &[
            "circuit = 'a', kind = 'udp', rate = '100Mbit'",
            "circuit = 'b', kind = 'cubic', rtt = '30ms', count = 2",
            "circuit = 'c', kind = 'cubic', rtt = '30ms', count = 2",
            "circuit = 'd', kind = 'udp', rate = '8Mbit'",
            "circuit = 'e', kind = 'udp', rate = '100Mbit'",
        ],
        [5, 20],
    );
    assert_dues(&outcome, &[14.0, 40.0, 8.0, 8.0, 30.0], 0.02);
}

#[test]
fn minimums_that_do_not_fit_are_scaled_down_together() {
    let circuits = ["a,mast,6,100", "b,mast,18,40", "idle,mast,50,50"];
    let flows = ["a", "b"].map(|id| format!("circuit = '{id}', kind = 'udp', rate = '50Mbit'"));
    let mut outcome =
        run(GIGABIT, &tree(&[site("mast", 20, "")]), &circuits, &[&flows[0], &flows[1]], [3, 10]);
    outcome.circuits.pop();
    assert_dues(&outcome, &[5.0, 15.0], 0.01);
}

#[test]
fn sixteen_full_levels_hold_their_shares() {
    let chain = (0..16)
        .rev()
        .fold(String::new(), |below, level| site(&format!("s{level}"), 100 - level, &below));
    let outcome = run(
        GIGABIT,
        &tree(&[chain]),
        &["a,s15,0,25", "b,s15,0,75", "c,s0,0,24.75"],
        &[
            "circuit = '*', kind = 'cubic', rtt = '20ms', count = 3",
            "circuit = 'a', kind = 'udp', rate = '200Mbit'",
        ],
        [5, 20],
    );
    assert_dues(&outcome, &[20.0, 60.0, 20.0], 0.03);
}

#[test]
fn a_site_is_full_again_soon_after_a_crowd_leaves_and_fair_soon_after_it_comes() {
    let circuits: Vec<_> = (0..100).map(|id| format!("{id},mast,0,100")).collect();
    let circuits: Vec<_> = circuits.iter().map(String::as_str).collect();
    let stayer = "circuit = '0', name = 'stayer', kind = 'udp', rate = '100Mbit'";
    let network = tree(&[site("mast", 50, "")]);
    let crowd = "circuit = '*', kind = 'udp', rate = '5Mbit'";
    let after =
        run(GIGABIT, &network, &circuits, &[stayer, &format!("{crowd}, stop = '3s'")], [4, 5]);
    assert!(after.nodes[0].of_due.unwrap() > 0.97);
    let during =
        run(GIGABIT, &network, &circuits, &[stayer, &format!("{crowd}, start = '3s'")], [4, 6]);
    for own in &during.circuits {
        assert!((own.of_due.unwrap() - 1.0).abs() < 0.05, "{own:?}");
    }
}

#[test]
fn flows_share_a_circuit_whichever_workers_they_are_on() {
    let outcome = run(
        &format!("workers = 4, {GIGABIT}"),
        "{}",
        &["a,,0,100"],
        &[
            "circuit = 'a', name = 'one', kind = 'cubic', rtt = '60ms', worker = 0",
            "circuit = 'a', name = 'seven', kind = 'cubic', rtt = '20ms', worker = 1, count = 7",
            "circuit = 'a', name = 'flood', kind = 'udp', rate = '200Mbit', worker = 1, ecn = true",
            "circuit = 'a', name = 'l4s', kind = 'cubic', rtt = '20ms', worker = 2, l4s = true",
            &format!("circuit = 'a', worker = 3, {PING}"),
        ],
        [5, 30],
    );
    for name in ["one", "seven", "flood", "l4s"] {
        assert!(
            (0.85..1.07).contains(&group(&outcome, name).of_max_min.unwrap()),
            "{:?}",
            outcome.groups
        );
    }
    assert!(group(&outcome, "l4s").delay.delay_mean_ms < 2.0 && group(&outcome, "l4s").loss == 0.0);
    assert!(group(&outcome, "ping").delay.delay_p99_ms < 2.0);
}

#[test]
fn a_flood_of_new_flows_is_one_flow_on_any_number_of_workers() {
    let flows = [
        "circuit = 'a', kind = 'cubic', rtt = '30ms', count = 3",
        "circuit = 'a', kind = 'udp', rate = '200Mbit', spoof = 'ports', size = 200",
    ];
    for workers in [1, 2, 14] {
        let link = format!("workers = {workers}, {GIGABIT}");
        let outcome = run(&link, "{}", &["a,,0,40"], &flows, [5, 15]);
        let share = group(&outcome, "cubic").of_max_min.unwrap();
        assert!(share > 0.9, "{workers} workers: {:?}", outcome.groups);
    }
}

#[test]
fn a_call_loses_nothing_beside_another_hosts_downloads() {
    let flows = [
        "circuit = 'a', name = 'call', kind = 'udp', rate = '3Mbit', size = 1200, host = 'calls'",
        "circuit = 'a', kind = 'cubic', rtt = '20ms', count = 20, host = 'files', peer = 'laptop'",
    ];
    for workers in [1, 4] {
        let link = format!("workers = {workers}, {GIGABIT}");
        let outcome = run(&link, "{}", &["a,,0,25"], &flows, [2, 10]);
        assert_dues(&outcome, &[25.0], 0.02);
        let call = group(&outcome, "call");
        assert!(call.loss == 0.0 && call.delay.delay_p99_ms < 5.0, "{call:?}");
    }
}

#[test]
fn voice_goes_before_any_number_of_other_flows() {
    let flows = [
        "circuit = 'a', name = 'voice', kind = 'udp', rate = '2Mbit', size = 1200, dscp = 46",
        "circuit = 'a', kind = 'cubic', rtt = '20ms', count = 40",
    ];
    for workers in [1, 4] {
        let egress = "{ rate = '1Gbit', diffserv = 'diffserv4' }";
        let link = format!("workers = {workers}, egress = {egress}");
        let outcome = run(&link, "{}", &["a,,0,20"], &flows, [2, 10]);
        let voice = group(&outcome, "voice");
        assert!(voice.loss == 0.0 && voice.delay.delay_p99_ms < 2.0, "{voice:?}");
    }
}

#[test]
fn a_circuit_has_its_ports_classes() {
    let flood = |name, dscp, count| {
        format!(
            "circuit = 'a', name = '{name}', kind = 'udp', rate = '40Mbit', dscp = {dscp}, count = {count}"
        )
    };
    let flows = [flood("bulk", 8, 4), flood("voice", 46, 1), flood("rest", 0, 5)];
    let link = "workers = 2, egress = { rate = '1Gbit', diffserv = 'diffserv4' }";
    let outcome = run(link, "{}", &["a,,0,32"], &flows.each_ref().map(String::as_str), [2, 6]);
    for (name, megabits) in [("bulk", 2.0), ("voice", 8.0), ("rest", 22.0)] {
        assert!((group(&outcome, name).goodput_bps / 1e6 / megabits - 1.0).abs() < 0.05, "{name}");
    }
}

#[test]
fn ten_thousand_busy_circuits_get_their_dues() {
    // Some masts are full, some towns are, and so is the port.
    let mast = |town: u32, mast: u32| site(&format!("m{}", town * 10 + mast), 40 + 20 * mast, "");
    let town = |town| {
        site(
            &format!("t{town}"),
            500 + 100 * town,
            &Vec::from_iter((0..10).map(|it| mast(town, it))).join(","),
        )
    };
    let circuit = |id: usize| {
        format!("{id},m{},{},{}", id % 100, [0.1, 0.2, 0.4][id % 3], [10, 25, 50][id % 7 % 3])
    };
    let circuits: Vec<_> = (0..10_000).map(circuit).collect();
    let outcome = run(
        "workers = 4, egress.rate = '8Gbit'",
        &tree(&Vec::from_iter((0..10).map(town))),
        &Vec::from_iter(circuits.iter().map(String::as_str)),
        &["circuit = '*', kind = 'cubic', rtt = ['10ms', '80ms'], start = ['0s', '1s']"],
        [4, 12],
    );
    let within = |bound| {
        outcome.circuits.iter().filter(|it| (it.of_due.unwrap() - 1.0).abs() <= bound).count()
    };
    println!("{} within 5%, {} within 1%", within(0.05), within(0.01));
    assert!(within(0.05) >= 9900);
}

#[test]
fn a_flood_stays_policed_under_a_full_site() {
    let outcome = run(
        GIGABIT,
        &tree(&[site("mast", 40, "")]),
        &["a,mast,5,25", "b,mast,5,25", "c,mast,5,25", "d,mast,10,50"],
        &[
            "circuit = 'a', name = 'flood', kind = 'udp', rate = '30Mbit'",
            "circuit = 'b', kind = 'cubic', rtt = '40ms'",
            "circuit = 'c', kind = 'cubic', rtt = '40ms', count = 50",
            "circuit = 'd', kind = 'cubic', rtt = '60ms', count = 2",
        ],
        [5, 20],
    );
    assert!(outcome.circuits[0].delay_mean_ms < 15.0, "{:?}", outcome.circuits[0]);
}
